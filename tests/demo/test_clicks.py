from datetime import timedelta

import polars as pl

from privconv_plugin.demo.clicks import CAMPAIGNS, made_up_clicks
from tests.support.streams.configs import START

HOUR = timedelta(hours=1)


def test_every_campaign_has_each_whole_minute_of_the_range():
    clicks = made_up_clicks(START + timedelta(seconds=1), START + HOUR)
    assert clicks.height == 59 * len(CAMPAIGNS)
    assert clicks["time"].min() == START + timedelta(minutes=1)
    assert clicks["time"].max() == START + timedelta(minutes=59)
    assert made_up_clicks(START + 48 * HOUR, START).is_empty()


def test_a_minute_has_the_same_count_in_any_range():
    middle, end = START + 23.5 * HOUR, START + 50 * HOUR
    pieces = [made_up_clicks(START, middle, ["x"]), made_up_clicks(middle, end, ["x"])]
    whole = made_up_clicks(START, end, ["spring", "x"]).filter(campaign="x")
    assert pl.concat(pieces).equals(whole)


def test_afternoons_are_busier_than_nights():
    clicks = made_up_clicks(START, START + 72 * HOUR, ["spring"])
    by_hour = dict(clicks.group_by(pl.col("time").dt.hour()).agg(pl.col("count").sum()).rows())
    assert by_hour[13] > 2 * by_hour[1]
