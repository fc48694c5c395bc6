from datetime import timedelta

import numpy as np
import polars as pl

from privconv_plugin.pipeline.run import run_stream
from tests.support.ledger.entries import execute
from tests.support.streams.configs import START, stream_config, stream_settings

GROUPS = [f"campaign {number}" for number in range(1000)]
HOURS = 4


def size_on_disk(url):
    if url.startswith("sqlite"):
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    else:
        query = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
    return int(execute(url, query)[0][0])


def test_the_ledger_grows_by_at_most_four_bytes_a_value(each_ledger_url, tmp_path):
    """Rates run from 0.1 to 10,000 events a minute, since busy groups take more bits."""
    steps, draws = 60 * HOURS, np.random.default_rng(0)
    rates = draws.permutation(np.geomspace(0.1, 10_000, len(GROUPS)))
    times = pl.datetime_range(
        START, START + timedelta(hours=HOURS), "1m", closed="left", eager=True
    )
    events = pl.DataFrame({"time": times}).join(pl.DataFrame({"campaign": GROUPS}), how="cross")
    events = events.with_columns(count=draws.poisson(rates, (steps, len(GROUPS))).ravel())
    events.write_parquet(tmp_path / "events.parquet")
    source = stream_settings(tmp_path)["source"]
    source |= {"path": str(tmp_path / "events.parquet"), "group_by": {"campaign": GROUPS}}
    config = stream_config(tmp_path, source=source, sink={"path": str(tmp_path / "out.parquet")})

    sizes = []
    for hours in (1, HOURS):
        run_stream(config, ledger_url=each_ledger_url, until=START + timedelta(hours=hours))
        sizes.append(size_on_disk(each_ledger_url))
    bytes_per_value = (sizes[1] - sizes[0]) / (len(GROUPS) * (steps - 60))
    print(f"{bytes_per_value:.2f} bytes a value")
    assert 1 < bytes_per_value <= 4
