from datetime import UTC, datetime

from privconv_plugin.config.stream import StreamConfig

START = datetime(2026, 1, 1, tzinfo=UTC)


def stream_settings(folder, **overrides):
    """A small stream over files in `folder`. Each override replaces a top-level key."""
    return {
        "name": "clicks",
        "start": START.isoformat(),
        "step": "1m",
        "window": "1h",
        "budget": {"epsilon": 1.0, "delta": 1e-6},
        "source": {
            "path": str(folder / "events.csv"),
            "time": "time",
            "field": "count",
            "group_by": {"campaign": ["spring", "summer"]},
        },
        "sink": {"path": str(folder / "private.csv")},
        "filters": [
            {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "10m"}
        ],
    } | overrides


def stream_config(folder, **overrides):
    return StreamConfig.model_validate(stream_settings(folder, **overrides))
