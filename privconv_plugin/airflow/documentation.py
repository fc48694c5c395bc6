"""The page that Airflow shows for a stream's DAG. Nothing a user typed is read as Markdown."""

import re

from privconv_plugin.accounts.statement import describe_guarantee
from privconv_plugin.accounts.terms import Terms
from privconv_plugin.airflow.assets import location_uri
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.durations import format_duration

# An underscore within a word is not markup.
_MARKUP = re.compile(r"[\\`*\[\]<>{}|#!&~$]|(?<![^\W_])_|_(?![^\W_])")


def document_stream(config: StreamConfig) -> str:
    step, window, lateness = map(format_duration, (config.step, config.window, config.lateness))
    groups = f" for each {' and '.join(map(_code, config.tags))}" if config.tags else ""
    filters = [f"- {_code(spec.name)}: {_text(spec.describe())}" for spec in config.filters]
    return "\n\n".join(
        [
            f"## {_code(config.name)}",
            f"Publishes differentially private series from {_code(location_uri(config.source))} "
            f"to {_code(location_uri(config.sink))}: one point per {step}{groups}. "
            f"Each {window} window is released {lateness} after its end.",
            "### Filters",
            "\n".join(filters),
            "### Guarantee",
            _text(describe_guarantee(Terms.of(config), config.timeline, source=config.source)),
            "### Running it again",
            # Airflow takes a page that ends in `.md` for a file's name, so the ending is fixed.
            "Retrying, clearing, triggering and backfilling are safe: a window gets its noise "
            "once. The task's log shows the expected error of each filter.",
        ]
    )


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _code(text: str) -> str:
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence, padding = "`" * (longest + 1), " " if longest else ""
    return f"{fence}{padding}{' '.join(text.splitlines())}{padding}{fence}"
