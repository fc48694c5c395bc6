"""Made-up ad clicks per campaign and minute, with a daily rhythm and two bursts a day."""

import zlib
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.timeline import to_nanoseconds

# Each campaign's mean clicks per minute, and the hour (UTC) at which it is busiest.
_PROFILES = {"spring": (6.0, 13), "summer": (20.0, 16), "autumn": (2.0, 10), "winter": (60.0, 19)}
_OTHER_PROFILE = (10.0, 14)
CAMPAIGNS = tuple(_PROFILES)

_MINUTE = 60 * 10**9
_MINUTES_A_DAY = 1440


def made_up_clicks(
    start: datetime, end: datetime, campaigns: Sequence[str] = CAMPAIGNS
) -> pl.DataFrame:
    """A row of `time` (UTC), `campaign` and `count` for each whole minute in [start, end).

    A minute's count is the same whichever range holds it. A campaign may have any name.
    """
    first, stop = (-(-to_nanoseconds(moment) // _MINUTE) for moment in (start, end))
    minutes = np.arange(first, stop)
    days = range(first // _MINUTES_A_DAY, max(first, stop) // _MINUTES_A_DAY + 1)
    counts = np.array([np.concatenate([_day(name, day) for day in days]) for name in campaigns])
    return pl.DataFrame(
        {
            "time": np.repeat(minutes * _MINUTE, len(campaigns)),
            "campaign": pl.Series(list(campaigns) * len(minutes), dtype=pl.String),
            "count": counts[:, minutes - days.start * _MINUTES_A_DAY].T.ravel(),
        }
    ).with_columns(pl.col("time").cast(pl.Datetime("ns", "UTC")))


def _day(campaign: str, day: int) -> Ints:
    # This seeds the made-up data only. The privacy noise is never seeded.
    generator = np.random.default_rng([zlib.crc32(campaign.encode()), day % 2**32])
    level, busiest_hour = _PROFILES.get(campaign, _OTHER_PROFILE)
    hour = np.arange(_MINUTES_A_DAY) / 60
    angle = 2 * np.pi * (hour - busiest_hour) / 24
    rate = 1 + 0.65 * np.cos(angle) + 0.15 * np.cos(2 * angle + 1)
    for earliest in (6, 14):
        # A burst rises within minutes and fades within the hour.
        age = np.maximum(hour - generator.uniform(earliest, earliest + 6), 0)
        age /= generator.uniform(0.1, 0.25)
        rate += generator.uniform(0.6, 1.8) * age * np.exp(1 - age)
    return generator.poisson(level * rate).astype(np.int64)
