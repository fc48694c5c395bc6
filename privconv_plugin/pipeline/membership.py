"""Which of a stream's groups its config still wants."""

from collections.abc import Sequence
from dataclasses import dataclass

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.stream_keys import Group
from privconv_plugin.ledger.records import Member


@dataclass(frozen=True)
class Membership:
    staying: list[Member]
    leaving: list[Member]
    groups: list[Group]
    """Those of `staying`, in order, and then the newly declared ones."""


def membership(config: StreamConfig, members: Sequence[Member], other: str | None) -> Membership:
    """A discovered group stays for as long as its declared tags, if any, allow it.

    `other` names the group that has collected unlisted values. It was never discovered.
    """
    tags, declared = config.tags, config.declared_groups
    wanted, discovers = set(declared), config.source.discovers
    scope = {tag: set(values) for tag, values in config.source.scope.items() if tag in tags}
    staying, leaving, groups = [], [], []
    for member in members:
        group = tuple(member.tags.get(tag, "") for tag in tags)
        in_scope = discovers and all(member.tags.get(tag) in scope[tag] for tag in scope)
        is_found = in_scope and set(group) != {other}
        if member.tags.keys() == set(tags) and (is_found or group in wanted):
            staying.append(member)
            groups.append(group)
        else:
            leaving.append(member)
    known = set(groups)
    return Membership(
        staying, leaving, groups + [group for group in declared if group not in known]
    )
