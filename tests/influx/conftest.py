"""`rig` runs a test on every server there is. `replayable_rig` adds the recorded 2 and 3."""

import re
from contextlib import closing
from pathlib import Path

import pytest

from privconv_plugin.stores.influx import failures
from tests.support.influx import recording as influx_recording
from tests.support.influx.rig import Rig
from tests.support.influx.server import InfluxServer
from tests.support.influx.targets import (
    LIVE,
    RECORDING,
    REPLAYABLE,
    Target1,
    Target2,
    Target3,
    named_server,
)

RECORDED = Path(__file__).parent / "recorded"


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0, 0, 0))


@pytest.fixture(scope="session")
def _admin_of_v1(request, tmp_path_factory):
    if named_server(1):
        yield [named_server(1, key) for key in ("URL", "USERNAME", "PASSWORD")]
        return
    request.getfixturevalue("influxd")
    admin = ("admin", "made-up")
    # The row limit would cut nearly every reply that is not asked for in chunks.
    folder = tmp_path_factory.mktemp("contract")
    with InfluxServer(folder, admin=admin, http_max_row_limit=3) as server:
        yield server.url, *admin


@pytest.fixture(scope="session")
def v1(_admin_of_v1):
    with closing(Target1(*_admin_of_v1)) as target:
        yield target


@pytest.fixture(scope="session")
def v2():
    return Target2(*(named_server(2, key) for key in ("URL", "TOKEN", "ORG")))


@pytest.fixture(scope="session")
def v3():
    return Target3(named_server(3), named_server(3, "TOKEN"))


def _live_rig(target, url, tmp_path, monkeypatch):
    with Rig(target, url, tmp_path, monkeypatch) as rig:
        rig.callback(target.clear)
        yield rig


@pytest.fixture(params=LIVE)
def rig(request, tmp_path, monkeypatch):
    target = request.getfixturevalue(request.param)
    yield from _live_rig(target, target.api.url, tmp_path, monkeypatch)


@pytest.fixture(params=REPLAYABLE)
def replayable_rig(request, tmp_path, monkeypatch):
    """For tests whose requests depend neither on the clock nor on noise."""
    test = re.sub(r"v[23](_recorded)?|^test_", "", request.node.name)
    server, _, is_recorded = request.param.partition("_")
    recording = RECORDED / server / f"{'_'.join(re.findall(r'[A-Za-z0-9]+', test))}.jsonl"
    if is_recorded:
        with influx_recording.Player(int(server[1]), influx_recording.load(recording)) as player:
            with Rig(player, player.url, tmp_path, monkeypatch) as rig:
                yield rig
            player.verify()
        return
    target = request.getfixturevalue(request.param)
    if server in RECORDING:
        with influx_recording.Recorder(target) as recorder:
            yield from _live_rig(target, recorder.url, tmp_path, monkeypatch)
        influx_recording.save(recording, recorder.exchanges)
    else:
        yield from _live_rig(target, target.api.url, tmp_path, monkeypatch)
