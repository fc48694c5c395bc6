"""The ordinary edits to a config. Each changes `settings` in place."""

from tests.support.operator.exports import CAMPAIGNS, DAY_FIRST, FIELDS, MONTH_FIRST, YEAR

_RECENT = {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "2d"}
_FILTERS = (
    [{"name": "counts", "type": "counts"}],
    [_RECENT],
    [_RECENT, {"name": "swing", "type": "volatility", "span": "3d", "half_life": "2d"}],
)
_PEOPLE = (
    {"person": "user", "max_events": 2},
    {"person": "user", "max_events": 4, "max_per_group": 1},
)
_PERIODS = (
    {"person": "user", "max_events": 2, "period": "2mo"},
    {"person": "user", "max_events": 2, "period": "4mo"},
    {"person": "user", "max_events": 4, "max_per_group": 2, "period": "4mo"},
    {"person": "user", "max_events": 3, "period": "90d"},
)
_UNITS = ({}, {"events": 3}, {"events": 3, "max_per_group": 1}, *_PEOPLE, _PERIODS[1])


def first_of(month):
    return f"{YEAR + (month > 12)}-{(month - 1) % 12 + 1:02}-01T00:00:00"


def first_settings(events, sink, line_per_field):
    return {
        "name": "s0",
        "start": first_of(1),
        "step": "1d",
        "window": "1mo",
        "mechanism": "stream",
        "budget": {"epsilon": 1.0, "delta": 1e-6},
        "protect": {},
        "source": {
            "path": str(events),
            "time_format": DAY_FIRST,
            "field": "_value" if line_per_field else "clicks",
            "aggregate": "sum",
            "where": {"_field": "clicks"} if line_per_field else {},
            "group_by": {"campaign": ["spring", "summer"]},
        },
        "sink": {"path": str(sink)},
        "filters": [_RECENT],
    }


def _another(rng, choices, current):
    return rng.choice([choice for choice in choices if choice != current])


def budget(rng, settings):
    epsilon = _another(rng, (0.5, 1.0, 1.5), settings["budget"]["epsilon"])
    settings["budget"] |= {"epsilon": epsilon, "delta": rng.choice([1e-6, 1e-6, 1e-8])}


def cap(rng, settings):
    epsilon = rng.choice([None, 1.5, 1.5, 2.0, 3.0])
    settings["budget"]["cap"] = epsilon and {"epsilon": epsilon, "delta": 1e-6}


def protect(rng, settings):
    settings["protect"] = _another(rng, _UNITS, settings["protect"])


def people(rng, settings):
    settings["protect"] = _another(rng, _PEOPLE, settings["protect"])


def period(rng, settings):
    settings["protect"] = _another(rng, _PERIODS, settings["protect"])
    if settings["protect"]["period"] == "90d":
        settings["window"] = "30d"


def aggregate(rng, settings):
    source = settings["source"]
    source["aggregate"] = _another(rng, ("sum", "count", "value"), source["aggregate"])
    source["clip"] = rng.choice([[0, 5], [2, 50]]) if source["aggregate"] == "value" else None


def field(rng, settings):
    source = settings["source"]
    place, key = (source["where"], "_field") if "_field" in source["where"] else (source, "field")
    place[key] = _another(rng, FIELDS, place[key])


def where(rng, settings):
    conditions = settings["source"]["where"]
    if site := _another(rng, (None, "shop", "blog"), conditions.pop("site", None)):
        conditions["site"] = site


def groups(rng, settings):
    campaigns = {"campaign": rng.sample(CAMPAIGNS, rng.randint(1, 3))}
    settings["source"]["group_by"] = rng.choice([campaigns, campaigns, {"site": ["shop"]}, {}])


def other(rng, settings):
    source = settings["source"]
    source["other"] = None if source.get("other") else True
    if source["group_by"] in ({}, {"campaign": "discover"}):
        source["group_by"] = {"campaign": [rng.choice(CAMPAIGNS)]}


def discover(rng, settings):
    settings["source"] |= {"group_by": {"campaign": "discover"}, "other": None}


def filters(rng, settings):
    settings["filters"] = _another(rng, _FILTERS, settings["filters"])


def mechanism(rng, settings):
    settings["mechanism"] = _another(rng, ("stream", "window"), settings["mechanism"])


def time_format(rng, settings):
    source = settings["source"]
    source["time_format"] = _another(rng, (DAY_FIRST, MONTH_FIRST), source["time_format"])


def zone(rng, settings):
    """Read in Tokyo's time, the first of a month is still the last of the one before in UTC."""
    place = rng.choice([settings, settings["source"]])
    place["timezone"] = _another(rng, ("UTC", "Asia/Tokyo"), place.get("timezone", "UTC"))


def windows(rng, settings):
    settings["window"] = _another(rng, ("1mo", "2mo", "30d", "33d"), settings["window"])


def start(rng, settings):
    settings["start"] = first_of(rng.randint(1, 5))


EDITS = {
    edit.__name__: edit
    for edit in (
        *(budget, cap, protect, people, aggregate, field, where, groups, other, discover),
        *(period, filters, mechanism, time_format, zone, windows, start),
    )
}
