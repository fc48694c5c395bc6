"""Replies parse the same however they arrive in blocks, and a cut one never passes for whole."""

import csv
import gzip
import io
import itertools
import json
import re

import pytest
import urllib3
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin.errors import TransientError
from privconv_plugin.stores.influx import flux_reply, influxql_reply
from privconv_plugin.stores.influx.failures import Failures
from privconv_plugin.stores.influx.transport import read_blocks

FAILURES = Failures("http://server", "bucket", "source")
TRAPS = ['"', ",", "\n", "\n\n", "\\", "\n#datatype,", '}{"results":', '}{"error":', "東", "error"]
TRAPS += ["null", "]", "],[", "]]}", '"values":[[', "\\u0041"]
CHARACTERS = st.characters(codec="utf-8", exclude_characters="\r")
TEXT = st.lists(st.sampled_from(TRAPS) | CHARACTERS, max_size=4).map("".join)
TIMES = st.integers(-(2**63) + 2, 2**63 - 1)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**53), 2**53)
SERIES = st.lists(
    st.tuples(TEXT, st.lists(st.tuples(TIMES, NUMBERS, TEXT), min_size=1, max_size=3)), max_size=4
)
SIZES = st.lists(st.integers(1, 300), min_size=1, max_size=4)


def in_blocks(body, sizes):
    stream, sizes = io.BytesIO(body), itertools.cycle(sizes)
    return iter(lambda: stream.read(next(sizes)), b"")


def flattened(series):
    return [(tag, *row) for tag, rows in series for row in rows]


def as_json(series, separator):
    results = [
        {
            "statement_id": 0,
            "series": [{"name": "m", "tags": {"a": tag}, "columns": list("tvp"), "values": rows}],
        }
        | ({"partial": True} if number < len(series) else {})
        for number, (tag, rows) in enumerate(series, 1)
    ]
    chunks = [{"results": [result]} for result in [*results, {"statement_id": 1}]]
    texts = (json.dumps(chunk, ensure_ascii=False, separators=",:") for chunk in chunks)
    return separator.join(texts).encode()


def from_json(blocks):
    frames = influxql_reply.parse_reply(blocks, ["a"], FAILURES)
    rows = [row for frame in frames for row in frame.iter_rows()]
    return [(tag, int(time), float(value), text) for tag, time, value, text in rows]


def as_csv(series):
    text = io.StringIO()
    writer = csv.writer(text)
    for number, (tag, rows) in enumerate(series):
        # Every other table has one more column, and so a header of its own.
        extra = ["string"] * (number % 2)
        writer.writerow(
            ["#datatype", "string", "long", *extra, "string", "long", "double", "string"]
        )
        writer.writerow(["", "result", "table", *extra, "a", "t", "v", "p"])
        writer.writerows(["", "_result", number, *extra, tag, *row] for row in rows)
        writer.writerow([])
    return re.sub("\r?\n", "\r\n", text.getvalue() or "\n").encode()


def from_csv(blocks):
    return [
        (tag or "", int(time), float(value), text or "")
        for table in flux_reply.parse_reply(blocks, FAILURES)
        for tag, time, value, text in table.rows.select(
            **{name: table.column(name) for name in "atvp"}
        ).iter_rows()
    ]


@given(SERIES, SIZES, st.sampled_from(["\n", ""]))
def test_json_gives_back_its_rows(series, sizes, separator):
    assert from_json(in_blocks(as_json(series, separator), sizes)) == flattened(series)


@given(SERIES, SIZES)
def test_csv_gives_back_its_rows(series, sizes):
    assert sorted(from_csv(in_blocks(as_csv(series), sizes))) == sorted(flattened(series))


@pytest.mark.parametrize("format_", ["json", "csv"])
def test_a_reply_large_enough_to_be_parsed_in_parallel(format_):
    texts = map("".join, itertools.cycle(itertools.product(TRAPS, repeat=2)))
    series = [(tag, [(n, n / 7, next(texts)) for n in range(3000)]) for tag in TRAPS]
    if format_ == "json":
        assert from_json([as_json(series, "\n")]) == flattened(series)
    else:
        assert sorted(from_csv([as_csv(series)])) == sorted(flattened(series))


TWO_SERIES = [("a", [(1, 2.5, "x"), (2, 3, "y\n")]), ("b", [(3, 4, "")])]


@pytest.mark.parametrize("separator", ["\n", ""])
def test_json_that_is_cut_anywhere_is_refused(separator):
    body = as_json(TWO_SERIES, separator)
    for length in range(len(body)):
        with pytest.raises(TransientError):
            from_json([body[:length]])


def test_compressed_csv_that_is_cut_anywhere_is_refused():
    def read(body):
        headers = {"Content-Encoding": "gzip"}
        reply = urllib3.HTTPResponse(io.BytesIO(body), headers, preload_content=False)
        return from_csv(read_blocks(reply, FAILURES))

    body = gzip.compress(as_csv(TWO_SERIES))
    assert read(body) == flattened(TWO_SERIES)
    for length in range(len(body)):
        with pytest.raises(TransientError):
            read(body[:length])


def test_a_reply_that_stops_at_a_partial_chunk_is_refused():
    first, _, end = as_json(TWO_SERIES, "\n").split(b"\n")
    with pytest.raises(TransientError):
        from_json([first + b"\n" + end])


def test_bytes_that_are_not_text_stop_nothing():
    for encode, decode in ((lambda series: as_json(series, "\n"), from_json), (as_csv, from_csv)):
        body = encode([("caf?", [(1, 2, "x")])]).replace(b"?", b"\xe9")
        assert decode([body]) == [("caf\ufffd", 1, 2, "x")]
