"""Streams over InfluxDB whose raw counts are easy to find wherever they might leak."""

import re

import yaml

from privconv_plugin.timeline import to_nanoseconds

PLANTED = 8_642_000_531


def raw_counts_in(text):
    """The planted counts of the first 1,000 steps, as Python, NumPy or polars would print them."""
    return re.findall(r"(?<!\d)(?:8642\d{3}531(?!\d)|8\.64[23]\d*e\+?0?9)", text)


def plant_events(influx, database, measurement, start, step, steps):
    """Step i holds PLANTED + 1000·i events, so a step read in another's place shows."""
    lines = [
        f"{measurement},campaign=spring count={PLANTED + 1000 * i}i "
        f"{to_nanoseconds(start + i * step)}"
        for i in range(steps)
    ]
    influx.write(database, lines)


def write_stream(folder, name, source, sink, **settings):
    """The stream reads the measurement `name` and publishes `<name>_private`."""
    read = {"measurement": name, "field": "count", "group_by": {"campaign": ["spring", "summer"]}}
    stream = {
        "name": name,
        "budget": {"epsilon": 1.0, "delta": 1e-6},
        "source": read | {"aggregate": "sum"} | source,
        "sink": {"measurement": f"{name}_private"} | sink,
        "filters": [
            {"name": "recent", "type": "decayed_sum", "decay": "exponential", "factor": 0.9}
        ],
    }
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(stream | settings))
    return path


def assert_published(influx, database, name, start, step, steps):
    """The first `steps` steps are in the sink for both groups, near the true decayed sum.

    Seven standard errors raise a false alarm at under 3e-12 a point. The filter drops the last
    billionth of its weights, which shows in counts this large.
    """
    for campaign in ("spring", "summer"):
        rows = influx.query(f"SELECT * FROM {name}_private WHERE campaign = '{campaign}'", database)
        times = [to_nanoseconds(start + i * step) for i in range(steps)]
        assert [row["time"] for row in rows] == times, f"{len(rows)} of {steps} steps"
        total = 0.0
        for i, row in enumerate(rows):
            total = 0.9 * total + (PLANTED + 1000 * i if campaign == "spring" else 0)
            error, allowed = row["recent"] - total, 7 * row["recent_stderr"] + 1e-9 * total
            assert abs(error) < allowed < 200, f"{campaign} is off by {error} at step {i}"
        assert any(row["recent"] for row in rows)
