"""Writing a dashboard or a page to the file that the user named."""

from pathlib import Path

from privconv_plugin.errors import InputError


def save(text: str, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}.", "Name another file with --output."
        ) from None
