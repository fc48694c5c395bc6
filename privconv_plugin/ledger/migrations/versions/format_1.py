"""Format 1. Released migrations never change, so this does not import the current schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def _create(table: str, keys: dict[str, Any], required: dict[str, Any], **optional: Any) -> None:
    op.create_table(
        f"privconv_{table}",
        sa.Column("stream_id", sa.Integer, sa.ForeignKey("privconv_streams.id"), primary_key=True),
        *(sa.Column(name, kind, primary_key=True) for name, kind in keys.items()),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in optional.items()),
    )


def upgrade() -> None:
    small, big, text, blob = sa.Integer, sa.BigInteger, sa.Text, sa.LargeBinary
    op.create_table(
        "privconv_streams",
        sa.Column("id", small, primary_key=True),
        sa.Column("name", text, nullable=False, unique=True),
        sa.Column("meaning", sa.JSON, nullable=False),
        sa.Column("checked_names", sa.JSON),
        sa.Column("cap", sa.JSON),
        sa.Column("next_window", big, nullable=False),
        sa.Column("next_unpublished", big, nullable=False),
        sa.Column("publishing", sa.Boolean, nullable=False),
        sa.Column("rewrite_from", big),
    )
    _create(
        "epochs", {"epoch": small}, {"first_window": big, "end_window": big, "settings": sa.JSON}
    )
    _create("channels", {"epoch": small, "channel": text}, {"noise": sa.JSON, "shape": blob})
    _create("groups", {"group_row": small}, {"tags": sa.JSON, "first_window": big}, end_window=big)
    _create("releases", {"channel": text, "block": small, "window_number": big}, {"ticks": blob})
    _create("seeds", {"window_number": big}, {"seed": blob})
    terms = {"end_time": big, "dataset": text, "scope": sa.JSON, "window_grid": text}
    cost = {"mu": sa.Double, "delta": sa.Double, "noise": text}
    _create("claims", {"start_time": big}, terms | cost, person=text, trusted_bounds=sa.JSON)
    op.create_index("ix_privconv_claims_dataset", "privconv_claims", ["dataset"])
