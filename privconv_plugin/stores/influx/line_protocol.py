"""Points as line protocol, formatted in bulk."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

BATCH_BYTES = 2_000_000
"""Well under the 25 MB that 1.x takes and the 10 MB of InfluxDB 3."""

TEXT_FIELD = pl.Binary()
"""The type of a column that is a field of text. Columns of strings are tags."""

_LONGEST_TAG_VALUE = 4096
# Unicode's pictures of the control characters that a line cannot hold.
_PICTURES = {ord("\n"): "␊", ord("\0"): "␀"}


def escape(text: str, version: int, special: str = ", =") -> str:
    """A tag key, tag value or field key. For a measurement, `special` is a comma and a space."""
    if version == 3:
        # Only InfluxDB 3 reads two backslashes as one.
        text = text.replace("\\", "\\\\")
    return re.sub(f"[{special}]", r"\\\g<0>", text)


def writable(value: str, version: int) -> str:
    """The tag value itself, or a look-alike if line protocol cannot hold it.

    Declared values are checked with the config. A discovered one must not stop the stream.
    """
    value = value.translate(_PICTURES)
    if version == 3:
        value = value.replace("\t", "␉")
    if len(value) > _LONGEST_TAG_VALUE:
        value = f"{value[:_LONGEST_TAG_VALUE]}…{hashlib.sha256(value.encode()).hexdigest()[:16]}"
    return f"{value[:-1]}＼" if value.endswith("\\") else value


def format_lines(
    measurement: str, points: pl.DataFrame, tags: Sequence[str], version: int
) -> pl.Series:
    """One line, with its newline, for each row that has a field. An empty tag is left out."""
    series = [pl.lit(escape(measurement, version, ", "))]
    for tag in sorted(tags):
        values = points[tag].cast(pl.String).fill_null("")
        prefix = f",{escape(tag, version)}="
        pairs = {
            value: prefix + escape(writable(value, version), version) if value else ""
            for value in values.unique()
        }
        series.append(pl.lit(values.replace_strict(pairs, return_dtype=pl.String)))
    fields = []
    for name, kind in points.schema.items():
        if name == "time" or name in tags:
            continue
        column = pl.lit(points[name])
        text = column.cast(pl.String) + "i" if kind.is_integer() else column.cast(pl.String)
        if kind == TEXT_FIELD:
            text = '"' + text.str.replace_all(r'["\\]', r"\$0") + '"'
        pair = pl.lit(f"{escape(name, version)}=") + text
        fields.append(pair if kind == TEXT_FIELD else pl.when(column.is_finite()).then(pair))
    if not fields or points.is_empty():
        return pl.Series(dtype=pl.String)
    field_set = pl.col("fields")
    return (
        points.select(
            "time",
            series=pl.concat_str(series),
            fields=pl.concat_str(fields, separator=",", ignore_nulls=True),
        )
        .filter(field_set != "")
        .select(pl.format("{} {} {}\n", "series", field_set, "time"))
        .to_series()
    )


def batches(lines: pl.Series) -> Iterator[pl.Series]:
    """Runs of lines, each of at most BATCH_BYTES and one line."""
    numbers = lines.str.len_bytes().to_numpy().cumsum(dtype=np.int64) // BATCH_BYTES
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    for first, stop in pairwise([*firsts, len(lines)]):
        yield lines.slice(first, stop - first)
