"""The true series and the white-noise alternative, which only made-up clicks can show."""

from dataclasses import dataclass

import numpy as np

from privconv_plugin.accounts.terms import Terms
from privconv_plugin.arrays import Floats
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.report.comparison import Comparison, Framing, root_mean_square
from privconv_plugin.dashboards.report.overview import Lines, Overview
from privconv_plugin.demo.clicks import made_up_clicks
from privconv_plugin.filters.exact import exact_values

FRAMING = Framing(
    notes=[
        "These clicks are made up, so the page can also draw the true series and the usual "
        "method: white noise on each count. A real report shows neither."
    ],
    rival="with white noise, at the same privacy",
)


@dataclass(frozen=True)
class Score:
    """One filter's root mean squared errors, over every group and step."""

    stated: float
    measured: float
    white: float


def compare(
    config: StreamConfig, overview: Overview
) -> tuple[dict[str, Comparison], dict[str, Score]]:
    """The clicks are made up again here: the demo reads no source into a page."""
    timeline, campaigns = config.timeline, [campaign for (campaign,) in overview.groups]
    clicks = made_up_clicks(config.start, timeline.window_start(overview.windows.stop), campaigns)
    counts = clicks["count"].to_numpy().reshape(-1, len(campaigns)).T.astype(np.float64)
    scale = 1 / Terms.of(config).costs.total.mu
    white_counts = counts + np.random.default_rng().normal(0, scale, counts.shape)
    comparisons, scores = {}, {}
    steps = range(counts.shape[1])
    for name, statistic in config.statistics.items():
        truth, white = (exact_values(statistic, steps, each) for each in (counts, white_counts))
        score = scores[name] = _score(overview.lines[name], truth, white)
        verdict = f"white noise has {score.white / score.measured:.1f}× the error"
        comparisons[name] = Comparison(truth, white, [verdict] * len(campaigns))
    return comparisons, scores


def _score(lines: Lines, truth: Floats, white: Floats) -> Score:
    errors = (lines.stderr, lines.values - truth, white - truth)
    return Score(*(float(root_mean_square(error)) for error in errors))
