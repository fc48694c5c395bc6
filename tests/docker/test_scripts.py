"""The scripts that the stack calls, run outside a container."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psycopg
import pytest
from cryptography.fernet import Fernet

from privconv_plugin.config.loader import load_config
from privconv_plugin.demo.clicks import made_up_clicks

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "docker/scripts"
TEMPLATE = ROOT / "configs/ad_clicks.yaml"


def make_secrets(folder):
    folder.mkdir(exist_ok=True)
    script = shutil.copy(ROOT / "docker/make_secrets.py", folder)
    output = subprocess.check_output([sys.executable, "-I", "-S", script], text=True)
    secrets = dict(line.split("=", 1) for line in (folder / ".env").read_text().splitlines())
    assert not any(value in output for value in secrets.values())
    return secrets


def test_secrets_are_complete_private_fresh_and_kept(tmp_path):
    secrets = make_secrets(tmp_path / "one")
    required = re.findall(r"\$\{(\w+):\?", (ROOT / "docker/compose.yaml").read_text())
    assert set(secrets) == set(required)
    assert (tmp_path / "one/.env").stat().st_mode & 0o777 == 0o600
    key = Fernet(secrets["AIRFLOW_FERNET_KEY"])
    assert key.decrypt(key.encrypt(b"token")) == b"token"
    assert make_secrets(tmp_path / "one") == secrets
    assert len({*secrets.values(), *make_secrets(tmp_path / "two").values()}) == 2 * len(secrets)


def test_airflows_account_cannot_open_the_ledger(postgres):
    server = ["--host", "127.0.0.1", "--port", str(postgres.port), "--username", "privconv"]
    script = ["--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", SCRIPTS / "create_databases.sql"]
    passwords = {"AIRFLOW_DB_PASSWORD": "one", "LEDGER_DB_PASSWORD": "it's two"}
    subprocess.run(["psql", *server, *script, "postgres"], env=os.environ | passwords, check=True)

    def create_table(user, database):
        with psycopg.connect(
            host="127.0.0.1", port=postgres.port, user=user, dbname=database
        ) as db:
            db.execute("CREATE TABLE mine ()")

    for name in ("airflow", "ledger"):
        create_table(name, name)
    with pytest.raises(psycopg.OperationalError, match="permission denied"):
        create_table("airflow", "ledger")


def test_grafana_gets_its_token_or_does_not_start(tmp_path):
    command = ["sh", SCRIPTS / "with_grafana_token.sh", "printenv", "GRAFANA_INFLUX_TOKEN"]
    environment = os.environ | {"STACK_DIR": str(tmp_path)}
    failed = subprocess.run(command, env=environment, capture_output=True)
    assert (failed.returncode, failed.stdout) == (1, b"")
    (tmp_path / "grafana").mkdir()
    (tmp_path / "grafana/token").write_text("a$b==")
    assert subprocess.check_output(command, env=environment) == b"a$b==\n"


@pytest.fixture
def write_stream(tmp_path):
    for folder in ("setup", "streams"):
        (tmp_path / folder).mkdir()
    write = runpy.run_path(str(SCRIPTS / "prepare_stack.py"))["write_stream"]
    return lambda: write(TEMPLATE, tmp_path)


def test_the_stream_is_the_example_with_connections_and_a_recent_start(write_stream, tmp_path):
    config, example = write_stream(), load_config(TEMPLATE)
    assert timedelta(days=1) < datetime.now(UTC) - config.start < timedelta(days=4)
    assert (config.source.connection, config.sink.connection) == ("influx_source", "influx_sink")
    assert config.source.token_env is config.sink.token_env is None
    server = {"url", "connection", "token_env", "org"}
    changed = {"start": True, "source": server, "sink": server}
    assert config.model_dump(exclude=changed) == example.model_dump(exclude=changed)

    (tmp_path / "setup/start").write_text("2026-02-03")
    assert write_stream().start == datetime(2026, 2, 3, tzinfo=UTC)


def test_generated_events_are_the_ones_that_the_stream_reads(write_stream, influx):
    config, database = write_stream(), influx.new_database()
    start, end = config.start, config.start + timedelta(hours=2)
    points = runpy.run_path(str(SCRIPTS / "generate_events.py"))["points"](
        config.source, start, end
    )
    influx.write(database, [point.to_line_protocol() for point in points])
    for campaign in config.source.group_by["campaign"]:
        tags = {tag: values[0] for tag, values in config.source.where.items()}
        where = " AND ".join(f"{k} = '{v}'" for k, v in (tags | {"campaign": campaign}).items())
        rows = influx.query(f'SELECT "count" FROM clicks WHERE {where}', database)
        expected = made_up_clicks(start, end, [campaign])["count"].to_list()
        assert [row["count"] for row in rows] == expected
