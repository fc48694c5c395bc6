import json
import re
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from tests.support.streams.configs import stream_settings

HOUR = timedelta(hours=1)


@pytest.fixture
def stream(tmp_path):
    """Its first hourly window has been due for five hours, and its sixth for a moment."""
    start = datetime.now(UTC).replace(microsecond=0) - 6.5 * HOUR
    rows = [f"{start + hour * HOUR:%FT%TZ},spring,3" for hour in range(7)]
    (tmp_path / "events.csv").write_text("\n".join(["time,campaign,count", *rows]))

    def write(hours_to_end=None):
        end = hours_to_end and start + hours_to_end * HOUR
        settings = stream_settings(tmp_path, start=start, lateness="30m", end=end)
        (tmp_path / "clicks.yaml").write_text(yaml.safe_dump(settings))
        return tmp_path / "clicks.yaml", start

    return write


def test_a_stall_exits_with_4_until_the_stream_catches_up(privconv, stream):
    config, start = stream()
    assert privconv("status", config).code == 0
    stalled = privconv("status", config, "--max-behind", "4h")
    assert (stalled.code, "clicks is 5h" in stalled.err) == (4, True)
    privconv("run", config, "--until", (start + 2 * HOUR).isoformat())
    assert privconv("status", config, "--max-behind", "4h").code == 0
    assert privconv("status", config, "--max-behind", "2h").code == 4
    privconv("run", config)
    assert privconv("status", config, "--max-behind", "0").code == 0


def test_a_stream_that_has_ended_is_not_behind_unless_its_sink_lacks_a_window(
    privconv, stream, monkeypatch
):
    config, _ = stream(hours_to_end=2)
    with monkeypatch.context() as broken:
        broken.setattr("privconv_plugin.stores.files.sink.FileSink.write", lambda *_: 1 / 0)
        assert privconv("run", config).code == 1
    status = json.loads(privconv("status", config, "--json").out)
    assert (status["due"], status["behind_seconds"] // 3600) == (0, 5)
    privconv("run", config)
    assert privconv("status", config, "--max-behind", "0").code == 0


def test_the_metrics_give_progress_and_own_up_to_a_broken_config(privconv, stream, tmp_path):
    config, start = stream()
    privconv("run", config, "--until", (start + 2 * HOUR).isoformat())
    assert "privconv_status_success 1\n" in privconv("status", tmp_path, "--prometheus").out
    (tmp_path / "broken.yaml").write_text("name: [")
    outcome = privconv("status", tmp_path, "--prometheus")
    samples = dict(line.split() for line in outcome.out.splitlines() if line[0] != "#")
    assert int(samples.pop('privconv_behind_seconds{stream="clicks"}')) // 3600 == 3
    assert {name: int(value) for name, value in samples.items()} == {
        "privconv_status_success": 0,
        'privconv_windows_due{stream="clicks"}': 4,
        'privconv_windows_released{stream="clicks"}': 2,
        'privconv_windows_published{stream="clicks"}': 2,
        'privconv_windows_skipped{stream="clicks"}': 0,
        'privconv_released_until_timestamp_seconds{stream="clicks"}': start.timestamp() + 7200,
    }
    assert len(set(re.findall(r"^# TYPE (\w+) gauge$", outcome.out, re.M))) == 7
    assert outcome.code == 2


@pytest.mark.parametrize("options", ["--max-behind 3", "--max-behind soon", "--json --prometheus"])
def test_a_wrong_option_is_no_stall(privconv, stream, options):
    assert privconv("status", stream()[0], *options.split()).code == 2
