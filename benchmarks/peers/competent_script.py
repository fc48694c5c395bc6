"""The reference job as a careful engineer would script it, with white noise and no ledger.

python competent_script.py PORT SOURCE_DATABASE SINK_DATABASE START END GROUPS

influxdb-client cannot reach a 1.x server before 1.8, so the older client carries the requests.
"""

import sys

import numpy as np
import pandas as pd
import scipy
from influxdb import InfluxDBClient
from influxdb_client.client.write.dataframe_serializer import DataframeSerializer
from influxdb_client.client.write_api import PointSettings
from pydp.algorithms.numerical_mechanisms import GaussianMechanism

BATCH_POINTS = 10_000
SPAN = 60


def read(client, database, times, campaigns):
    first, stop = times[0].value, (times[-1] + times.freq).value
    query = (
        f"SELECT sum(count) FROM clicks WHERE time >= {first} AND time < {stop} "
        "GROUP BY time(1m), campaign fill(0)"
    )
    found = {campaign: [] for campaign in campaigns}
    for chunk in client.query(query, database=database, epoch="s", chunked=True):
        for series in chunk.raw["series"]:
            found[series["tags"]["campaign"]] += [total for _, total in series["values"]]
    return np.array([totals or [0] * len(times) for totals in found.values()], dtype=float)


def recent(series):
    return scipy.signal.lfilter([1], [1, -(0.5 ** (1 / 60))], series)


def trend(series):
    steps = series.shape[1]
    bends = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (steps - 2, steps))
    system = scipy.sparse.eye(steps) + 1600 * bends.T @ bends
    bands = [np.pad(system.diagonal(offset), (offset, 0)) for offset in (2, 1, 0)]
    return scipy.linalg.solveh_banded(bands, series.T).T


def decayed_mean(series):
    weights = 0.94 ** np.arange(SPAN)
    return scipy.signal.lfilter(weights / weights.sum(), 1, series)


def swing(series):
    sums = scipy.signal.lfilter(np.ones(SPAN), 1, series)
    filled = np.minimum(np.arange(series.shape[1]) + 1, SPAN)
    return decayed_mean(np.abs(series - sums / filled))


def main():
    port, source, sink, start, end, groups = sys.argv[1:]
    client = InfluxDBClient("127.0.0.1", int(port), headers={"Accept": "application/json"})
    times = pd.date_range(start, end, freq="1min", inclusive="left", unit="ns")
    campaigns = [f"c{number}" for number in range(int(groups))]
    counts = read(client, source, times, campaigns)

    mechanism = GaussianMechanism(1.0, 1e-6, 1.0)
    noisy = np.reshape(list(map(mechanism.add_noise, counts.ravel().tolist())), counts.shape)

    columns = {"campaign": np.repeat(campaigns, len(times))}
    for filter_, linear_part in ((recent, recent), (trend, trend), (swing, decayed_mean)):
        stderr = mechanism.std * np.linalg.norm(linear_part(np.eye(len(times))), axis=0)
        columns[filter_.__name__] = filter_(noisy).ravel().round(4)
        columns[f"{filter_.__name__}_stderr"] = np.tile(stderr.round(6), len(campaigns))
    frame = pd.DataFrame(columns, times[np.tile(np.arange(len(times)), len(campaigns))])

    writer = DataframeSerializer(
        frame,
        PointSettings(),
        chunk_size=BATCH_POINTS,
        data_frame_measurement_name="clicks_private",
        data_frame_tag_columns=["campaign"],
    )
    for chunk in range(writer.number_of_chunks):
        client.write_points(writer.serialize(chunk), database=sink, protocol="line")


if __name__ == "__main__":
    main()
