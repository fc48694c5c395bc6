"""The manual agrees with the product."""

import ast
import json
import re
import shlex
from dataclasses import fields, is_dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import get_args

import pytest

from privconv_plugin.cli.app import app
from privconv_plugin.preview.findings import Findings
from privconv_plugin.timeline import to_nanoseconds

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = (ROOT / "docs/commands.md").read_text("utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    links = [
        (page, page.parent / path if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    ]
    broken = [
        (page.name, target.name, anchor)
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert links
    assert broken == []


def test_every_command_is_listed():
    listed = re.findall(r"^\| `privconv (\w+)", COMMANDS, re.M)
    assert sorted(set(listed)) == sorted(
        each.name for each in app.registered_commands + app.registered_groups
    )


def test_the_troubleshooting_page_quotes_the_products_own_words():
    texts = "\n".join(
        node.value
        for module in ROOT.glob("privconv_plugin/**/*.py")
        for node in ast.walk(ast.parse(module.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quotes = re.findall("“(.*?)”", prose(ROOT / "docs/troubleshooting.md"))
    assert quotes
    assert [part for part in "…".join(quotes).split("…") if part.strip() not in texts] == []


def field_names(value):
    """In order, with those of each list's first item after the list's own."""
    for name, inner in value.items():
        yield name
        if isinstance(inner, list) and inner and isinstance(inner[0], dict):
            yield from field_names(inner[0])


@pytest.mark.parametrize(
    "arguments",
    ["run", "republish", "check", "status", "plan --target recent=5", "audit --trials 1000"],
)
def test_the_json_fields_are_those_listed(workspace, privconv, arguments):
    command, *options = arguments.split()
    config = workspace.config_file(window="4m", end="2026-01-01T00:08:00Z")
    privconv("run", config)
    printed = json.loads(privconv(command, config, *options, "--json").out)
    (row,) = re.findall(rf"^\| `{command}` \|(.*)", COMMANDS, re.M)
    assert list(field_names(printed)) == re.findall(r"`(\w+)`", row)


def test_the_json_fields_of_a_preview_are_those_listed():
    (row,) = re.findall(r"^\| `preview` \|(.*)", COMMANDS, re.M)
    names = ["notice"]
    for field in fields(Findings):
        inner = filter(is_dataclass, get_args(field.type) or [field.type])
        names += [field.name, *(each.name for kind in inner for each in fields(kind))]
    assert names == re.findall(r"`(\w+)`", row)


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    manual = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    assert [page.name for page in PAGES if f"{page.name})" not in manual] == ["README.md"]
    shown = "".join(map(prose, PAGES))
    assert [each.name for each in ROOT.glob("docs/**/*.png") if each.name not in shown] == []


@pytest.mark.parametrize("with_people", [False, True])
def test_the_readmes_stream_and_commands_run(influx, privconv, tmp_path, monkeypatch, with_people):
    readme, start = (ROOT / "README.md").read_text("utf-8"), datetime.now(UTC) - timedelta(hours=3)
    events, private = influx.new_database(), influx.new_database()
    influx.write(events, [f"clicks,campaign=spring,user_id=7 count=5i {to_nanoseconds(start)}"])
    config, protect = blocks(readme, "yaml")
    config += protect * with_people
    for theirs, ours in {
        "http://localhost:8086": influx.url,
        "bucket: events": f"bucket: {events}",
        "bucket: dashboards": f"bucket: {private}",
        "2026-01-01T00:00:00Z": f"{start:%FT%TZ}",
    }.items():
        config = config.replace(theirs, ours)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("INFLUX_TOKEN", "any:thing")
    Path("clicks.yaml").write_text(config, "utf-8")
    for line in re.findall(r"^privconv (\w+ clicks.yaml.*)", "".join(blocks(readme, "sh")), re.M):
        outcome = privconv(*shlex.split(line, comments=True))
        assert outcome.code == 0, outcome
    assert influx.query("SELECT count(recent) FROM clicks_private", private)[0]["count"] == 2 * 120
    assert json.loads(Path("clicks.json").read_text("utf-8"))["uid"] == "privconv-ad_clicks"
