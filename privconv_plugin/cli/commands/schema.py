"""`privconv schema`."""

import json

import typer


def command() -> None:
    """Print the JSON Schema of a stream's YAML file, for editors and linters."""
    from privconv_plugin.config.schema import config_schema

    typer.echo(json.dumps(config_schema(), indent=2))
