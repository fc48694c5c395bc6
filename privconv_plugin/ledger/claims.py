"""A data set's account: the streams that share it, and what they have spent."""

from collections.abc import Collection, Iterator
from dataclasses import asdict
from functools import cache
from itertools import islice
from typing import Any

from sqlalchemy import Row, Select, bindparam, delete, insert, select

from privconv_plugin.accounts.claims import Claim
from privconv_plugin.accounts.datasets import NAMED, SHORT
from privconv_plugin.accounts.statement import Spent, spending
from privconv_plugin.accounts.units import UNIT
from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger
from privconv_plugin.ledger.history import OUR_ID, ours
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget

_CLAIMS = select(schema.claims, schema.streams.c.name, schema.streams.c.cap).join(schema.streams)
_CLAIMS_OF = _CLAIMS.where(schema.streams.c.name.in_(bindparam("names"))).order_by(
    schema.claims.c.start_time, schema.streams.c.name
)
_IS_OWN = schema.claims.c.stream_id == bindparam("own")
_NEWEST = _CLAIMS.where(_IS_OWN).order_by(schema.claims.c.start_time.desc()).limit(1)
_DROP = delete(schema.claims).where(_IS_OWN, schema.claims.c.start_time == bindparam("start"))
_ADD = insert(schema.claims)
_IS_LISTED = schema.marks.c.mark.in_(bindparam("marks"))
_HELD = select(schema.marks.c.mark).where(ours(schema.marks), _IS_LISTED)
_PER_QUERY = 5_000


def _in_slices(values: Collection[str]) -> Iterator[list[str]]:
    left = iter(values)
    while part := list(islice(left, _PER_QUERY)):
        yield part


def short_marks(ledger: Ledger) -> set[str]:
    marks = schema.marks.c.mark
    with ledger.reading() as connection:
        return set(connection.scalars(select(marks).where(marks.startswith(SHORT))))


@cache
def _holders(by_name_too: bool) -> tuple[Select[Any], Select[Any]]:
    """The streams that have one of some `marks`, and those that share one with some `names`."""
    marks, streams = schema.marks, schema.streams
    holders = select(streams.c.name).distinct().select_from(marks.join(streams))
    if not by_name_too:
        holders = holders.where(~marks.c.mark.startswith(NAMED))
    theirs, named = marks.alias(), streams.alias()
    linked = holders.join(theirs, theirs.c.mark == marks.c.mark).join(
        named, named.c.id == theirs.c.stream_id
    )
    return holders.where(_IS_LISTED), linked.where(named.c.name.in_(bindparam("names")))


def sharing(
    ledger: Ledger, name: str, marks: Collection[str] = (), by_name_too: bool = True
) -> set[str]:
    """The stream `name` and all that a chain of shared marks links to it or to `marks`."""
    holders, linked = _holders(by_name_too)
    found: set[str] = set()
    with ledger.reading() as connection:
        new = {name}
        for part in _in_slices(marks):
            new.update(connection.scalars(holders, {"marks": part}))
        while new:
            found |= new
            new = set(connection.scalars(linked, {"names": list(new)})) - found
    return found


def add_marks(ledger: Ledger, name: str, marks: Collection[str]) -> None:
    """Nothing is stored for a stream that the ledger does not know."""
    with ledger.writing() as connection:
        stream_id = connection.scalar(OUR_ID, {"stream": name})
        for part in _in_slices(marks) if stream_id is not None else ():
            if new := set(part) - set(connection.scalars(_HELD, {"stream": name, "marks": part})):
                rows = [{"stream_id": stream_id, "mark": mark} for mark in sorted(new)]
                connection.execute(insert(schema.marks), rows)


def read_claims(ledger: Ledger, names: Collection[str]) -> list[Claim]:
    """The claims of these streams, oldest first."""
    with ledger.reading() as connection:
        return [_claim_in(row) for row in connection.execute(_CLAIMS_OF, {"names": list(names)})]


def read_spending(ledger: Ledger, name: str) -> tuple[Spent, ...]:
    return spending(name, read_claims(ledger, sharing(ledger, name)))


def _claim_in(row: Row[Any]) -> Claim:
    return Claim(
        stream=row.name,
        scope=row.scope,
        unit=UNIT.validate_python(row.unit),
        grid=row.window_grid,
        cost=Cost(row.mu, row.delta, row.noise),
        budget_delta=row.budget_delta,
        start=row.start_time,
        end=row.end_time,
        period_end=row.period_end,
        assumed=row.assumed,
        cap=Budget(**row.cap) if row.cap else None,
    )


def add_claim(ledger: Ledger, stream_id: int, claim: Claim) -> None:
    """Store a claim, as the continuation of the stream's last one where it is that."""
    with ledger.writing() as connection:
        row = connection.execute(_NEWEST, {"own": stream_id}).first()
        if row and (longer := _claim_in(row).continued_by(claim)):
            connection.execute(_DROP, {"own": stream_id, "start": longer.start})
            claim = longer
        values = {
            "stream_id": stream_id,
            "start_time": claim.start,
            "end_time": claim.end,
            "period_end": claim.period_end,
            "scope": {tag: sorted(values) for tag, values in claim.scope.items()},
            "unit": claim.unit.model_dump(mode="json"),
            "window_grid": claim.grid,
            "budget_delta": claim.budget_delta,
            "assumed": claim.assumed,
        }
        connection.execute(_ADD, values | asdict(claim.cost))
