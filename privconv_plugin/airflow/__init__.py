"""The Airflow plugin: the only package that imports Airflow."""
