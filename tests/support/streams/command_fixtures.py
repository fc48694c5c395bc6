import sys
from typing import NamedTuple

import pytest

from privconv_plugin.cli.app import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def privconv(monkeypatch, capsys):
    """Runs the command line's real entry point in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["privconv", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run
