"""Writing a dashboard, its alert rules or a page to the file that the user named."""

from pathlib import Path

from privconv_plugin.errors import InputError


def save(
    text: str, path: Path, suffix: str = "", option: str = "--output", opening: str = ""
) -> None:
    """It replaces only a file of its own kind, so that a slip cannot cost a config or a ledger.

    The kind is told by the name's `suffix`, or else by the file's `opening`.
    """
    remedy = f"Name another file with {option}."
    try:
        if path.is_file() and not _is_of_kind(path, suffix, opening.encode()):
            kind = f"a {suffix} file" if suffix else f"from {option}"
            raise InputError(f"{path} exists and is not {kind}, so it is left alone.", remedy)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.", remedy) from None


def _is_of_kind(path: Path, suffix: str, opening: bytes) -> bool:
    if suffix:
        return path.resolve().suffix.lower() == suffix
    with path.open("rb") as file:
        return opening.startswith(file.read(len(opening)))
