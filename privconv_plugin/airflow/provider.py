"""What Airflow loads through the `apache_airflow_provider` entry point."""

from typing import Any

# Types of our own, so that the forms of the InfluxDB and PostgreSQL providers are left alone.
INFLUXDB_TYPE = "privconv_influxdb"
LEDGER_TYPE = "privconv_ledger"

NAMES = {INFLUXDB_TYPE: "InfluxDB (privconv)", LEDGER_TYPE: "PostgreSQL ledger (privconv)"}
FORMS = {
    INFLUXDB_TYPE: {
        "relabeling": {
            "schema": "http or https",
            "login": "User (InfluxDB 1.x only)",
            "password": "Token, or the user's password",
        },
        "placeholders": {"host": "influx.internal", "schema": "https"},
    },
    LEDGER_TYPE: {
        "relabeling": {"schema": "Database"},
        "placeholders": {"host": "postgres.internal", "port": "5432"},
    },
}
ORGANISATION = "Organisation (InfluxDB 2.x only)"


def get_provider_info() -> dict[str, Any]:
    organisation = {"org": {"label": ORGANISATION, "schema": {"type": ["string", "null"]}}}
    return {
        "package-name": "privconv",
        "name": "privconv",
        "description": "Differentially private series from event counts.",
        "connection-types": [
            _connection_type(INFLUXDB_TYPE, "InfluxForm") | {"conn-fields": organisation},
            _connection_type(LEDGER_TYPE, "LedgerForm"),
        ],
    }


def _connection_type(kind: str, hook: str) -> dict[str, Any]:
    return {
        "connection-type": kind,
        "hook-class-name": f"privconv_plugin.airflow.forms.{hook}",
        "hook-name": NAMES[kind],
        "ui-field-behaviour": FORMS[kind],
    }
