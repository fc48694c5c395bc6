"""The demo, in a folder of its own. It deletes nothing, so a second run finds its releases made."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from privconv_plugin.config.loader import load_config
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.report.overview import read_overview
from privconv_plugin.dashboards.report.page import render_page
from privconv_plugin.dashboards.saving import save
from privconv_plugin.demo.clicks import made_up_clicks
from privconv_plugin.demo.comparison import FRAMING, Score, compare
from privconv_plugin.errors import InputError
from privconv_plugin.ledger.location import sqlite_url
from privconv_plugin.pipeline.run import run_stream

_CONFIG, _LEDGER, _PAGE = "ad_clicks.yaml", "ledger.sqlite", "report.html"
_OUTPUTS = (_LEDGER, _PAGE, "clicks.csv", "private.csv", "private_releases.csv")
_ELSEWHERE = "Name a new folder with --folder."


@dataclass(frozen=True)
class Demo:
    config: StreamConfig
    config_path: Path
    ledger_url: str
    released: int
    """How many windows this run released."""
    scores: dict[str, Score]
    page: Path


def run_demo(folder: Path) -> Demo:
    folder = folder.resolve()
    try:
        config = _prepare(folder)
    except OSError as error:
        raise InputError(f"The demo cannot use {folder}: {error.strerror}.", _ELSEWHERE) from None
    ledger_url = sqlite_url(folder / _LEDGER)
    result = run_stream(config, ledger_url=ledger_url)
    overview = read_overview(config, ledger_url)
    comparisons, scores = compare(config, overview)
    save(render_page(config, overview, comparisons, FRAMING), folder / _PAGE, ".html")
    return Demo(config, folder / _CONFIG, ledger_url, result.released, scores, folder / _PAGE)


def _prepare(folder: Path) -> StreamConfig:
    """The demo's config, unchanged, is the sign that the other files there are the demo's too."""
    if not (folder / _CONFIG).exists():
        for name in _OUTPUTS:
            if (folder / name).exists():
                raise InputError(
                    f"{folder / name} is not the demo's, and is in its way.", _ELSEWHERE
                )
    folder.mkdir(parents=True, exist_ok=True)
    _provide(folder / _CONFIG, files(__package__).joinpath(_CONFIG).read_bytes())
    config = load_config(folder / _CONFIG)
    assert config.end is not None
    assert config.source.path is not None
    clicks = made_up_clicks(config.start, config.end)
    _provide(config.source.path, clicks.write_csv(datetime_format="%FT%TZ").encode())
    return config


def _provide(path: Path, content: bytes) -> None:
    if not path.exists():
        path.write_bytes(content)
    elif path.read_bytes() != content:
        raise InputError(f"{path} is not as the demo writes it, so it is left alone.", _ELSEWHERE)
