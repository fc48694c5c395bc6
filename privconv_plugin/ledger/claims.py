"""Which events each stream has spent budget on."""

from sqlalchemy import insert, select, update

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger
from privconv_plugin.ledger.records import Claim
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget


def read_claims(ledger: Ledger, dataset: str, since: int | None = None) -> list[Claim]:
    """Every stream's claims on `dataset` that end after `since`, oldest first."""
    claims, streams = schema.claims, schema.streams
    query = select(claims, streams.c.name, streams.c.cap).join(streams)
    query = query.where(claims.c.dataset == dataset).order_by(claims.c.start_time, streams.c.name)
    if since is not None:
        query = query.where(claims.c.end_time > since)
    with ledger.reading() as connection:
        return [
            Claim(
                stream=row.name,
                dataset=dataset,
                scope=row.scope,
                person=row.person,
                trusted_bounds=row.trusted_bounds,
                window_grid=row.window_grid,
                cost=Cost(row.mu, row.delta, row.noise),
                start=row.start_time,
                end=row.end_time,
                cap=Budget(**row.cap) if row.cap else None,
            )
            for row in connection.execute(query)
        ]


def add_claim(ledger: Ledger, stream_id: int, claim: Claim) -> None:
    """Store a claim, as the continuation of the stream's last one where only the time differs."""
    claims = schema.claims
    terms = {
        "dataset": claim.dataset,
        "scope": {tag: sorted(values) for tag, values in claim.scope.items()},
        "person": claim.person,
        "trusted_bounds": claim.trusted_bounds,
        "window_grid": claim.window_grid,
        "mu": claim.cost.mu,
        "delta": claim.cost.delta,
        "noise": claim.cost.noise,
    }
    adjoining = (claims.c.stream_id == stream_id) & (claims.c.end_time == claim.start)
    with ledger.writing() as connection:
        last = connection.execute(select(claims).where(adjoining)).mappings().first()
        if last and all(last[key] == value for key, value in terms.items()):
            connection.execute(update(claims).where(adjoining).values(end_time=claim.end))
        else:
            times = {"start_time": claim.start, "end_time": claim.end}
            connection.execute(insert(claims).values(stream_id=stream_id, **times, **terms))
