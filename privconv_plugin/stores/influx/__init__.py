"""InfluxDB 1, 2 and 3 as a source and as a sink."""
