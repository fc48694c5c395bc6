"""The stack's DAGs. Its events are made up, so nobody has to unpause them."""

from privconv_plugin.airflow import stream_dags

globals().update(stream_dags(is_paused_upon_creation=False))
