"""Where the ledger is."""

import os
import re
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
        return URL.create("sqlite", database=str(default.resolve()))
    try:
        parsed = make_url(text)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not quoted.
        raise InputError("The ledger's URL is not a SQLAlchemy URL.", _FORMS) from None
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return _postgres(parsed, text)
    if parsed.get_backend_name() != "sqlite":
        raise InputError(f"A ledger cannot be kept in {parsed.get_backend_name()}.", _FORMS)
    if parsed.database in (None, "", ":memory:") or parsed.query:
        raise InputError(
            "A SQLite ledger must be a plain file: one in memory would forget what was released.",
            _FORMS,
        )
    return URL.create("sqlite", database=str(Path(parsed.database or "").expanduser().resolve()))


def _postgres(parsed: URL, text: str) -> URL:
    # The rest of such a password would be taken for the host, looked up, and quoted in errors.
    if re.match(r"[^:]*://[^:/]*:[^@]*@.*@", text):
        raise InputError(
            "The ledger's URL has more than one @ after the user's name.",
            "Write an @ in the password as %40.",
        )
    driver = parsed.drivername.partition("+")[2] or "psycopg"
    if driver not in ("psycopg", "psycopg2"):
        raise InputError(f"The ledger cannot use the driver {driver}.", _FORMS)
    return parsed.set(drivername=f"postgresql+{driver}")


def sqlite_url(path: Path) -> str:
    """Escaped, since a folder's name may hold a `?` or a `%`."""
    return URL.create("sqlite", database=str(path)).render_as_string()


def describe_url(url: URL) -> str:
    """The ledger's place, without credentials."""
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    return URL.create("postgresql", None, None, url.host, url.port, url.database).render_as_string()
