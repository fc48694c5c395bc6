import pytest

from privconv_plugin.config.loader import load_config
from privconv_plugin.errors import InputError

STREAM = """\
name: clicks
start: 2026-01-01T00:00:00Z
step: 1m
window: 1h
budget:
  epsilon: 1.0
  delta: 1.0e-6
source:
  url: http://influx.invalid:8086
  bucket: events
  measurement: clicks
  field: count
  group_by:
    campaign: [spring, Zürich]
sink:
  path: private.csv
filters:
  - {name: average, type: moving_average, span: 1h}
"""


def edited(old, new):
    assert STREAM.count(old) == 1
    return STREAM.replace(old, new)


def load_text(folder, content=STREAM):
    path = folder / "stream.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(path)


def faults_in(folder, content):
    """The lines of the error, each without the file's name, which each must begin with."""
    with pytest.raises(InputError) as caught:
        load_text(folder, content)
    prefix = f"{folder / 'stream.yaml'}:"
    assert str(caught.value).startswith(prefix)
    return [line.removeprefix(prefix) for line in str(caught.value).splitlines()]
