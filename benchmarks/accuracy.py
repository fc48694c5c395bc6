"""Mean squared error of the real pipeline, beside other libraries, the paper and the bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy

from benchmarks.bench import Bench, print_table, verdict
from benchmarks.series import load_series, publish
from privconv_plugin.arrays import Floats
from privconv_plugin.privacy.accounting import affordable_mu
from privconv_plugin.privacy.budget import Budget
from tests.support.oracles import textbook_filters as textbook

BUDGET = Budget(1, 1e-6)
PEERS = ("OpenDP", "python-dp")
_VALUES = 2_000_000
_FEWEST_COPIES = 8
# Errors are smaller while a sum fills up, and larger until a trend has settled.
_START_UP, _UNSETTLED = 4_320, 180
_SHORT_STREAM = 240
_RESPONSE_STEPS = 1440 * 128 + 1


@dataclass(frozen=True)
class Case:
    label: str
    settings: dict
    exact: Callable[[Floats], Floats]
    target: float | None = None
    """The most that the stated error may be, as a multiple of the bound."""

    def least_error(self) -> float:
        """mean(|H|)², from the textbook filter's response to one event."""
        response = self.exact(scipy.signal.unit_impulse(_RESPONSE_STEPS, 1440))
        return float(np.abs(scipy.fft.fft(response)).mean() ** 2)


def _exponential(half_life: int) -> Case:
    settings = {"type": "decayed_sum", "decay": "exponential", "half_life": f"{half_life}m"}
    exact = partial(textbook.exponential_sum, half_life=half_life)
    return Case(f"Exponential sum, half-life {half_life:,}", settings, exact, 1.01)


def _window(span: int, target: float) -> Case:
    settings = {"type": "decayed_sum", "decay": "window", "span": f"{span}m"}
    exact = partial(textbook.weighted_sum, taps=np.ones(span))
    return Case(f"Window sum, {span:,}", settings, exact, target)


CASES = {
    "recent": _exponential(60),
    "lasting": _exponential(1440),
    "hour": _window(60, 1.03),
    "day": _window(1440, 1.05),
    "trend": Case(
        "HP trend, λ = 1,600, settled",
        {"type": "hp_trend", "smoothing": 1600},
        partial(textbook.hp_trend, smoothing=1600),
        1.55,
    ),
    "faded": Case(
        "Polynomial sum, exponent 1, span 1,440",
        {"type": "decayed_sum", "decay": "polynomial", "exponent": 1, "span": "1d"},
        partial(textbook.weighted_sum, taps=1 / np.arange(1, 1441)),
    ),
}
DASHBOARD = ("recent", "hour", "day", "trend")
SWING = {"type": "volatility", "span": "1h", "factor": 0.94}
TOTAL = {"type": "running_sum", "reset": "1d"}


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}"


def _measured(errors: Floats) -> str:
    """The mean square, with its standard error over the rows, which are independent."""
    by_row = np.mean(errors**2, axis=1)
    return f"{_figure(by_row.mean())} ± {scipy.stats.sem(by_row) / by_row.mean():.1%}"


class Trial:
    """Many copies of one series, each with noise of its own from privconv and from each peer."""

    def __init__(self, bench: Bench, series: Floats, values: int) -> None:
        copies = max(_FEWEST_COPIES, bench.scaled(values) // len(series))
        self.bench, self.series = bench, series
        self.counts = np.tile(series, (copies, 1))
        self.noisy = [bench.peer_noise(library, self.counts)[0] for library in PEERS]
        self.steady = slice(min(_START_UP, len(series) // 2), -_UNSETTLED)

    def compare(
        self, settings: dict, exact: Callable[[Floats], Floats], steps: slice
    ) -> tuple[Floats, float, list[str]]:
        """A lone filter's errors and stated variance, and the peers' mean squared errors."""
        fields, truth = publish(self.bench, self.counts, {"x": settings}), exact(self.series)
        peers = [_measured((exact(noisy) - truth)[:, steps]) for noisy in self.noisy]
        return (fields["x"] - truth)[:, steps], np.mean(fields["x_stderr"][:, steps] ** 2), peers


def _lone_filters(trial: Trial) -> dict[str, float]:
    rows, stated = [], {}
    for name, case in CASES.items():
        errors, stated[name], peers = trial.compare(case.settings, case.exact, trial.steady)
        least = case.least_error()
        bound = least / affordable_mu(BUDGET) ** 2
        paper = least * 4 * math.log(1 / BUDGET.delta) / BUDGET.epsilon**2
        ratio = stated[name] / bound
        target = verdict(f"{case.target}", ratio <= case.target) if case.target else ""
        ours = [_measured(errors), _figure(stated[name])]
        rows.append(
            [case.label, *ours, *peers, _figure(paper), _figure(bound), f"{ratio:.3f}", target]
        )
    header = ["Lone filter", "privconv", "Stated", *PEERS, "Paper", "Bound", "Stated ÷ bound"]
    print_table("Mean squared error", [*header, "Target"], rows)
    return stated


def _unsteady_outputs(trial: Trial) -> None:
    # A stream has one newest point, so the copies are cut into many short streams.
    def cut(values: Floats) -> Floats:
        whole = values.shape[1] // _SHORT_STREAM * _SHORT_STREAM
        return values[:, :whole].reshape(-1, _SHORT_STREAM)

    trend, counts = CASES["trend"], cut(trial.counts)
    weights = trend.exact(np.eye(_SHORT_STREAM))[:, -1:]
    fields = publish(trial.bench, counts, {"x": trend.settings})
    stated = np.mean(fields["x_stderr"][:, -1] ** 2)
    white = np.sum(weights**2) / affordable_mu(BUDGET) ** 2
    newest = [
        "HP trend, newest point",
        _measured(fields["x"][:, -1:] - counts @ weights),
        _figure(stated),
        *(_measured((cut(noisy) - counts) @ weights) for noisy in trial.noisy),
        verdict(f"white noise, {_figure(white)}", stated <= white),
    ]
    days = slice(len(trial.series) // 1440 * 1440)
    errors, stated, peers = trial.compare(TOTAL, partial(textbook.running_sum, reset=1440), days)
    goal = 10.4 / affordable_mu(BUDGET) ** 2
    target = verdict(f"10.4 σ², {_figure(goal)}", stated <= goal)
    total = ["Running sum, reset 1,440", _measured(errors), _figure(stated), *peers, target]
    header = ["Lone filter", "privconv", "Stated", *PEERS, "Target"]
    print_table("Outputs that the paper's formula does not cover", header, [newest, total])


def _dashboard(trial: Trial, alone: dict[str, float]) -> None:
    fields = publish(trial.bench, trial.counts, {name: CASES[name].settings for name in DASHBOARD})
    rows = []
    for name in DASHBOARD:
        errors = (fields[name] - CASES[name].exact(trial.series))[:, trial.steady]
        stated = np.mean(fields[f"{name}_stderr"][:, trial.steady] ** 2)
        # Each of four releases gets a quarter of μ², and the variance goes as 1/μ².
        split = len(DASHBOARD) * alone[name]
        figures = [_measured(errors), _figure(stated), _figure(split), f"{split / stated:.1f}"]
        rows.append([CASES[name].label, *figures])
    header = ["Filter", "One release", "Stated", "Even split", "Split ÷ stated"]
    print_table("Four filters on one budget", header, rows)


def _volatility(trials: dict[str, Trial]) -> None:
    rows, exact = [], partial(textbook.volatility, span=60, factor=0.94)
    for label, trial in trials.items():
        errors, stated, peers = trial.compare(SWING, exact, slice(59, None))
        level = _figure(np.nanmean(exact(trial.series)))
        rows.append(
            [label, level, _measured(errors), _figure(stated), f"{errors.mean():+.3f}", *peers]
        )
    header = ["Counts", "True mean", "privconv", "Stated", "Bias", *PEERS]
    print_table("Volatility over 60 steps, factor 0.94: total error", header, rows)


def run(bench: Bench) -> None:
    for csv in bench.files or [None]:
        _measure(bench, csv)


def _measure(bench: Bench, csv: Path | None) -> None:
    trial = Trial(bench, load_series(csv)[0], _VALUES)
    name = csv.name if csv else "Generated clicks"
    copies, steps = trial.counts.shape
    print(f"\n{name}: {copies:,} copies of {steps:,} steps, at {BUDGET}")
    alone = _lone_filters(trial)
    _unsteady_outputs(trial)
    _dashboard(trial, alone)
    trials = {name: trial}
    for rate in () if csv else (2, 20, 200):
        series = np.random.default_rng(rate).poisson(rate, 5_760).astype(np.float64)
        trials[f"Poisson, mean {rate}"] = Trial(bench, series, _VALUES // 8)
    _volatility(trials)
