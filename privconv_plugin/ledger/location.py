"""Where the ledger is."""

import os
from pathlib import Path

import platformdirs
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from privconv_plugin.errors import InputError

_FORMS = "Use sqlite:////absolute/path/ledger.sqlite or postgresql://user:password@host/database."


def resolve_url(url: str | None = None) -> URL:
    """`url`, or else PRIVCONV_LEDGER, or else a SQLite file in the user's data folder."""
    text = url or os.environ.get("PRIVCONV_LEDGER")
    if not text:
        default = platformdirs.user_data_path("privconv") / "ledger.sqlite"
        return URL.create("sqlite", database=str(default))
    try:
        parsed = make_url(text)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not quoted.
        raise InputError("The ledger's URL is not a SQLAlchemy URL.", _FORMS) from None
    if parsed.drivername in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() == "postgresql":
        return parsed
    if parsed.get_backend_name() != "sqlite":
        raise InputError(f"A ledger cannot be kept in {parsed.get_backend_name()}.", _FORMS)
    if parsed.database in (None, "", ":memory:") or parsed.query:
        raise InputError(
            "A SQLite ledger must be a plain file: one in memory would forget what was released.",
            _FORMS,
        )
    return URL.create("sqlite", database=str(Path(parsed.database or "").expanduser().resolve()))


def describe_url(url: URL) -> str:
    """The ledger's place, without credentials."""
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    return URL.create("postgresql", None, None, url.host, url.port, url.database).render_as_string()
