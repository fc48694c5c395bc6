"""A claim as the sink records it beside each release, so that a lost ledger's can be booked."""

import hashlib
import json
from dataclasses import asdict, replace

from privconv_plugin.accounts.claims import Claim, Scope
from privconv_plugin.accounts.units import UNIT
from privconv_plugin.privacy.accounting import Cost, affordable_mu
from privconv_plugin.privacy.budget import Budget


def public_terms(claim: Claim) -> str:
    """A scope can be very long, so only its digest is here."""
    terms = {
        "unit": claim.unit.model_dump(mode="json", exclude_none=True),
        "grid": claim.grid,
        "scope": _digest(claim.scope),
        **asdict(claim.cost),
    }
    if claim.period_end is not None:
        terms["period_end"] = claim.period_end
    return json.dumps(terms, separators=(",", ":"))


def booked(today: Claim, start: int, end: int, budget: Budget, terms: str) -> Claim:
    """The claim of a recorded release. `today` is what the config would now claim for it."""
    span = replace(today, start=start, end=end, budget_delta=budget.delta)
    try:
        stated = json.loads(terms)
        return replace(
            span,
            # An unknown scope could have held any event.
            scope=today.scope if stated["scope"] == _digest(today.scope) else {},
            unit=UNIT.validate_python(stated["unit"]),
            grid=stated["grid"],
            cost=Cost(stated["mu"], stated["delta"], stated["noise"]),
            period_end=stated.get("period_end"),
        )
    except (ValueError, KeyError, TypeError):
        # A record of format 1 has only the budget. No release within that has a larger μ.
        cost = Cost(affordable_mu(budget), noise=today.cost.noise)
        return replace(span, cost=cost, assumed=True)


def recorded_period_end(terms: str) -> int | None:
    """Until when a recorded release holds its people, if it says."""
    try:
        return int(json.loads(terms)["period_end"])
    except (ValueError, KeyError, TypeError):
        return None


def _digest(scope: Scope) -> str:
    text = json.dumps({tag: sorted(values) for tag, values in scope.items()}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
