"""One Airflow DAG, `privconv_<name>`, for each YAML file in PRIVCONV_CONFIG_DIR.

Arguments to `load_folder` go to every DAG, as in `load_folder(default_args={"queue": "private"})`.
"""

from privconv_plugin.airflow.folder import load_folder

globals().update(load_folder().dags)
