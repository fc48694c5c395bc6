"""What Airflow loads through the `airflow.plugins` entry point."""

from airflow.plugins_manager import AirflowPlugin

from privconv_plugin.airflow.timetable import WindowTimetable


class PrivconvPlugin(AirflowPlugin):
    name = "privconv"
    timetables = [WindowTimetable]  # noqa: RUF012
