"""A data set's account: the streams that share it, and what they have spent."""

from collections.abc import Collection, Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any

from sqlalchemy import Row, delete, insert, select

from privconv_plugin.accounts.claims import Claim
from privconv_plugin.accounts.datasets import NAMED, SHORT
from privconv_plugin.accounts.units import UNIT
from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget

_CLAIMS = select(schema.claims, schema.streams.c.name, schema.streams.c.cap).join(schema.streams)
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
    name = schema.streams.c.name
    query = _CLAIMS.where(name.in_(names)).order_by(schema.claims.c.start_time, name)
    with ledger.reading() as connection:
        return [_claim_in(row) for row in connection.execute(query)]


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
    claims = schema.claims
    own = claims.c.stream_id == stream_id
    newest = _CLAIMS.where(own).order_by(claims.c.start_time.desc()).limit(1)
    with ledger.writing() as connection:
        row = connection.execute(newest).first()
        if row and (longer := _claim_in(row).continued_by(claim)):
            connection.execute(delete(claims).where(own, claims.c.start_time == longer.start))
            claim = longer
        connection.execute(
            insert(claims).values(
                stream_id=stream_id,
                start_time=claim.start,
                end_time=claim.end,
                period_end=claim.period_end,
                scope={tag: sorted(values) for tag, values in claim.scope.items()},
                unit=claim.unit.model_dump(mode="json"),
                window_grid=claim.grid,
                budget_delta=claim.budget_delta,
                assumed=claim.assumed,
                **asdict(claim.cost),
            )
        )
