import pkgutil
import re

import pytest

from privconv_plugin.cli import commands
from privconv_plugin.cli.app import app

COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]
CHORES = [
    f"{group.name} {chore.name or chore.callback.__name__}"
    for group in app.registered_groups
    for chore in group.typer_instance.registered_commands
]


@pytest.mark.parametrize("command", ["", *COMMANDS, *CHORES])
def test_help_names_no_python_type(privconv, command):
    outcome = privconv(*command.split(), "--help")
    assert outcome.code == 0
    assert "Usage" in outcome.out
    # A choice, such as <flux|sql>, is no type.
    assert re.findall(r"<[^>|]*>|\.\.\.\}", outcome.out) == []
