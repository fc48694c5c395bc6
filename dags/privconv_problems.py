"""Shows broken stream files among Airflow's import errors.

Airflow stops every DAG of a file that has an error, so this cannot be part of privconv_streams.py.
"""

from privconv_plugin.airflow.folder import load_folder

load_folder().raise_problems()
