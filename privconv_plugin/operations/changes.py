"""What the next run will do differently because the config was edited."""

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.records import Json
from privconv_plugin.pipeline.membership import membership
from privconv_plugin.pipeline.terms import settings_of
from privconv_plugin.timeline import format_time


def pending_changes(config: StreamConfig, history: History) -> list[str]:
    epochs = history.epochs()
    if not epochs:
        return []
    window = history.state().next_window
    when = f"From {format_time(config.timeline.window_start(window))}"
    old, new = epochs[-1].settings, settings_of(config)
    changes = []
    if edited := [key for key in new if old[key] != new[key]]:
        changes.append(
            f"{when}, the new {' and '.join(edited)} will apply, in a new epoch with fresh noise. "
            "Published windows stay as they are. Error bars stay exact, and are wider while a "
            "filter still reaches back across the change."
        )
    elif epochs[-1].windows.stop < window:
        changes.append(f"{when}, after the skipped windows, the filters start afresh.")
    changes += _filter_changes(old, new, when)
    members = membership(config, history.members(window))
    if joining := len(members.groups) - len(members.staying):
        changes.append(f"{when}, new groups are published: {joining:,}. Their filters start then.")
    if members.leaving:
        changes.append(f"{when}, groups are no longer published: {len(members.leaving):,}.")
    return changes


def _filter_changes(old: Json, new: Json, when: str) -> list[str]:
    before, after = ({spec["name"]: spec for spec in side["filters"]} for side in (old, new))
    changes = [f"{when}, {name} is no longer published." for name in before if name not in after]
    for name, spec in after.items():
        if name in before and before[name] != spec:
            changes.append(f"{when}, {name} uses its new settings.")
        elif name not in before and spec["type"] == "volatility":
            changes.append(f"{when}, {name} is added.")
        elif name not in before:
            changes.append(f"{when}, {name} is added. `privconv republish` backfills it for free.")
    return changes
