"""Write made-up ad clicks into the stream's source: its whole past, then each minute as it ends."""

import os
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write.point import Point
from influxdb_client.client.write_api import SYNCHRONOUS
from urllib3 import Retry

from privconv_plugin.config.loader import load_config
from privconv_plugin.config.locations import SourceConfig
from privconv_plugin.demo.clicks import CAMPAIGNS, made_up_clicks

BATCH = timedelta(hours=12)
PAUSE_SECONDS = 5
RETRY = Retry(total=10, backoff_factor=1, allowed_methods=None, status_forcelist=[429, 503])


def main() -> None:
    stack = Path(os.environ["STACK_DIR"])
    config = load_config(stack / "streams/stream.yaml")
    token = (stack / "generator/token").read_text()
    # The health check waits for this file. A window read before its events would be zeros for ever.
    caught_up = Path(tempfile.gettempdir(), "caught-up")
    with InfluxDBClient(os.environ["INFLUX_URL"], token, org="privconv", retries=RETRY) as influx:
        writer = influx.write_api(SYNCHRONOUS)
        # Writing a minute again stores the same count, so a restart can begin at the start.
        written = config.start
        while True:
            this_minute = datetime.now(UTC).replace(second=0, microsecond=0)
            while written < this_minute:
                end = min(written + BATCH, this_minute)
                writer.write(str(config.source.bucket), record=points(config.source, written, end))
                written = end
            caught_up.touch()
            time.sleep(PAUSE_SECONDS)


def points(source: SourceConfig, start: datetime, end: datetime) -> list[Point]:
    tags = {tag: values[0] for tag, values in source.scope.items()}
    campaigns = source.scope.get("campaign", CAMPAIGNS)
    return [
        Point.from_dict(
            {
                "measurement": source.measurement,
                "tags": tags | {"campaign": campaign},
                "fields": {source.field: count},
                "time": minute,
            }
        )
        for minute, campaign, count in made_up_clicks(start, end, campaigns).iter_rows()
    ]


if __name__ == "__main__":
    main()
