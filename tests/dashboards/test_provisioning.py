from pathlib import Path

import yaml

from privconv_plugin.config.loader import find_configs, load_config
from privconv_plugin.dashboards.grafana.dashboard import dashboard_json

ROOT = Path(__file__).parents[2]
GRAFANA = ROOT / "docker/grafana"


def streams_with_a_database_sink():
    streams = {path: load_config(path) for path in find_configs(ROOT / "configs")}
    return {path: config for path, config in streams.items() if config.sink.path is None}


def test_the_provisioned_dashboards_are_those_of_the_example_configs():
    streams = streams_with_a_database_sink()
    provisioned = {path.stem: path.read_text("utf-8") for path in GRAFANA.glob("dashboards/*")}
    stale = [
        f"privconv dashboard configs/{path.name} --language flux "
        f"--output docker/grafana/dashboards/{path.stem}.json"
        for path, config in streams.items()
        if provisioned.get(path.stem) != dashboard_json(config, "flux")
    ]
    assert not stale, "Run:\n" + "\n".join(stale)
    assert provisioned.keys() == {path.stem for path in streams} != set()


def test_the_data_source_speaks_the_dashboards_language_and_holds_no_token():
    settings = yaml.safe_load((GRAFANA / "provisioning/datasources/influxdb.yaml").read_text())
    (source,) = settings["datasources"]
    assert source["jsonData"]["version"] == "Flux"
    assert source["secureJsonData"] == {"token": "$GRAFANA_INFLUX_TOKEN"}
    buckets = {config.sink.bucket for config in streams_with_a_database_sink().values()}
    assert buckets == {source["jsonData"]["defaultBucket"]}


def test_grafana_looks_for_dashboards_where_compose_mounts_them():
    settings = yaml.safe_load((GRAFANA / "provisioning/dashboards/privconv.yaml").read_text())
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    mount = f"./grafana/dashboards:{settings['providers'][0]['options']['path']}:ro"
    assert mount in compose["services"]["grafana"]["volumes"]
