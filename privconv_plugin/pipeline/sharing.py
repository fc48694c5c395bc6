"""Budget belongs to the data: what streams over the same events cost together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger.records import Claim
from privconv_plugin.privacy.accounting import Cost, compose
from privconv_plugin.timeline import format_time, from_nanoseconds


@dataclass(frozen=True)
class Overlap:
    """Claims that can all fall on one event or person from `start` to `end`. Ours is first."""

    start: int
    end: int
    claims: tuple[Claim, ...]

    @property
    def cost(self) -> Cost:
        return compose(claim.cost for claim in self.claims)


def _sharing_an_event(own: Claim, others: Sequence[Claim]) -> set[frozenset[int]]:
    """Each set of `others`, by position, whose scopes hold one of `own`'s possible events."""
    sets = {frozenset(range(len(others)))}
    for tag in {tag for other in others for tag in other.scope}:
        unrestricted = frozenset(n for n, other in enumerate(others) if tag not in other.scope)
        listing = defaultdict(set)
        for position, other in enumerate(others):
            for value in other.scope.get(tag, ()):
                listing[value].add(position)
        values = own.scope.get(tag, listing)
        allowed = {unrestricted, *(unrestricted.union(listing.get(value, ())) for value in values)}
        sets = {chosen & allowing for chosen in sets for allowing in allowed}
    return sets


def overlaps(own: Claim, claims: Sequence[Claim]) -> Iterator[Overlap]:
    """Every way in which other streams' claims on the same dataset add to `own`, in time order."""
    others = [claim for claim in claims if claim.stream != own.stream]
    cuts = {time for claim in others for time in (claim.start, claim.end)}
    inside = sorted(time for time in cuts if own.start < time < own.end)
    for start, end in pairwise([own.start, *inside, own.end]):
        current = [claim for claim in others if claim.start <= start < claim.end]
        # Disjoint events do not make disjoint people.
        same_people = [claim for claim in current if own.person and claim.person == own.person]
        rest = [claim for claim in current if claim not in same_people]
        for chosen in sorted(map(sorted, _sharing_an_event(own, rest))):
            yield Overlap(start, end, (own, *same_people, *(rest[n] for n in chosen)))


def admit(own: Claim, claims: Sequence[Claim]) -> None:
    """Raise unless `own` is alone on its events, or fits every cap that they are under."""
    for overlap in overlaps(own, claims):
        if len(overlap.claims) > 1:
            _check(overlap)


def _check(overlap: Overlap) -> None:
    own, *others = overlap.claims
    names = " and ".join(claim.stream for claim in others)
    span = " to ".join(format_time(from_nanoseconds(time)) for time in (overlap.start, overlap.end))
    what = "people" if own.person and all(other.person for other in others) else "events"
    shared = f"The stream {own.stream} would spend on {what} that {names} already used from {span}."
    after = format_time(from_nanoseconds(max(claim.end for claim in others)))
    apart = f"To replace a stream, stop the old one and give the new one `start: {after}`."
    if what == "events":
        apart += " To run both, give them disjoint `where` or `group_by` values."

    def unit(claim: Claim) -> tuple[object, str] | None:
        protected = claim.person or claim.trusted_bounds
        return (protected, claim.window_grid) if protected else None

    if any(unit(other) != unit(own) for other in others):
        raise RefusalError(
            f"{shared} They protect different units, or bound them in different windows, so "
            "their costs cannot be added.",
            f"Give them the same `protect` and windows, and a `budget.cap`. {apart}",
        )
    uncapped = [claim.stream for claim in overlap.claims if claim.cap is None]
    if uncapped:
        raise RefusalError(
            shared,
            f"{apart} Or share the budget: add a `budget.cap` to {' and '.join(uncapped)}, and "
            "run the older stream first so that its cap is recorded.",
        )
    for claim in overlap.claims:
        if claim.cap and not overlap.cost.fits(claim.cap):
            raise RefusalError(
                f"{shared} Together they cost ε = {overlap.cost.epsilon(claim.cap.delta):.4g}, "
                f"over the cap of {claim.stream} ({claim.cap}).",
                "Lower this stream's budget, or raise every stream's cap.",
            )
