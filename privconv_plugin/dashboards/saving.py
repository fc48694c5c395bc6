"""Writing a dashboard or a page to the file that the user named."""

from pathlib import Path

from privconv_plugin.errors import InputError


def save(text: str, path: Path, suffix: str) -> None:
    """It replaces only a file of its own kind, so that a slip cannot cost a config or a ledger."""
    try:
        if path.is_file() and path.resolve().suffix.lower() != suffix:
            raise InputError(
                f"{path} exists and is not a {suffix} file, so it is left alone.",
                "Name another file with --output.",
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}.", "Name another file with --output."
        ) from None
