"""No row changes how another is read, within a run or from one run to the next."""

import itertools

import pytest

from privconv_plugin.errors import InputError, PrivconvError
from tests.support.streams.event_file_fixtures import everything

HEADER = "time;campaign;count;note\n"
TIMES = [
    *("2026-03-04", "2026-03-04 24:00:00", "03/04/2026", "13/04/2026", "04/13/2026", "4 Mar 2026"),
    *("1773489900", "1773489900000", "2026010112", "1.7672256E+12", "1.76724E+12"),
]
ROWS = [
    *(f"{time};007;1;" for time in TIMES),
    *(f"2026-01-01;007;{count};" for count in ("1.200", "1,200", "2.5", "2,5", "true")),
    '2026-01-01;007;1;"open',
    '2026-01-01;007;1;shut"',
    "2026-01-01;007;1;,time,timestamp,date,campaign,count,_field,_value",
    "2026-01-01;007;1;" + "\0" * 500,
]


def read(file_source, rows, kept=None, **keys):
    events = file_source(HEADER + "\n".join(rows), **keys)
    events.keep_to(kept or {})
    return everything(events).select("time", "value").rows(), events.conventions()


def attempt(*arguments):
    try:
        return read(*arguments)
    except InputError:
        return None


def test_a_row_that_is_added_later_leaves_the_others_as_they_were_or_stops_the_read(file_source):
    settled = [
        ["03/04/2026;007;1.200;", "13/04/2026;007;2.5;"],
        ["3/4/2026;007;1.200;", ROWS[4] + "\n" + ROWS[14]],
    ]
    compared = 0
    for rows in [*([row] for row in ROWS), *settled]:
        if first := attempt(file_source, rows):
            events, kept = first
            for added in ROWS[1::2] if len(rows) == 1 else ROWS:
                if later := attempt(file_source, [*rows, added], kept):
                    assert later[0][:-1] == events
                    assert later[1].items() >= kept.items()
                    compared += 1
    assert compared > 50


@pytest.mark.parametrize(
    ("doubtful", "first", "second"),
    [
        ("2026-01-01;007;1.200;", "2026-01-01;007;2.5;", "2026-01-01;007;2,5;"),
        ("03/04/2026;007;1;", "13/04/2026;007;1;", "04/13/2026;007;1;"),
    ],
)
def test_what_one_row_settled_outlasts_it(file_source, doubtful, first, second):
    for telling, contrary in itertools.permutations([first, second]):
        events, kept = read(file_source, [doubtful, telling])
        assert read(file_source, [doubtful], kept) == (events[:1], kept)
        with pytest.raises(InputError, match=r"Line 3 .* another"):
            read(file_source, [doubtful, contrary], kept)


@pytest.mark.parametrize(
    ("cell", "same", "others"),
    [
        ("13/04/2026 10:05", "%d/%m/%Y %H:%M", ["%m/%d/%Y %H:%M", "%d/%m/%Y %M:%H"]),
        ("4/13/2026 1:05 PM", "%m/%d/%Y %I:%M %p", ["%d/%m/%Y %I:%M %p"]),
        ("2026-03-04T10:00:00+01:00", "%Y-%m-%dT%H:%M:%S%z", ["%Y-%d-%mT%T%z", "%FT%T+01:00"]),
        ("4 Mar 2026", "%d %b %Y", ["%y %b %d"]),
        ("1773489900000", "ms", ["s", "us"]),
    ],
)
def test_writing_down_a_detected_format_changes_nothing(file_source, cell, same, others):
    events, detected = read(file_source, [f"{cell};007;1;"])
    assert read(file_source, [f"{cell};007;1;"], time_format=same) == (events, detected)
    for other in others:
        assert (
            file_source("", time_format=other).conventions()["time_format"]
            != detected["time_format"]
        )


def test_everything_that_was_detected_can_be_written_down(file_source):
    rows = ["2026-01-01;Zürich;2,5;"]
    keys = {"time": "Time", "timezone": "UTC", "stamped": "start", "decimal": "comma"}
    keys |= {"encoding": "UTF8", "time_format": "%F"}
    assert file_source("", **keys).conventions() == read(file_source, rows)[1]


def test_what_no_cell_shows_stays_open(file_source):
    assert read(file_source, ["01/01/2026 00:00Z;007;3;"])[1] == {
        "time": "time",
        "stamped": "start",
    }


@pytest.mark.parametrize(
    ("kept", "cell"),
    [
        ({"time_format": "ms"}, "1773489900"),
        ({"time_format": "year first or named month"}, "13/04/2026"),
        ({"timezone": "Asia/Tokyo"}, "2026-01-01"),
        ({"stamped": "end"}, "2026-01-01"),
        ({"time": "created"}, "2026-01-01"),
    ],
)
def test_a_file_that_contradicts_what_was_kept_is_an_error(file_source, kept, cell):
    with pytest.raises(InputError, match=f"`{min(kept)}` as .* earlier rows"):
        read(file_source, [f"{cell};007;1;"], kept)


def test_a_file_that_turns_to_utf8_is_not_read_in_the_old_code_page(file_source):
    with pytest.raises(InputError, match=r"Line 2 .* UTF-8"):
        read(file_source, ["2026-01-01;Zürich;1;"], {"encoding": "cp1252"})


def test_a_run_keeps_to_the_scale_of_the_first(workspace):
    rows = "time;campaign;count\n2026-01-01 00:00;spring;{}\n2026-01-01 01:00;spring;1.200\n"
    rows += "2026-01-01 05:00;spring;1\n"
    exact = {"budget": {"epsilon": 1e9, "delta": 1e-6}}
    exact["filters"] = [{"name": "n", "type": "fir", "taps": [1]}]
    workspace.events.write_text(rows.format("2,5"))
    workspace.run(1, **exact)
    workspace.events.write_text(rows.format("2.5"))
    with pytest.raises(PrivconvError, match="another decimal mark"):
        workspace.run(2, **exact)
    workspace.events.write_text(rows.format("2"))
    workspace.run(2, **exact)
    assert workspace.series("n")[60] == pytest.approx(1200, abs=0.1)
