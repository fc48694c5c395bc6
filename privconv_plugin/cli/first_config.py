"""A stream's first config, from the names that a server holds. No value is ever asked for."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml
from pydantic import ValidationError

from privconv_plugin.config.loader import load_config
from privconv_plugin.config.locations import Location
from privconv_plugin.config.text import RESERVED_NAMES, is_storable
from privconv_plugin.errors import InputError, PrivconvError
from privconv_plugin.stores.influx.bucket import Bucket
from privconv_plugin.stores.influx.failures import retrying
from privconv_plugin.stores.influx.names import require_name
from privconv_plugin.stores.influx.opening import open_bucket
from privconv_plugin.timeline import DAY, HOUR, format_time

_MOST_NAMES_SHOWN = 30
_KEY_IN_MESSAGE = re.compile(r"`?\b(?:source\.(\w+)|(token_env|password_env|ca_file|username))`?")


@dataclass(frozen=True)
class _Names:
    fields: list[str]
    tags: list[str]
    database: str
    retention: timedelta | None


def write_first_config(keys: Mapping[str, str], output: Path | None) -> Path:
    """`keys` are those of a `source` block that say where the measurement is."""
    location = _location(keys)
    name = re.sub(r"[^A-Za-z0-9_-]+", "_", keys["measurement"]).strip("_-")[:100] or "events"
    path = output or Path(f"{name}.yaml")
    if os.path.lexists(path):
        raise InputError(f"{path} already exists.", "Name another file with --output.")
    try:
        with closing(open_bucket(location, "source")) as bucket:
            names = retrying(partial(_read_names, bucket, keys["bucket"], keys["measurement"]))
    except PrivconvError as error:
        raise type(error)(error.cause, _as_options(error.remedy)) from None
    _create(path, _render(name, keys, names))
    return path


def _location(keys: Mapping[str, str]) -> Location:
    try:
        return Location.model_validate(keys)
    except ValidationError as error:
        # The input itself is left out: it may be a secret in the wrong place.
        fault = error.errors()[0]
        message = fault["msg"].removeprefix("Value error, ").replace("This key", "This option")
        raise InputError(_as_options(f"source.{fault['loc'][0]}: {message}")) from None


def _as_options(message: str) -> str:
    def option(found: re.Match[str]) -> str:
        key = found[1] or found[2]
        return "--server-version" if key == "version" else f"--{key.replace('_', '-')}"

    return _KEY_IN_MESSAGE.sub(option, message)


def _read_names(bucket: Bucket, name: str, measurement: str) -> _Names:
    retention = bucket.facts().retention
    require_name(measurement, "measurement", bucket.measurements(), f"The bucket {name!r}")
    fields, tags = (
        sorted(key for key in keys if is_storable(key) and key.casefold() not in RESERVED_NAMES)
        for keys in (bucket.field_keys(measurement), bucket.tag_keys(measurement))
    )
    if not fields:
        raise InputError(
            f"The measurement {measurement!r} has no field that can be read.", "Write an event."
        )
    return _Names(fields, tags, name.partition("/")[0] if bucket.version == 1 else name, retention)


def _render(name: str, keys: Mapping[str, str], names: _Names) -> str:
    # Summing a field that is not a count would protect less than one event, so that is no guess.
    counts = [field for field in names.fields if field.casefold() == "count"]
    totals = [field for field in names.fields if re.search("(^counter|_total)$", field)]
    # While `sum` is only the default, a field that looks cumulative is refused.
    guess = "# aggregate: sum" if counts else f"aggregate: {'counter' if totals else 'count'}"
    server = {key: value for key, value in keys.items() if key not in ("bucket", "measurement")}
    template = files(__package__).joinpath("first_config.yaml").read_text(encoding="utf-8")
    return Template(template).substitute(
        name=_scalar(name),
        start=format_time(_recent_hour(names.retention)),
        server="\n".join(f"  {key}: {_scalar(value)}" for key, value in server.items()),
        bucket=_scalar(keys["bucket"]),
        measurement=_scalar(keys["measurement"]),
        fields=_listed(names.fields),
        field=_scalar((counts or totals or names.fields)[0]),
        aggregate=guess,
        tags=_listed(names.tags),
        tag=_scalar(names.tags[0] if names.tags else "some_tag"),
        sink_bucket=_scalar(f"{names.database}_private"),
        sink_measurement=_scalar(f"{name}_private"),
    )


def _recent_hour(retention: timedelta | None) -> datetime:
    """A day ago, or later if by the first run those events might have expired."""
    moment = datetime.now(UTC) - min(DAY, retention / 2 if retention else DAY)
    return moment.replace(minute=0, second=0, microsecond=0) + HOUR


def _scalar(text: str) -> str:
    if re.fullmatch(r"[\w/][\w/.-]*(:[\w/.-]+)*", text) and text.lower() != "null":
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=math.inf).strip()


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(_scalar, names[:_MOST_NAMES_SHOWN])) or "none"
    more = len(names) - _MOST_NAMES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown


def _create(path: Path, text: str) -> None:
    created = False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            created = True
            file.write(text)
        load_config(path)
    except (OSError, InputError) as error:
        if created:
            path.unlink()
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot write {path}: {error.strerror}.", "Name another file with --output."
        ) from None
