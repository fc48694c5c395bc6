from datetime import timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin.durations import format_duration, parse_duration

COUNT = st.integers(0, 999)
CENTURY = 36_500 * 86_400


@given(st.integers(0, CENTURY))
def test_the_canonical_spelling_reads_back(seconds):
    duration = timedelta(seconds=seconds)
    assert parse_duration(format_duration(duration)) == duration == parse_duration(duration)


@given(
    counts=st.tuples(COUNT, COUNT, COUNT, COUNT),
    units=st.tuples(
        st.sampled_from(["D", "day", "days"]),
        st.sampled_from(["h", "hr", "hours"]),
        st.sampled_from(["m", "min", "minutes"]),
        st.sampled_from(["s", "sec", "seconds"]),
    ),
    gap=st.sampled_from(["", " "]),
)
def test_words_agree_with_pandas(counts, units, gap):
    text = gap.join(f"{count}{gap}{unit}" for count, unit in zip(counts, units, strict=True))
    assert parse_duration(text) == pd.Timedelta(text)


@given(st.integers(0, CENTURY))
def test_iso_agrees_with_pandas(seconds):
    duration = pd.Timedelta(seconds=seconds)
    assert parse_duration(duration.isoformat()) == duration


@given(st.text("0123456789 .,-+ePTWDHMSdhms\n٣", max_size=8))
def test_any_text_is_whole_seconds_or_refused_with_a_remedy(text):
    try:
        outcome = parse_duration(text)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "Write" in outcome or "Use" in outcome
    else:
        assert outcome >= timedelta(0)
        assert not outcome.microseconds


@pytest.mark.parametrize(
    ("text", "seconds"), [("1.5h", 5400), ("1\xa0H", 3600), ("P2W", 1_209_600), (0, 0)]
)
def test_other_spellings(text, seconds):
    assert parse_duration(text) == timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (60, "no unit"),
        ("1M", "minutes or months"),
        ("1.5 years", "whole number of them"),
        ("1mo1d", "whole number of them"),
        ("101y", "over 100 years"),
        ("500ms", r"not a unit here\. "),
        ("0.5s", "whole number of seconds"),
        (timedelta(milliseconds=1), "whole number of seconds"),
        ("36501d", "over 100 years"),
        *(
            (value, "not a length of time")
            for value in ("", "-1h", "1h30", "1,5h", "01:00", ["1h"], timedelta(hours=-1))
        ),
    ],
)
def test_refused(value, cause):
    with pytest.raises(ValueError, match=cause):
        parse_duration(value)
