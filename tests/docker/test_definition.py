"""The Dockerfile and the compose file, as far as they can be checked without an engine."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.availability import missing

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
COMPOSE = (DOCKER / "compose.yaml").read_text()
DOCKERFILE = (DOCKER / "Dockerfile").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]


@pytest.mark.parametrize(
    "command",
    [
        ["hadolint", "Dockerfile"],
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yaml"],
    ],
    ids=lambda command: command[0],
)
def test_lint(command):
    program = Path(sys.executable).with_name(command[0])
    if not program.exists():
        missing(f"{program.name} is not installed")
    result = subprocess.run([program, *command[1:]], cwd=DOCKER, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_images_are_pinned_and_airflow_is_the_tested_version():
    (base,) = re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    for image in [base, *(s["image"] for s in SERVICES.values() if "image" in s)]:
        assert re.search(r":(slim-)?\d+\.\d+", image)
    pins = (ROOT / "constraints.txt").read_text()
    (version,) = re.findall(r"^apache-airflow==(\S+)", pins, re.MULTILINE)
    assert f"-{version}-" in base


def test_ports_are_on_localhost():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert sorted(ports) == [f"127.0.0.1:{port}:{port}" for port in (3000, 8080, 8086)]


def test_no_secret_is_written_down_or_has_a_default():
    settings = {k: v for s in SERVICES.values() for k, v in s.get("environment", {}).items()}
    secret = [v for k, v in settings.items() if re.search("(PASSWORD|TOKEN|SECRET|KEY)$", k)]
    secret += re.findall(r"://\w*:([^@\n]+)@", COMPOSE)
    assert len(secret) >= 14
    assert [value for value in secret if not re.fullmatch(r"\$\{\w+:\?[^}]+\}", value)] == []
    assert "/docker/.env" in (ROOT / ".gitignore").read_text().split()


@pytest.mark.parametrize(
    ("secret", "holders"),
    [
        ("INFLUX_ADMIN_TOKEN", {"influxdb", "setup"}),
        ("LEDGER_DB_PASSWORD", {"postgres", "scheduler", "worker"}),
        ("setup-state", {"setup"}),
        ("grafana-token", {"setup", "grafana"}),
        ("generator-token", {"setup", "generator"}),
    ],
)
def test_each_secret_reaches_only_the_services_that_need_it(secret, holders):
    assert {name for name, service in SERVICES.items() if secret in str(service)} == holders


def test_every_lasting_service_restarts_and_reports_its_health():
    lasting = {name: service for name, service in SERVICES.items() if name != "setup"}
    assert {service["restart"] for service in lasting.values()} == {"unless-stopped"}
    assert [name for name, service in lasting.items() if "healthcheck" not in service] == []
    assert SERVICES["setup"]["restart"] == "no"


def test_the_ledger_outlives_every_container(privconv, workspace, monkeypatch):
    for name in ("scheduler", "worker"):
        assert SERVICES[name]["environment"]["PRIVCONV_LEDGER"].endswith("@postgres:5432/ledger")
    assert "postgres-data:/var/lib/postgresql/data" in SERVICES["postgres"]["volumes"]

    (default,) = re.findall(r"^ENV PRIVCONV_LEDGER=(\S+)", DOCKERFILE, re.MULTILINE)
    monkeypatch.setenv("PRIVCONV_LEDGER", default)
    monkeypatch.setattr("privconv_plugin.airflow.lookup._fetch_in_child", lambda _: None)
    outcome = privconv("run", workspace.config_file())
    assert (outcome.code, "no connection 'privconv_ledger'" in outcome.err) == (2, True)


def test_usage_reporting_is_off():
    assert SERVICES["influxdb"]["environment"]["INFLUXD_REPORTING_DISABLED"] == "true"
    assert SERVICES["grafana"]["environment"]["GF_ANALYTICS_REPORTING_ENABLED"] == "false"


def test_whatever_is_copied_mounted_or_run_exists():
    allowed = [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"]
    for arguments in re.findall(r"^COPY \S+ (.+) \S+$", DOCKERFILE, re.MULTILINE):
        for source in arguments.split():
            assert (ROOT / source).exists()
            assert any(pattern.startswith(source) for pattern in allowed)
    volumes = yaml.safe_load(COMPOSE)["volumes"]
    for service in SERVICES.values():
        for source in (mount.split(":")[0] for mount in service.get("volumes", [])):
            assert (DOCKER / source).exists() if source.startswith(".") else source in volumes
        assert set(service.get("depends_on", {})) <= set(SERVICES)
    scripts = set(re.findall(r"scripts/([\w.]+)", COMPOSE))
    assert scripts == {path.name for path in (DOCKER / "scripts").glob("*.*")}
