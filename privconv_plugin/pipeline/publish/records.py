"""The public record of each release, from the ledger alone."""

from privconv_plugin.accounts.booking import public_terms
from privconv_plugin.accounts.statement import describe_edit
from privconv_plugin.ledger.claims import read_claims
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.names import former_names
from privconv_plugin.ledger.records import Epoch
from privconv_plugin.stores.base import ReleaseRecord
from privconv_plugin.timeline import Timeline, to_nanoseconds


def records_of(
    history: History, timeline: Timeline, epoch: Epoch, windows: range
) -> list[ReleaseRecord]:
    def time_of(window: int) -> int:
        return to_nanoseconds(timeline.window_start(window))

    first, last = time_of(windows.start), time_of(windows.stop)
    formerly = [old for old, new in former_names(history.ledger).items() if new == history.name]
    conventions = history.state().conventions or {}
    claims = [
        (claim.start, public_terms(claim, formerly, conventions))
        for claim in read_claims(history.ledger, [history.name])
        if claim.end > first and claim.start < last
    ]
    records = []
    for window in windows:
        start, note, since = time_of(window), "", window
        if window == epoch.windows.start:
            note, since = _opening(history, epoch)
        begun = [terms for begins, terms in claims if begins <= start]
        records.append(
            ReleaseRecord(
                stream=history.name,
                window=window,
                start=start,
                end=time_of(window + 1),
                epsilon=epoch.terms.budget.epsilon,
                delta=epoch.terms.budget.delta,
                epoch=epoch.number,
                since=time_of(since),
                unit=epoch.terms.unit.name,
                note=note,
                terms=begun[-1] if begun else "",
            )
        )
    return records


def _opening(history: History, epoch: Epoch) -> tuple[str, int]:
    """What is new in an epoch, and the first window of any gap before it."""
    before = history.epochs()[epoch.number - 2] if epoch.number > 1 else None
    if before is None:
        return "", epoch.windows.start
    notes = [describe_edit(before.terms, epoch.terms)]
    if before.windows.stop < epoch.windows.start:
        notes.insert(0, "The filters start afresh after a gap.")
    return " ".join(filter(None, notes)), before.windows.stop
