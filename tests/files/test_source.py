import csv
import io
import random
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from privconv_plugin.config.file_format import FileFormat
from privconv_plugin.errors import InputError, TransientError
from privconv_plugin.stores.files import csv_rows, source, table
from privconv_plugin.stores.files.events import EventFile
from privconv_plugin.stores.files.source import FileSource
from tests.support.streams import stream_config

SECOND = 10**9
START = 1_767_225_600 * SECOND
HOUR = 3600 * SECOND
CLEAN = (
    "time,campaign,count\n"
    "2026-01-01T00:00:00Z,007,3\n"
    "2026-01-01T00:59:59.999999999Z,Zürich,1234.5\n"
    "2026-01-01T01:00:00Z,007,4\n"
    "2026-01-01T01:30:00Z,007,1\n"
    "2026-01-01T01:30:00Z,7,100\n"
)
TOTALS = {("007", 0): 3, ("Zürich", 0): 1234.5, ("007", 1): 5}
EXPORT = """\
#group,false,false,false,false,true,true,true\r
#datatype,string,long,dateTime:RFC3339,double,string,string,string\r
#default,_result,,,,,,007\r
,result,table,_time,_value,_field,_measurement,campaign\r
,,0,2026-01-01T00:00:00Z,3,count,clicks,\r
,,0,2026-01-01T01:00:00Z,5,count,clicks,007\r
,,1,2026-01-01T01:00:00Z,99,cost,clicks,007\r
\r
#group,false,false,true,true,true,true,false,false\r
#datatype,string,long,string,string,string,string,string,dateTime:RFC3339\r
#default,_result,,,,,,,\r
,result,table,host,campaign,_measurement,_field,_value,_time\r
,,2,a,Zürich,clicks,note,"some, text",2026-01-01T00:10:00Z\r
,,3,a,Zürich,clicks,count,1234.5,2026-01-01T00:10:00Z\r
\r
,result,table,_time,_value,_field,_measurement\r
,,4,2026-01-01T00:00:00Z,8,count,clicks\r
\r
"""


@pytest.fixture(params=["whole", "row by row"])
def blocks(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(csv_rows, "BLOCK_CHARACTERS", 1)


@pytest.fixture
def opened(tmp_path):
    def open_source(content, stream=None, **settings):
        if isinstance(content, pl.DataFrame):
            content.write_parquet(path := tmp_path / "events[1].parquet")
        else:
            path = tmp_path / "events.csv"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        block = {"path": str(path), "field": "count", "group_by": {"campaign": ["007", "Zürich"]}}
        block = {key: value for key, value in (block | settings).items() if value is not None}
        return FileSource(stream_config(tmp_path, source=block, **(stream or {})))

    return open_source


def totals(events, hours=2):
    rows = events.read_totals(START + HOUR * np.arange(hours + 1))
    return {tuple(key): total for *key, total in rows.iter_rows()}


def everything(events):
    return pl.concat(events.read_events(-(2**63), 2**63 - 1))


def times(opened, cells, stream=None, **settings):
    text = "time\n" + "".join(f'"{cell}"\n' for cell in cells)
    events = opened(text, stream, field=None, aggregate="count", group_by=None, **settings)
    return everything(events)["time"].to_list()


def values(opened, cells, **settings):
    text = "time;count\n" + "".join(f"2026-01-01;{cell}\n" for cell in cells)
    return everything(opened(text, group_by=None, **settings))["value"].to_list()


def nanoseconds(iso):
    return int(datetime.fromisoformat(iso).timestamp()) * SECOND


HEADER, *ROWS = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace("1234.5", "1.234,5"),
    "quoted decimal comma": CLEAN.replace("1234.5", '"1234,5"'),
    "title": 'Clicks by time, 5" screens\nTime,all\n,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "comments": CLEAN.replace("\n", "\n# note\n"),
    "header case": " Time ,CAMPAIGN,Count\n" + "".join(ROWS),
    "padding": CLEAN.replace(",", " , "),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "reversed": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + "".join(ROWS[:2]) + "\ufeff" + HEADER + "".join(ROWS[2:]),
    "trailing commas": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "notes": HEADER[:-1] + ",note\n" + "".join(ROWS).replace("\n", ',"a\n""b"",c"\n'),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "export": EXPORT,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(opened, blocks, form):
    assert totals(opened(FORMS[form])) == TOTALS


def test_bulk_and_row_by_row_reading_agree_with_what_was_written(tmp_path, monkeypatch):
    draw = random.Random(3)
    cells = ["", "a", "#b", "007", 'q"', '""', "x,y", "x;y", "l\nm", "l\r\nm", "é"] + ["z"] * 40
    monkeypatch.setattr(csv_rows, "BLOCK_CHARACTERS", 30)
    for delimiter in ",;\t":
        rows = [(draw.choice(cells), str(n), draw.choice(cells)) for n in range(200)]
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([("A b", "n", "c"), *rows])
        (path := tmp_path / "t.csv").write_bytes(text.getvalue().encode())
        read = pl.concat(table.read_text_columns(path, ["c", "a_b"]))
        assert read.select("c", "a_b").rows() == [(c, a) for a, _, c in rows]
        spans = [1 + "".join(row).count("\n") for row in rows]
        assert read[table.LINE].to_list() == [2 + sum(spans[:n]) for n in range(200)]


@pytest.mark.parametrize("text", ["Survey\n\na;b\n1;0\n0;1\n", "a,b\n1,0\n0,1", "a\tb\n1\t0\n0\t1"])
def test_a_table_can_be_read_without_naming_its_columns(tmp_path, text):
    (path := tmp_path / "t.csv").write_text(text)
    read = pl.concat(table.read_text_columns(path)).drop(table.LINE)
    assert read.to_dict(as_series=False) == {"a": ["1", "0"], "b": ["0", "1"]}


def test_a_code_page_is_asked_for_only_where_it_matters(opened):
    legacy = CLEAN.encode("cp1252")
    with pytest.raises(InputError, match=r"Line 3 .*`encoding`"):
        totals(opened(legacy))
    assert totals(opened(legacy, encoding="cp1252")) == TOTALS
    assert totals(opened(legacy, group_by={"campaign": ["007"]})) == {("007", 0): 3, ("007", 1): 5}
    assert totals(opened(CLEAN.encode("utf-8-sig"), encoding="cp1252")) == TOTALS
    with pytest.raises(InputError, match="`encoding`"):
        totals(opened(CLEAN.replace("count", "Größe").encode("cp1252"), field="Größe"))


NOON = "2026-03-14T12:05:00Z"


@pytest.mark.parametrize(
    "cell",
    [
        *(NOON, "2026-03-14 12:05:00", "2026-03-14t12:05z", "2026-03-14T13:05:00+01:00"),
        *("2026-03-14 06:35:00-0530", "2026-03-14 14:05:00+02", "2026-03-14 12:05:00 UTC"),
        *("2026-03-14 13:05:00 +0100 CET", "2026/3/14 12:05", "20260314T120500Z", "202603141205"),
        *("14.03.2026 12:05", "3/14/2026 12:05:00 PM", "14 Mar 2026 12:05", "14-Mar-2026 12:05"),
        *("March 14, 2026, 12:05 p.m.", "Sat, 14 Mar 2026 12:05:00 GMT", "20260314120500"),
        *(f"1773489900{zeros}" for zeros in ("", ".0", "000", "000000", "000000000")),
    ],
)
def test_times(opened, cell):
    assert times(opened, [cell]) == [nanoseconds(NOON)]
    assert times(opened, [cell, NOON, "1773489900"]) == [nanoseconds(NOON)] * 3


@pytest.mark.parametrize(
    ("cell", "time_format", "expected"),
    [
        ("2026-01-01", None, START),
        ("1/1/2026 12:00 AM", None, START),
        ("2025-12-31 24:00", None, START),
        ("2025-12-31T23:59:60Z", None, START - SECOND),
        ("2026-01-01 01:00:00,0000000019+01:00", None, START + 1),
        ("1767225599.999999999", None, START - 1),
        ("1767225600000.5", None, START + 500_000),
        ("9999-12-31", None, 9_200_000_000 * SECOND),
        ("86400", "s", 86400 * SECOND),
        ("1767225600", "ms", 1_767_225_600 * 10**6),
        ("2026010101", "%Y%m%d%H", START + HOUR),
        ("02/01/26", "%d/%m/%y", START + 24 * HOUR),
        ("01/01/26 1:00:00.25 +0100", "%d/%m/%y %H:%M:%S.%f %z", START + SECOND // 4),
    ],
)
def test_edges_of_time(opened, cell, time_format, expected):
    assert times(opened, [cell], time_format=time_format) == [expected]


@pytest.mark.parametrize(
    "cell",
    [
        *("03/04/2026", "13/04/26", "2026-02-30T00:00:00Z", "2026-01-01 25:00", "46023.5"),
        *("1.76723E+12", "2026010112", "2026-01-01 10:00 EST", "12:30", "Total", "-1767225600"),
    ],
)
def test_doubtful_times_name_the_line_and_the_key_but_not_the_cell(opened, cell):
    with pytest.raises(InputError, match=r"Line 2 .*`time_format`") as raised:
        times(opened, [cell])
    assert cell not in str(raised.value)


def test_a_later_date_settles_the_order_of_day_and_month(opened, blocks):
    assert times(opened, ["03/04/2026", "13/04/2026"])[0] == nanoseconds("2026-04-03T00:00Z")
    assert times(opened, ["03/04/2026", "04/13/2026"])[0] == nanoseconds("2026-03-04T00:00Z")
    with pytest.raises(InputError, match=r"Line 3 .*another order"):
        times(opened, ["13/04/2026", "04/13/2026"])


@pytest.mark.parametrize("time_format", ["%d/%m/%Y", "%H:%M", "%Q"])
def test_a_pattern_that_does_not_fit_is_refused(opened, time_format):
    with pytest.raises(InputError, match="`time_format`"):
        times(opened, ["03/04/26"], time_format=time_format)


@pytest.mark.parametrize(
    "settings", [{"time_format": "dd/mm"}, {"time_format": "%F %T %Z"}, {"encoding": "rot13"}]
)
def test_unusable_keys_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        FileFormat(**settings)


BERLIN = {"timezone": "Europe/Berlin", "start": "2025-12-31T23:00:00Z"}


def test_times_without_an_offset_are_local(opened):
    moments = [datetime(2026, 3, 28, tzinfo=UTC) + timedelta(hours=n) for n in range(72)]
    local = [f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%F %T}" for moment in moments]
    expected = [int(moment.timestamp()) * SECOND for moment in moments]
    assert times(opened, [*local, NOON], BERLIN) == [*expected, nanoseconds(NOON)]
    with pytest.raises(InputError, match=r"Line 2 .*skipped"):
        times(opened, ["2026-03-29 02:30"], BERLIN)


def test_a_repeated_local_time_is_asked_about_only_where_it_matters(opened):
    twice, first = ["2026-10-25 02:30"], nanoseconds("2026-10-25T00:30Z")
    with pytest.raises(InputError, match=r"Line 2 .*`repeated_time`"):
        times(opened, twice, BERLIN)
    assert times(opened, twice, BERLIN, repeated_time="earlier") == [first]
    assert times(opened, twice, BERLIN, repeated_time="later") == [first + HOUR]
    assert times(opened, twice, BERLIN | {"step": "1d", "window": "1d"}) == [first]
    assert len(times(opened, ["2025-10-26 02:30"], BERLIN)) == 1


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["94.0", "+2", "1e3", ".5", "−4"], [94, 2, 1000, 0.5, -4]),
        (["１２", "7-"], [12, -7]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1,234", "1,234,567", "12,34,567"], [1234, 1234567, 1234567]),
        (["1\u00a0234,5", "1'234", "12,50 €", "(3)"], [1234.5, 1234, 12.5, -3]),
        (["", "NA", "#N/A", "-inf"], [None, None, None, -np.inf]),
    ],
)
def test_numbers(opened, blocks, cells, expected):
    assert values(opened, cells) == expected


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_unsettled_decimal_mark_is_asked_for(opened, blocks, cell, point, comma):
    with pytest.raises(InputError, match=r"Line 3 .*`decimal`") as raised:
        values(opened, ["7", cell])
    assert cell not in str(raised.value)
    assert values(opened, [cell], decimal="point") == [point]
    assert values(opened, [cell], decimal="comma") == [comma]


@pytest.mark.parametrize("cell", ["2,5", "1.2.3", "12%", "secret"])
def test_other_cells_are_not_guessed_at(opened, blocks, cell):
    with pytest.raises(InputError, match="Line 3 ") as raised:
        values(opened, ["1.5", cell])
    assert cell not in str(raised.value)


def test_wild_values_count_as_zero(opened):
    cells = ["NaN", "inf", "-Infinity", "1e308", "1e999", "9" * 30, "", "2", "1e12"]
    text = HEADER + "".join(f"2026-01-01,007,{cell}\n" for cell in cells)
    assert totals(opened(text)) == {("007", 0): 2 + 1e12}


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        (b"PK\x03\x04rest", {}, "workbook"),
        (b"PAR1\x15cut", {}, "not a complete Parquet"),
        (CLEAN, {"field": "cuont"}, "Did you mean 'count'"),
        (CLEAN, {"where": {"site": ["a"]}}, "no column 'site'"),
        (CLEAN, {"group_by": {"campaign": ["Zu\u0308rich"]}}, "No CSV cell can match"),
        ("".join(ROWS), {}, "`time`"),
        ("date,time,campaign,count\n", {}, "either could be the time"),
        ("time,campaign,count,count\n", {}, "Columns 3 and 4"),
        (CLEAN + "2026-01-01,007\n", {}, "Line 7 .* cells .2."),
        (CLEAN + "2026-01-01,007,1,5\n", {}, "Line 7 .* cells .4."),
        (CLEAN + ",007,1\n", {}, "Line 7 .* no time"),
        (CLEAN + '2026-01-01,"007,1\n' + ROWS[0], {}, "Line 7 .* quote"),
        (CLEAN + "\0\0\0\0", {}, "Line 7 .* damaged"),
        (EXPORT, {"field": "cuont"}, "Did you mean 'count'"),
        (EXPORT, {"where": {"hots": ["a"]}}, "no column 'hots'"),
        (EXPORT, {"field": None, "aggregate": "count"}, "several fields"),
        (EXPORT.replace("5,count,clicks", "5,count,views"), {}, "several measurements"),
        (EXPORT + "#datatype,string,string\n,error,reference\n,x,1\n", {}, "export failed"),
    ],
)
def test_faults_are_named(opened, blocks, content, settings, message):
    with pytest.raises(InputError, match=message) as raised:
        opened(content, **settings).check_names()
    assert "007" not in str(raised.value)


def test_a_missing_file_is_named(opened, tmp_path):
    events = opened(CLEAN)
    (tmp_path / "events.csv").unlink()
    with pytest.raises(InputError, match="no file"):
        events.connect()


def test_a_header_alone_is_no_events(opened):
    rows = opened(HEADER).read_totals(np.array([0, 1]))
    assert rows.schema == {"tag_0": pl.String, "step": pl.Int64, "total": pl.Float64}
    assert rows.is_empty()


def test_scope_and_counting_in_an_export(opened):
    assert totals(opened(EXPORT, where={"host": ["a"]})) == {("Zürich", 0): 1234.5}
    assert totals(opened(EXPORT, aggregate="count", other="rest")) == {
        **dict.fromkeys(TOTALS, 1),
        ("", 0): 1,
    }


def test_a_later_export_may_lack_the_field_or_a_tag(opened):
    assert totals(opened(EXPORT, field="refunds", where={"region": ["north"]})) == {}


PERSON = {"protect": {"person": "user_id", "max_events": 2}}


def test_events_keep_people_as_typed(opened):
    text = "time,User ID,campaign\n2026-01-01,007,007\n2026-01-01,7,007\n2026-01-01,,007\n"
    events = everything(opened(text, PERSON, field=None, aggregate="count"))
    assert events.columns == ["tag_0", "time", "value", "person"]
    assert events.rows() == [("007", START, 1.0, person) for person in ("007", "7", None)]


@pytest.mark.parametrize(
    "time",
    [
        pl.Series([datetime(2026, 1, 1, 9, tzinfo=ZoneInfo("Asia/Tokyo"))]),
        pl.Series([START]).cast(pl.Datetime("ns")),
        *(pl.Series([cell]) for cell in (date(2026, 1, 1), START, START / 1, START / 1e9)),
        pl.Series(["2026-01-01"]),
    ],
)
def test_parquet_types(opened, time):
    rows = pl.DataFrame({"Time": time, "count": [Decimal("1.234")], "user_id": [7.0]})
    rows = rows.with_columns(campaign=pl.lit("007", pl.Categorical), unused=[1, 2])
    assert everything(opened(rows, PERSON)).rows() == [("007", START, 1.234, "7")]


@pytest.mark.parametrize("parquet", [False, True])
def test_a_catch_up_takes_few_passes_and_each_event_once(opened, monkeypatch, parquet):
    moments = START + np.random.default_rng(4).integers(0, 100 * HOUR, 3000)
    rows = pl.DataFrame({"time": moments, "campaign": "007", "count": 1})
    expected = Counter((moments - START) // HOUR)
    passes = []
    one_pass = EventFile.events
    monkeypatch.setattr(EventFile, "events", lambda self: passes.append(1) or one_pass(self))
    monkeypatch.setattr(csv_rows, "BLOCK_CHARACTERS", 20_000)
    monkeypatch.setattr(table, "PARQUET_ROWS", 700)
    for memory, allowed in [(1 << 20, [1]), (40_000, range(2, 6))]:
        monkeypatch.setattr(source, "READ_AHEAD_BYTES", memory)
        events = opened(rows if parquet else rows.write_csv())
        passes.clear()
        for hour in range(100):
            assert totals_from(events, hour) == expected[hour]
        assert len(passes) in allowed


def totals_from(events, hour):
    return events.read_totals(START + HOUR * np.array([hour, hour + 1]))["total"].sum()


def test_a_file_that_changed_between_reads_is_read_again(opened, tmp_path):
    events = opened(CLEAN)
    assert totals_from(events, 1) == 5
    (tmp_path / "events.csv").write_text(CLEAN + ROWS[2])
    assert totals_from(events, 1) == 9


@pytest.mark.parametrize("size", [0, 30_000, 30_007, 90_000])
def test_a_file_that_changes_during_a_read_is_a_passing_fault(opened, tmp_path, monkeypatch, size):
    monkeypatch.setattr(csv_rows, "BLOCK_CHARACTERS", 4000)
    chunks = opened(HEADER + ROWS[0] * 2000).read_events(START, START + HOUR)
    next(chunks)
    with (tmp_path / "events.csv").open("r+") as file:
        file.truncate(size)
    with pytest.raises(TransientError, match="changed while"):
        list(chunks)
