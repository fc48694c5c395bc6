"""Grafana JSON and the HTML report, from released data only."""
