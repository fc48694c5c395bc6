import pytest

from tests.support.oracles.array_streams import SMALL_FILTERS, minutes, spec_of, window_filter


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("exponential", {"factor": 0.5}, "exactly one of half_life and factor"),
        ("exponential", {"half_life": None}, "exactly one of half_life and factor"),
        ("exponential", {"half_life": "0s"}, "half_life is zero"),
        ("exponential", {"half_life": "100d"}, "half_life makes the filter look back"),
        ("exponential", {"exponent": 1}, "exponent does not apply to exponential decay"),
        ("factor", {"factor": 1}, "less than 1"),
        ("window", {"span": None}, "window decay needs span"),
        ("window", {"span": "90s"}, "not a whole number of 1m steps"),
        ("polynomial", {"exponent": float("nan")}, "exponent"),
        ("average", {"span": "2000d"}, "span makes the filter look back"),
        ("trend", {"period": "6h"}, "exactly one of smoothing and period"),
        ("cycle", {"period": "2m"}, "from 3 to 11,000 steps"),
        ("band", {"low": "1m"}, "low must be two steps or more"),
        ("band", {"high": "3m"}, "high must be longer than low"),
        ("total", {"reset": "30s"}, "not a whole number of 1m steps"),
        ("fir", {"taps": [0, 0]}, "Rescale taps"),
        ("fir", {"taps": [1, float("nan")]}, "finite"),
        ("swing", {"span": "1m"}, "no count could deviate"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_reason(name, change, message):
    with pytest.raises(ValueError, match=message):
        spec_of(SMALL_FILTERS[name] | change).build(minutes(60))


@pytest.mark.parametrize("name", ["average", "band", "total", "swing"])
def test_a_filter_that_outlasts_a_self_contained_window_is_refused(name):
    with pytest.raises(ValueError, match="mechanism: window"):
        window_filter(SMALL_FILTERS[name], minutes(4))


def test_each_filter_describes_itself_differently():
    descriptions = {spec_of(settings).describe() for settings in SMALL_FILTERS.values()}
    assert len(descriptions) == len(SMALL_FILTERS)
