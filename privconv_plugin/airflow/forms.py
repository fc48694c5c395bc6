"""Airflow wants a hook for each connection type, and 3.1 takes the type's form from it."""

from typing import Any

from airflow.sdk import BaseHook

from privconv_plugin.airflow.provider import FORMS, INFLUXDB_TYPE, LEDGER_TYPE, NAMES, ORGANISATION


class InfluxForm(BaseHook):
    conn_type = INFLUXDB_TYPE
    conn_name_attr = "connection"
    hook_name = NAMES[INFLUXDB_TYPE]

    @classmethod
    def get_connection_form_widgets(cls) -> dict[str, Any]:
        # Airflow's API server stands in for this package where it is not installed.
        from wtforms import StringField  # type: ignore[import-not-found,import-untyped,unused-ignore]

        return {"org": StringField(ORGANISATION)}

    @classmethod
    def get_ui_field_behaviour(cls) -> dict[str, Any]:
        return {"hidden_fields": [], **FORMS[INFLUXDB_TYPE]}


class LedgerForm(BaseHook):
    conn_type = LEDGER_TYPE
    conn_name_attr = "ledger_url"
    hook_name = NAMES[LEDGER_TYPE]

    @classmethod
    def get_ui_field_behaviour(cls) -> dict[str, Any]:
        return {"hidden_fields": [], **FORMS[LEDGER_TYPE]}
