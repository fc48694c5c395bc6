"""A stream's guarantee in plain words. It needs no noise design, so DAG parsing can use it."""

import math

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.durations import format_duration


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)


def describe_unit(config: StreamConfig) -> str:
    """What one window's budget protects."""
    if config.protect.person:
        return "one person's events"
    return (
        f"up to {_count(config.protect.events, 'event')}" if config.protect.events else "one event"
    )


def describe_guarantee(config: StreamConfig) -> str:
    budget, protect, bound = config.budget.as_budget(), config.protect, config.contribution
    odds = f"{math.exp(budget.epsilon):.3g}" if budget.epsilon < 700 else "any number of"
    sentences = [
        f"Adding or removing {describe_unit(config)} in any {format_duration(config.window)} "
        f"window makes any outcome, of all that this stream ever publishes, at most {odds} times "
        f"more or less likely, give or take a chance of {budget.delta:g} ({budget}).",
        "This does not wear out with time.",
    ]
    limits = _count(bound.events, "event") + " per window"
    if bound.per_group < bound.events:
        limits += f", {bound.per_group:,} per group"
    if bound.per_step < bound.per_group:
        limits += f", {bound.per_step:,} per step of a group"
    if protect.person:
        sentences.append(
            f"A person is a value of {protect.person}. The bound of {limits} is enforced: extra "
            "events, and events with no person, are left out."
        )
    elif protect.events:
        sentences.append(f"The bound of {limits} is trusted, not enforced: keep it upstream.")
    else:
        sentences.append("A person with many events is protected less: `protect` bounds that.")
    if config.source.clip:
        low, high = config.source.clip
        sentences.append(f"Each amount is clipped to the range {low:g} to {high:g}.")
    if config.source.discovers:
        sentences.append(f"Finding groups takes {config.discovery.share:.0%} of the budget.")
    return " ".join(sentences)
