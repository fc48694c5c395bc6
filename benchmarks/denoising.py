"""The error and the band of `denoise: true`, beside clamping at zero and beside white noise."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cache

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.accuracy import BUDGET, CASES
from benchmarks.bench import Bench, print_table, verdict
from benchmarks.series import MINUTE, WINDOW_STEPS, load_series, publish
from privconv_plugin.arrays import Floats
from privconv_plugin.durations import format_duration
from privconv_plugin.filters.channel import COUNTS
from privconv_plugin.privacy.accounting import affordable_mu
from privconv_plugin.timeline import DAY
from tests.support.oracles.array_streams import minutes, stream_design

_CASE = CASES["recent"]
_DAYS, _LEARNING_DAYS, _FIRST_DAYS = 12, 8, 2
_COPIES, _COPIES_OF_NEWS = 12, 48
_NO_HARM = 1.05
_BURST_STDERRS = 6
# Beside this filter, the others have no say in the shape of the noise.
_WHITENING = {"type": "counts", "weight": 1e6}


@cache
def _bound() -> float:
    return _CASE.least_error() / affordable_mu(BUDGET) ** 2


def _daily_rhythm(steps: int) -> Floats:
    angle = 2 * np.pi * (np.arange(steps) / 1440 - 0.6)
    return 1 + 0.75 * np.cos(angle) + 0.15 * np.cos(2 * angle + 1)


def made_up_series(copies: int) -> dict[str, tuple[Floats, float]]:
    """Counts by the minute, a row for each copy, and the most error that each kind may have."""
    random, shape = np.random.default_rng(0), (copies, _DAYS * 1440)
    rhythm = _daily_rhythm(shape[1])
    hours = np.arange(shape[1]) / 60
    office = (hours % 24 >= 9) & (hours % 24 < 17) & (hours // 24 % 7 < 5)

    def fading(values: Floats, steps: float) -> Floats:
        return scipy.signal.lfilter([1], [1, -np.exp(-1 / steps)], values)

    def rare(per_day: float, size: float) -> Floats:
        return (random.random(shape) < per_day / 1440) * size * (1 + random.pareto(1.5, shape))

    def levels(choices: list[float], per_day: float) -> Floats:
        return random.choice(choices, 9_999)[(rare(per_day, 1) > 0).cumsum().reshape(shape) % 9_999]

    wandering = np.exp(fading(random.normal(0, 0.7 * (2 / 90) ** 0.5, shape), 90))
    rates = {
        "Sparse, 0.1 a minute": (0.1 * rhythm, 0.25),
        "Sparse, 0.3 a minute": (0.3 * rhythm, 0.25),
        "Sparse, 1 a minute": (rhythm, 0.25),
        "Sparse, 0.1 by night to 1 by day": (np.interp(rhythm, (rhythm.min(), 2), (0.1, 1)), 0.25),
        "Office hours, 0.5 a minute": (0.02 + 2 * office, 0.25),
        "Nearly all zeros": (0.002, 0.25),
        "Wandering, 1 a minute": (0.8 * rhythm * wandering, _NO_HARM),
        "Dense, 10 a minute": (10 * rhythm, _NO_HARM),
        "Dense, 1,000 a minute": (1_000 * rhythm, _NO_HARM),
        "Bursty: spikes": (0.3 * rhythm + rare(6, 8), _NO_HARM),
        "Bursty: surges": (0.3 * rhythm + fading(rare(3, 1.5), 20), _NO_HARM),
        "Shifting": (levels([0, 0.2, 1, 5, 30], 3), _NO_HARM),
    }
    return {
        name: (random.poisson(rate, shape).astype(np.float64), target)
        for name, (rate, target) in rates.items()
    }


def _published(bench: Bench, counts: Floats, step: timedelta, white: bool = False) -> Floats:
    """The plain value, its standard error, the denoised value and its standard error."""
    settings = _CASE.settings | {"half_life": format_duration(60 * step), "weight": 1e-6}
    filters = {"plain": settings, "denoised": settings | {"denoise": True}}
    fields = publish(bench, counts, filters | ({"each": _WHITENING} if white else {}), step)
    return np.array([fields[name + part] for name in filters for part in ("", "_stderr")])


@dataclass(frozen=True)
class _Trial:
    truth: Floats
    shaped: Floats
    white: Floats
    step: timedelta

    def row(self, name: str, own: slice, target: float, bound: float) -> list[str]:
        """Each error is taken over the plain value's on the same noise, so that chance cancels."""
        truth, (plain, stated, denoised, stderr) = self.truth[own], self.shaped[:, own]
        learnt = slice(min(_LEARNING_DAYS * DAY // self.step, truth.shape[1] * 2 // 3), None)
        first = slice(max(_FIRST_DAYS * DAY // self.step, 60))

        def error(values: Floats, steps: slice) -> float:
            return float(np.mean((values - truth)[:, steps] ** 2))

        errors = [
            error(values, steps) / error(plain, steps) * np.mean(stated[:, steps] ** 2) / bound
            for values, steps in ((denoised, learnt), (denoised, first), (plain.clip(0), learnt))
        ]
        errors.append(error(self.white[2, own], learnt) / bound)
        held, truth = (abs(denoised - truth) <= 1.96 * stderr)[:, learnt], truth[:, learnt]
        overall, busiest = held.mean(), held[truth >= np.quantile(truth, 0.95)].mean()
        most = 1 if np.median(truth) < 1 else 0.98
        return [
            name,
            *(f"{error:#.3g}" for error in errors),
            f"{overall:.1%}",
            f"{busiest:.1%}",
            verdict(f"{target}", errors[0] <= target and errors[1] <= _NO_HARM),
            verdict("Band", 0.92 <= overall <= most and busiest >= 0.85),
        ]


def _rows(
    bench: Bench, series: dict[str, tuple[Floats, float]], step: timedelta
) -> list[list[str]]:
    counts = np.vstack([own for own, _ in series.values()])
    published = (_published(bench, counts, step, white) for white in (False, True))
    trial, copies = _Trial(_CASE.exact(counts), *published, step), len(counts) // len(series)
    return [
        trial.row(name, slice(number * copies, (number + 1) * copies), target, _bound())
        for number, (name, (_, target)) in enumerate(series.items())
    ]


def _news(bench: Bench) -> None:
    """Each copy has its news at another minute of a window, once it has a pattern to expect."""
    random, copies = np.random.default_rng(0), bench.scaled(_COPIES_OF_NEWS)
    rhythm, rows = _daily_rhythm(4 * 1440), np.arange(copies)
    at = 3 * 1440 + 720 + rows * 60 // copies
    stderr = _bound() ** 0.5
    size, since = round(_BURST_STDERRS * stderr), np.arange(len(rhythm)) - at[:, None]
    bursts = {
        rate: random.poisson(rate * rhythm, since.shape) + size * (since == 0) for rate in (0.1, 3)
    }
    silences = {rate: random.poisson(rate * rhythm * (since < 0)) for rate in (1, 20)}
    counts = np.vstack([*bursts.values(), *silences.values()]).astype(np.float64)
    errors = _published(bench, counts, MINUTE)[2] - _CASE.exact(counts)
    by_kind, table = iter(errors.reshape(-1, *since.shape)), []
    for rate, own in zip(bursts, by_kind, strict=False):
        shown = 1 + own[rows, at].mean() / size
        label = f"A burst of {size} on {rate} a minute: the share shown at its step"
        table.append([label, f"{shown:.0%}", verdict("80%", shown >= 0.8)])
    for rate, own in zip(silences, by_kind, strict=True):
        lag = own[rows[:, None], at[:, None] + np.arange(600)].mean(axis=0).max() / stderr
        label = f"Silence after {rate} a minute: the largest bias, in plain standard errors"
        table.append([label, f"{lag:.2f}", ""])
    print_table(f"News, on average over {copies} copies", ["", "Result", "Target"], table)


def _limits() -> None:
    """The error of the best linear estimate for someone who is told the true rate of each step."""
    noise, steps = stream_design([_CASE.settings], minutes(WINDOW_STEPS))[COUNTS], 720
    taps = noise.taps * noise.scale
    lags = np.pad(scipy.signal.correlate(taps, taps)[len(taps) - 1 :], (0, steps))[:steps]
    weights, rows = _CASE.exact(np.eye(steps))[:, -WINDOW_STEPS:], []
    for mean in (0.1, 0.3, 1):
        errors = []
        for rate in sliding_window_view(mean * _daily_rhythm(1440 + steps), steps)[:1440:120]:
            shared = rate[:, None] * weights
            explained = np.linalg.solve(scipy.linalg.toeplitz(lags) + np.diag(rate), shared)
            errors.append(np.sum(shared * (weights - explained)) / WINDOW_STEPS)
        rows.append([f"Sparse, {mean} a minute", f"{np.mean(errors) / _bound():#.3g}"])
    print_table("The best linear estimate, given the true rate", ["Series", "Error"], rows)


def run(bench: Bench) -> None:
    copies, rows = bench.scaled(_COPIES), []
    for csv in bench.files:
        counts, step = load_series(csv)
        rows += _rows(bench, {csv.stem: (np.tile(counts, (copies, 1)), _NO_HARM)}, step)
    header = ["Series", "Denoised", "First two days", "Clamped", "White noise, denoised"]
    print_table(
        f"Mean squared error over the unbiased bound, after {_LEARNING_DAYS} days, at {BUDGET}",
        [*header, "In the band", "Busiest twentieth", "Target", ""],
        rows or _rows(bench, made_up_series(copies), MINUTE),
    )
    if not bench.files:
        _limits()
        _news(bench)
