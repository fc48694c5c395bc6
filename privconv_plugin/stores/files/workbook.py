"""A workbook's sheets as CSV text, so that both are laid out and read by the same rules."""

import io
from pathlib import Path
from typing import BinaryIO, TextIO

import polars as pl

from privconv_plugin.errors import InputError

_DAY_OF_BARE_CLOCKS = "^1899-12-3[01] "


def sheets_of(path: Path, file: BinaryIO) -> dict[str, TextIO]:
    """Those that hold anything, by name. A line's number is its row's."""
    try:
        import fastexcel
    except ImportError:
        raise InputError(
            f"{path} is a workbook.", "Install privconv with its `xlsx` extra, or save it as CSV."
        ) from None
    try:
        book = fastexcel.read_excel(file.read())
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in book.sheet_names
        }
    except fastexcel.FastExcelError:
        raise InputError(
            f"{path} is a ZIP archive, or a workbook that is damaged or has a password.",
            "Unpack it, or save it again.",
        ) from None
    tidy = pl.all().str.replace_all("[\r\n]", " ").str.replace(_DAY_OF_BARE_CLOCKS, "")
    return {
        name: io.StringIO(cells.select(tidy).write_csv(include_header=False), newline="")
        for name, cells in sheets.items()
        if cells.height
    }
