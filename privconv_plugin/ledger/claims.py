"""A data set's account: the streams that share it, and what they have spent."""

from collections.abc import Collection, Iterator
from itertools import islice

from pydantic import TypeAdapter
from sqlalchemy import insert, select, update

from privconv_plugin.accounts.claims import Claim
from privconv_plugin.accounts.datasets import NAMED, SHORT
from privconv_plugin.accounts.units import AnyUnit
from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget

_UNIT: TypeAdapter[AnyUnit] = TypeAdapter(AnyUnit)
_PER_QUERY = 5_000


def _in_slices(values: Collection[str]) -> Iterator[list[str]]:
    left = iter(values)
    while part := list(islice(left, _PER_QUERY)):
        yield part


def short_marks(ledger: Ledger) -> set[str]:
    marks = schema.marks.c.mark
    with ledger.reading() as connection:
        return set(connection.scalars(select(marks).where(marks.startswith(SHORT))))


def sharing(
    ledger: Ledger, name: str, marks: Collection[str] = (), by_name_too: bool = True
) -> set[str]:
    """The stream `name` and all that a chain of shared marks links to it or to `marks`."""
    ours, theirs = schema.marks.alias(), schema.marks
    one, other = schema.streams.alias(), schema.streams
    holders = select(other.c.name).distinct().select_from(theirs.join(other))
    if not by_name_too:
        holders = holders.where(~theirs.c.mark.startswith(NAMED))
    linked = holders.join(ours, ours.c.mark == theirs.c.mark).join(
        one, one.c.id == ours.c.stream_id
    )
    found: set[str] = set()
    with ledger.reading() as connection:
        new = {name}
        for part in _in_slices(marks):
            new.update(connection.scalars(holders.where(theirs.c.mark.in_(part))))
        while new:
            found |= new
            new = set(connection.scalars(linked.where(one.c.name.in_(new)))) - found
    return found


def add_marks(ledger: Ledger, name: str, marks: Collection[str]) -> None:
    """Nothing is stored for a stream that the ledger does not know."""
    table, streams = schema.marks, schema.streams
    with ledger.writing() as connection:
        stream_id = connection.scalar(select(streams.c.id).where(streams.c.name == name))
        held = select(table.c.mark).where(table.c.stream_id == stream_id)
        for part in _in_slices(marks) if stream_id is not None else ():
            if new := set(part) - set(connection.scalars(held.where(table.c.mark.in_(part)))):
                rows = [{"stream_id": stream_id, "mark": mark} for mark in sorted(new)]
                connection.execute(insert(table), rows)


def read_claims(ledger: Ledger, names: Collection[str]) -> list[Claim]:
    """The claims of these streams, oldest first."""
    claims, streams = schema.claims, schema.streams
    query = select(claims, streams.c.name, streams.c.cap).join(streams)
    query = query.where(streams.c.name.in_(names)).order_by(claims.c.start_time, streams.c.name)
    with ledger.reading() as connection:
        return [
            Claim(
                stream=row.name,
                scope=row.scope,
                unit=_UNIT.validate_python(row.unit),
                window_grid=row.window_grid,
                cost=Cost(row.mu, row.delta, row.noise),
                budget_delta=row.budget_delta,
                start=row.start_time,
                end=row.end_time,
                assumed=row.assumed,
                cap=Budget(**row.cap) if row.cap else None,
            )
            for row in connection.execute(query)
        ]


def add_claim(ledger: Ledger, stream_id: int, claim: Claim) -> None:
    """Store a claim, as the continuation of the stream's last one where only the time differs."""
    claims = schema.claims
    terms = {
        "scope": {tag: sorted(values) for tag, values in claim.scope.items()},
        "unit": claim.unit.model_dump(mode="json"),
        "window_grid": claim.window_grid,
        "mu": claim.cost.mu,
        "delta": claim.cost.delta,
        "noise": claim.cost.noise,
        "budget_delta": claim.budget_delta,
        "assumed": claim.assumed,
    }
    adjoining = (claims.c.stream_id == stream_id) & (claims.c.end_time == claim.start)
    with ledger.writing() as connection:
        last = connection.execute(select(claims).where(adjoining)).mappings().first()
        if last and all(last[key] == value for key, value in terms.items()):
            connection.execute(update(claims).where(adjoining).values(end_time=claim.end))
        else:
            times = {"start_time": claim.start, "end_time": claim.end}
            connection.execute(insert(claims).values(stream_id=stream_id, **times, **terms))
