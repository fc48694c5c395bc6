from datetime import timedelta

import polars as pl

from privconv_plugin.demo.clicks import made_up_clicks
from privconv_plugin.pipeline.run import run_stream
from tests.support.streams.configs import START, stream_config, stream_settings

HOUR = timedelta(hours=1)
FILTERS = [
    {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "10m"},
    {"name": "trend", "type": "hp_trend", "smoothing": 100},
    {"name": "swing", "type": "volatility", "span": "10m", "factor": 0.9},
]


def released_stream(folder, hours, campaigns=("spring", "summer"), tag="campaign", **overrides):
    """A stream of made-up clicks, run from START for `hours`. Returns its config."""
    source = stream_settings(folder)["source"] | {"group_by": {tag: list(campaigns)} if tag else {}}
    config = stream_config(folder, **{"source": source, "filters": FILTERS} | overrides)
    clicks = made_up_clicks(START, START + hours * HOUR, campaigns)
    clicks.rename({"campaign": tag or "ignored"}).write_csv(
        source["path"], datetime_format="%FT%TZ"
    )
    run_stream(config, until=START + hours * HOUR)
    return config


def in_the_sink(config, campaign, field):
    """The `time` and `field` of one group's points that have it."""
    points = pl.read_csv(config.sink.path, infer_schema=False)
    return (
        points.filter(pl.col(config.tags[0]) == campaign)
        .select(pl.col("time").str.to_datetime(time_zone="UTC"), pl.col(field).cast(pl.Float64))
        .drop_nulls()
    )


def drawn_series(page, position):
    """The traces of a report's chart, as the browser has them."""
    return page.locator(".series").nth(position).evaluate("chart => chart.data")
