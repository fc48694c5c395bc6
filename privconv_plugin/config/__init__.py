"""The YAML description of a stream."""
