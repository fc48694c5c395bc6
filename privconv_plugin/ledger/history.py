"""Reading one stream's part of the ledger."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from sqlalchemy import ColumnElement, Row, Table, func, select

from privconv_plugin.accounts.terms import Terms
from privconv_plugin.arrays import Ints
from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger
from privconv_plugin.ledger.encoding import decode_noise, decode_ticks
from privconv_plugin.ledger.failures import damaged
from privconv_plugin.ledger.names import former_names
from privconv_plugin.ledger.records import Epoch, Member, StreamState
from privconv_plugin.mechanisms.design import Design
from privconv_plugin.privacy.randomness import Seed
from privconv_plugin.timeline import Timeline


class History:
    def __init__(self, ledger: Ledger, name: str) -> None:
        self.ledger = ledger
        self.name = name
        self._designs: dict[int, Design] = {}
        self._terms: dict[int, Terms] = {}

    def owns(self, table: Table) -> ColumnElement[bool]:
        """The condition for this stream's rows."""
        stream_id = select(schema.streams.c.id).where(schema.streams.c.name == self.name)
        return table.c.stream_id == stream_id.scalar_subquery()

    def _rows(self, table: Table, *conditions: ColumnElement[bool]) -> Sequence[Row[Any]]:
        query = select(table).where(self.owns(table), *conditions).order_by(*table.primary_key)
        with self.ledger.reading() as connection:
            return connection.execute(query).all()

    def state(self) -> StreamState:
        columns = [schema.streams.c[field.name] for field in fields(StreamState)]
        with self.ledger.reading() as connection:
            row = connection.execute(select(*columns).where(schema.streams.c.name == self.name))
            stored = row.first()
        if stored is None and (present := former_names(self.ledger).get(self.name)):
            raise RefusalError(
                f"The stream {self.name} has been renamed {present}.",
                f"Set `name: {present}` in its config.",
            )
        return StreamState(*(stored or ()))

    def require_not_retired(self) -> None:
        if self.state().retired:
            raise RefusalError(
                f"The stream {self.name} is retired, and releases no more.",
                "Remove its config. To go on, use a new name and a `start` no earlier than the "
                "end of its last window, which `privconv ledger list` shows.",
            )

    def epochs(self) -> list[Epoch]:
        return [
            Epoch(row.epoch, range(row.first_window, row.end_window), self._terms_of(row))
            for row in self._rows(schema.epochs)
        ]

    def _terms_of(self, epoch: Row[Any]) -> Terms:
        if epoch.epoch not in self._terms:
            try:
                self._terms[epoch.epoch] = Terms.model_validate(epoch.settings)
            except ValueError:
                raise damaged("An epoch's terms cannot be read") from None
        return self._terms[epoch.epoch]

    def next_epoch(self, terms: Terms, timeline: Timeline, window: int) -> tuple[Epoch, Design]:
        """The epoch that `window` would continue, or else a new one that has no windows yet.

        An epoch keeps its stored design, even if this version would find a different one.
        """
        epochs = self.epochs()
        adjoins = epochs and epochs[-1].windows.stop == window != self.state().sealed_at
        if adjoins and epochs[-1].terms == terms:
            return epochs[-1], self.design(epochs[-1])
        return Epoch(len(epochs) + 1, range(window, window), terms), terms.design(timeline)

    def design(self, epoch: Epoch) -> Design:
        if epoch.number not in self._designs:
            rows = self._rows(schema.channels, schema.channels.c.epoch == epoch.number)
            design = {row.channel: decode_noise(row.noise, row.shape) for row in rows}
            if not design:
                raise damaged("An epoch's noise design is missing")
            self._designs[epoch.number] = design
        return self._designs[epoch.number]

    def members(self, since: int = 0) -> list[Member]:
        """The groups that had not left before the window `since`, by row."""
        end = schema.groups.c.end_window
        return [
            Member(row.group_row, row.tags, row.first_window, row.end_window)
            for row in self._rows(schema.groups, end.is_(None) | (end > since))
        ]

    def seeds(self, windows: range) -> dict[int, Seed]:
        number = schema.seeds.c.window_number
        rows = self._rows(schema.seeds, number >= windows.start, number < windows.stop)
        if len(rows) != len(windows):
            raise damaged("A seed that the next window needs is missing")
        return {row.window_number: Seed(row.seed) for row in rows}

    def ticks(self, channel: str, block: int, windows: range) -> dict[int, Ints]:
        """A block's noisy values by window. Rows after its last member's are left off."""
        table = schema.releases
        rows = self._rows(
            table,
            table.c.channel == channel,
            table.c.block == block,
            table.c.window_number >= windows.start,
            table.c.window_number < windows.stop,
        )
        if len(rows) != len(windows):
            if windows.start < self.state().kept_from:
                raise RefusalError(
                    f"Noisy values of {self.name} that a filter reads have been trimmed.",
                    "Ask for a later time, or shorten the filter.",
                )
            raise damaged("A release is missing")
        return {row.window_number: decode_ticks(row.ticks) for row in rows}

    def is_known(self) -> bool:
        return self.state().meaning is not None

    def spent_until(self) -> int | None:
        """The end of the last window that was released, or booked for a lost ledger."""
        query = select(func.max(schema.claims.c.end_time)).where(self.owns(schema.claims))
        with self.ledger.reading() as connection:
            end: int | None = connection.scalar(query)
        return end
