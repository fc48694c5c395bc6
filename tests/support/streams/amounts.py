"""Made-up payments in a workspace, and statistics of them worked out from the rows."""

import numpy as np
import polars as pl

from tests.support.streams.configs import START

EXACT = {"epsilon": 1e9, "delta": 1e-6}


def write_payments(workspace, per_hour, hours, groups, amounts=None, clip=(0, 200)):
    """Returns the rows, with clipped amounts, and the source. `per_hour` may differ by group."""
    generator = np.random.default_rng(0)
    sizes = generator.poisson(np.broadcast_to(per_hour, len(groups)) * hours)
    campaign, size = np.repeat(groups, sizes), sizes.sum()
    rows = pl.DataFrame(
        {
            "campaign": campaign,
            "minute": generator.integers(0, 60 * hours, size),
            "amount": amounts(generator, size) if amounts else generator.lognormal(3.6, 0.6, size),
            "user": np.arange(size),
        }
    )
    path = workspace.folder / "payments.parquet"
    rows.with_columns(time=START + pl.duration(minutes="minute")).write_parquet(path)
    source = workspace.campaigns(*groups)
    source |= {"path": str(path), "field": "amount", "aggregate": "value", "clip": list(clip)}
    return rows.with_columns(pl.col("amount").clip(*clip)), source


def with_truth(points, rows, span, statistic):
    """The points at which a span ends, with `statistic` of that span's amounts as `truth`."""
    last_minute = pl.col("minute") // span * span + span - 1
    truth = rows.group_by("campaign", minute=last_minute).agg(truth=statistic)
    return points.join(truth, on=["campaign", "minute"])


def assert_covered(points, name):
    """A band that is 15% too narrow, or 25% too wide, lies outside these limits."""
    points = points.drop_nulls(name)
    inside = (points[name] - points["truth"]).abs() <= 1.96 * points[f"{name}_stderr"]
    assert len(inside) >= 600
    assert 0.92 <= inside.mean() <= 0.98
