"""How InfluxDB 3 differs, as its source code has it, injected into a real 1.x server's replies.

This shows that each difference is handled. Only the contract, run on InfluxDB 3, shows that there
is no other.
"""

import json
import re
from dataclasses import replace

import pytest

from privconv_plugin.errors import RefusalError
from privconv_plugin.stores.influx.line_protocol import escape
from tests.support.influx.proxy import Reply, is_read, is_write
from tests.support.influx.rig import HOUR, MINUTE, T0, run

pytestmark = pytest.mark.parametrize("rig", ["v1"], indirect=True)


def announcing(version):
    return lambda _: Reply(200, b"{}", {"X-Influxdb-Version": version})


def failing(message):
    result = {"statement_id": 0, "error": message}
    return lambda _: Reply(200, json.dumps({"results": [result]}).encode())


def without_separators_or_empty_results(forward):
    reply = forward()
    chunks = [line for line in reply.text.splitlines() if re.search(b'"series"|"error"', line)]
    return replace(reply, body=b"".join(chunks))


def scans_too_many_files(request):
    span = re.search(r"time >= (-?\d+) AND time < (\d+)", request.query)
    return bool(span) and min(int(span[2]), T0 + 2 * HOUR) - max(int(span[1]), T0) > 40 * MINUTE


@pytest.fixture
def three(rig):
    proxy = rig.use_proxy()
    proxy.inject(announcing("3.10.1"), on=lambda request: request.path == "/ping")
    proxy.inject(
        lambda _: Reply(400, b"incoming write was empty"),
        on=lambda request: request.path == "/write" and not is_write(request),
    )
    proxy.inject(
        failing("invalid escape sequence"),
        on=lambda request: re.search("= '[^']*\"", request.query),
    )
    proxy.inject(
        failing("Query would scan 433 Parquet files, exceeding the file limit."),
        on=scans_too_many_files,
    )
    proxy.inject(without_separators_or_empty_results, on=lambda request: request.query)
    return rig


@pytest.mark.parametrize("protect", [{}, {"person": "user", "max_events": 240}])
def test_a_stream_runs_within_the_file_limit(three, protect):
    expected = {(name, T0 + n * MINUTE): 1 + n % 3 for name in ("a", '"b"') for n in range(120)}
    three.write(
        *(f"clicks,campaign={name} count={n},user=7 {at}" for (name, at), n in expected.items())
    )
    config = three.config({"group_by": {"campaign": ["a", '"b"']}}, protect=protect)
    assert (run(config, 2).released, run(config, 3).released) == (2, 1)
    assert three.published() == expected
    assert any(is_read(each) and scans_too_many_files(each) for each in three.proxy.requests)
    assert three.sink(config).released_until() == {"clicks": T0 + 3 * HOUR}


def test_it_is_not_overwritten_unless_the_config_insists(three):
    usual, insisting = three.sink(), three.sink(three.config(sink={"overwrite": True}))
    assert (usual.overwrites, usual.connect().warnings) == (False, ())
    assert insisting.overwrites
    assert "earlier revision" in insisting.connect().warnings[0]


def test_a_version_without_several_statements_is_refused(rig):
    rig.proxy.inject(announcing("3.6.0"))
    with pytest.raises(RefusalError, match=r"3\.7 or later"):
        rig.source()


def test_only_version_3_doubles_a_backslash(rig):
    assert (escape(r"a\b c", 1), escape(r"a\b c", 3)) == (r"a\b\ c", r"a\\b\ c")
