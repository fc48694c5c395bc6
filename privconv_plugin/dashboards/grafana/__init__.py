"""A stream's Grafana dashboard. It reads only the sink."""
