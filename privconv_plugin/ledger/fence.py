"""What keeps a ledger and its copy from both going on."""

from dataclasses import asdict, dataclass

from sqlalchemy import Connection, delete, insert, select

from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger import schema

_FENCE = select(schema.fence)


@dataclass(frozen=True)
class Fence:
    token: str
    """The same on both sides of one copy."""
    incoming: bool
    """Whether this is the copy, which is not yet in use, and not the original."""
    other_place: str

    def refusal(self, place: str) -> RefusalError:
        if self.incoming:
            return RefusalError(
                f"The ledger {place} is an unfinished copy of {self.other_place}.",
                "Run the same `privconv ledger copy` again.",
            )
        return RefusalError(
            f"The ledger {place} has moved to {self.other_place}.",
            "Point --ledger or PRIVCONV_LEDGER there.",
        )


def read_fence(connection: Connection) -> Fence | None:
    row = connection.execute(_FENCE).first()
    return Fence(*row) if row else None


def set_fence(connection: Connection, fence: Fence | None) -> None:
    connection.execute(delete(schema.fence))
    if fence:
        connection.execute(insert(schema.fence).values(asdict(fence)))
