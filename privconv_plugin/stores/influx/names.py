"""Refusing a name that the server does not know. Names are schema, not data."""

import difflib
from collections.abc import Sequence

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError
from privconv_plugin.stores.influx.bucket import Bucket


def require_name(name: str, kind: str, known: Sequence[str], place: str) -> None:
    if name in known:
        return
    by_lower_case = {other.lower(): other for other in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0)
    raise InputError(
        f"{place} has no {kind} {name!r}.",
        f"The nearest is {by_lower_case[nearest[0]]!r}." if nearest else "It has none yet.",
    )


def require_names(config: StreamConfig, bucket: Bucket) -> None:
    """Of the measurement, and of each field and tag that a stream of one field reads."""
    source, person = config.source, config.protect.person
    measurement = source.measurement or ""
    require_name(measurement, "measurement", bucket.measurements(), f"The bucket {source.bucket!r}")
    place = f"The measurement {measurement!r}"
    fields, tags = bucket.field_keys(measurement), bucket.tag_keys(measurement)
    labels = [*source.where, *filter(None, [person])]
    wanted_tags = [*source.group_by, *(label for label in labels if label not in fields)]
    bucket.require_in_policy(measurement, [tag for tag in wanted_tags if tag in tags])
    require_name(source.fields[0], "field", fields, place)
    for tag in source.group_by:
        if tag in fields and tag not in tags:
            raise InputError(
                f"{tag!r} is a field of {measurement!r}.",
                "group_by takes only tags. `where` can pick points by a field.",
            )
        require_name(tag, "tag", tags, place)
    for label in labels:
        require_name(label, "tag or field", tags + fields, place)
