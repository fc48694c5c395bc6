"""Chunked JSON replies to InfluxQL, parsed in bulk."""

from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from privconv_plugin.stores.base import tag_columns
from privconv_plugin.stores.influx.failures import Failures


def parse_reply(
    blocks: Iterable[bytes], tags: Sequence[str], failures: Failures
) -> Iterator[pl.DataFrame]:
    """The rows of the first of two statements: `tag_columns`, and `values` as a list of text.

    The second statement only marks the end. InfluxDB 3 answers an empty result with nothing at
    all, so without that mark a reply that a proxy had cut off could pass for an empty window.
    """
    ended = partial = False
    for lines in _whole_lines(blocks):
        results = _parse_lines(lines, tags, failures)
        rows = results.filter(pl.col("statement_id") == 0)
        ended = ended or bool((results["statement_id"] == 1).any())
        if rows.height:
            partial = bool(rows["partial"][-1])
        series = rows.select(_items("series")).drop_nulls().unnest("series")
        if series.height:
            partial = partial or bool(series["partial"][-1])
            columns = [
                pl.col("tags").struct[position].alias(name)
                for position, name in enumerate(tag_columns(len(tags)))
            ]
            yield series.select(*columns, "values").explode("values").drop_nulls("values")
    if partial or not ended:
        raise failures.incomplete()


def _items(column: str) -> pl.Expr:
    return pl.col(column).explode()


def _whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        text = rest + block
        # InfluxDB 3 puts nothing between its chunks. No JSON string can hold these bare quotes.
        for opening in (b'{"results":', b'{"error":'):
            text = text.replace(b"}" + opening, b"}\n" + opening)
        lines, _, rest = text.rpartition(b"\n")
        if lines.strip():
            yield lines
    if rest.strip():
        yield rest


def _parse_lines(lines: bytes, tags: Sequence[str], failures: Failures) -> pl.DataFrame:
    # Values stay text, which keeps every digit of a time or an id beside other columns' floats.
    series: dict[str, pl.DataType] = {
        "values": pl.List(pl.List(pl.String)),
        "partial": pl.Boolean(),
    }
    if tags:
        series["tags"] = pl.Struct(dict.fromkeys(tags, pl.String))
    result = pl.Struct(
        {
            "statement_id": pl.Int64,
            "error": pl.String,
            "partial": pl.Boolean,
            "series": pl.List(pl.Struct(series)),
        }
    )
    if not lines.isascii():
        lines = lines.decode(errors="replace").encode()
    try:
        chunks = pl.read_ndjson(lines, schema={"error": pl.String, "results": pl.List(result)})
    except pl.exceptions.PolarsError:
        raise failures.incomplete() from None
    results = chunks.select(_items("results")).unnest("results")
    for message in (*chunks["error"].drop_nulls(), *results["error"].drop_nulls()):
        raise failures.from_reply("read", message)
    return results
