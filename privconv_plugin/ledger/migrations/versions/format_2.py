"""Format 2. Released migrations never change, so this does not import the current schema."""

import re
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"

Json = dict[str, Any]
_SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}


def _create(table: str, keys: Json, **required: Any) -> sa.Table:
    return op.create_table(
        f"privconv_{table}",
        sa.Column("stream_id", sa.Integer, sa.ForeignKey("privconv_streams.id"), primary_key=True),
        *(sa.Column(name, kind, primary_key=True) for name, kind in keys.items()),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
    )


def _table(name: str) -> sa.Table:
    return sa.Table(f"privconv_{name}", sa.MetaData(), autoload_with=op.get_bind())


def _rows(table: sa.Table, *conditions: Any) -> list[Json]:
    query = sa.select(table).where(*conditions).order_by(*table.primary_key)
    return [dict(row) for row in op.get_bind().execute(query).mappings()]


def _add_upkeep() -> None:
    for column in (
        sa.Column("sealed_at", sa.BigInteger),
        sa.Column("retired", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("kept_from", sa.BigInteger, nullable=False, server_default="0"),
    ):
        op.add_column("privconv_streams", column)
    op.create_table(
        "privconv_former_names",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("stream_id", sa.Integer, sa.ForeignKey("privconv_streams.id"), nullable=False),
    )
    op.create_table(
        "privconv_fence",
        sa.Column("token", sa.Text, primary_key=True),
        sa.Column("incoming", sa.Boolean, nullable=False),
        sa.Column("other_place", sa.Text, nullable=False),
    )


def upgrade() -> None:
    op.add_column("privconv_streams", sa.Column("conventions", sa.JSON))
    op.add_column("privconv_streams", sa.Column("other", sa.Text))
    marks = _create("marks", {"mark": sa.Text})
    _add_upkeep()
    op.create_index("ix_privconv_marks_mark", "privconv_marks", ["mark"])
    big, text, blob = sa.BigInteger, sa.Text, sa.LargeBinary
    _create("periods", {}, hash_key=blob, end_window=big, entries=sa.Integer)
    _create("people", {"window_number": big}, checksum=big, candidates=text, uses=blob)
    _create("patterns", {"block": sa.Integer}, day=big, checksum=big, pattern=blob)
    old_claims = _rows(_table("claims"))
    op.drop_table("privconv_claims")
    terms: Json = {"end_time": big, "scope": sa.JSON, "unit": sa.JSON, "window_grid": text}
    terms |= {"mu": sa.Double, "delta": sa.Double, "noise": text, "budget_delta": sa.Double}
    claims = _create("claims", {"start_time": big}, assumed=sa.Boolean, **terms)
    op.add_column("privconv_claims", sa.Column("period_end", big))
    streams, epochs, groups = _table("streams"), _table("epochs"), _table("groups")
    for stream in _rows(streams):
        number, meaning = stream["id"], stream["meaning"]
        own_epochs = _rows(epochs, epochs.c.stream_id == number)
        own_claims = [claim for claim in old_claims if claim["stream_id"] == number]
        datasets = sorted({claim["dataset"] for claim in own_claims})
        op.bulk_insert(marks, [{"stream_id": number, "mark": mark} for mark in datasets])
        op.bulk_insert(claims, [_claim(claim, meaning, own_epochs) for claim in own_claims])
        for epoch in own_epochs:
            row = (epochs.c.stream_id == number) & (epochs.c.epoch == epoch["epoch"])
            op.execute(epochs.update().where(row).values(settings=_terms(epoch, meaning)))
        # Format 1 read every time that had no offset in the stream's zone, as a step's start.
        clock = {"timezone": meaning["timezone"], "stamped": "start"}
        clock["time"] = meaning.pop("source.time", None) or ""
        present = _rows(groups, groups.c.stream_id == number, groups.c.end_window.is_(None))
        has_other = own_epochs and not own_epochs[-1]["settings"]["discovery"]
        op.execute(
            streams.update()
            .where(streams.c.id == number)
            .values(
                meaning=meaning,
                conventions=None if meaning["source.measurement"] else clock,
                other=_other(present, own_claims[-1], meaning) if has_other else None,
            )
        )


def _unit(meaning: Json, person: str | None, bounds: list[int] | None, clip: Any) -> Json:
    unit = {"kind": "event", "aggregate": meaning["source.aggregate"], "clip": clip}
    if bounds and (person or bounds[0] > 1):
        unit |= {"kind": "trusted", "events": bounds[0]}
        unit |= {"per_group": bounds[1], "per_step": bounds[2]}
    return unit | {"kind": "person", "person": person} if person else unit


def _terms(epoch: Json, meaning: Json) -> Json:
    terms = dict(epoch["settings"])
    protect, clip = terms.pop("protect"), terms.pop("clip")
    events = protect.get("max_events") or protect.get("events") or 1
    per_group = min(protect.get("max_per_group") or events, events)
    bounds = [events, per_group, min(protect.get("max_per_step") or per_group, per_group)]
    return terms | {"unit": _unit(meaning, protect.get("person"), bounds, clip)}


def _claim(old: Json, meaning: Json, epochs: list[Json]) -> Json:
    elapsed = old["start_time"] / 1e9 - datetime.fromisoformat(meaning["start"]).timestamp()
    parts = re.findall(r"(\d+)(\w)", meaning["window"])
    window = round(elapsed / sum(int(count) * _SECONDS[unit] for count, unit in parts))
    own = [epoch for epoch in epochs if epoch["first_window"] <= window < epoch["end_window"]]
    # `resume` booked a claim with no epoch. Its cost is true at any δ above its own.
    deltas = [epoch["settings"]["budget"]["delta"] for epoch in own or epochs[::-1]]
    claim = {key: old[key] for key in old.keys() - {"dataset", "person", "trusted_bounds"}}
    return claim | {
        "scope": {tag: values for tag, values in old["scope"].items() if tag != "_field"},
        "unit": _unit(meaning, old["person"], old["trusted_bounds"], None),
        "budget_delta": max(next(iter(deltas), 1e-6), old["delta"] * 1.001),
        "assumed": not own,
    }


def _other(groups: list[Json], claim: Json, meaning: Json) -> str | None:
    """The name of the group that collects unlisted values. With one, no listed tag is in scope."""
    for group in sorted(groups, key=lambda group: set(group["tags"].values()) != {"other"}):
        values, listed = set(group["tags"].values()), group["tags"].keys() & claim["scope"].keys()
        is_likeliest = values == {"other"} or group is groups[-1]
        if is_likeliest and len(values) == 1 and listed <= meaning["source.where"].keys():
            return str(values.pop())
    return None
