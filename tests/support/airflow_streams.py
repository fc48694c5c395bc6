"""Streams over InfluxDB whose raw counts are easy to find wherever they might leak."""

import yaml

from privconv_plugin.timeline import to_nanoseconds

PLANTED = 8_642_097_531
PLANTED_DIGITS = str(PLANTED)[:8]
"""Also in a raw count's near neighbours."""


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
        "source": read | source,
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

    Seven standard errors raise a false alarm at under 3e-12 a point.
    """
    for campaign in ("spring", "summer"):
        rows = influx.query(f"SELECT * FROM {name}_private WHERE campaign = '{campaign}'", database)
        times = [to_nanoseconds(start + i * step) for i in range(steps)]
        assert [row["time"] for row in rows] == times
        total = 0.0
        for i, row in enumerate(rows):
            total = 0.9 * total + (PLANTED + 1000 * i if campaign == "spring" else 0)
            assert abs(row["recent"] - total) < 7 * row["recent_stderr"] < 100
        assert any(row["recent"] for row in rows)
