"""What differs between SQLite and PostgreSQL: durability, secrecy and locks."""

import contextlib
import fcntl
import hashlib
import os
import stat
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import URL, Connection, NullPool, create_engine, func, select

from privconv_plugin.errors import InputError, RefusalError

_BUSY_SECONDS = 120


class Backend(ABC):
    def __init__(self, url: URL) -> None:
        self.url = url

    def exists(self) -> bool:
        return True

    def _connect(self, **arguments: object) -> Connection:
        # Bound parameters hold seeds, so they are kept out of errors and logs.
        return create_engine(
            self.url, poolclass=NullPool, hide_parameters=True, connect_args=arguments
        ).connect()

    @abstractmethod
    def connect(self) -> Connection: ...

    @abstractmethod
    def begin_writing(self, connection: Connection) -> None:
        """Shut out every other writer until this transaction ends."""

    @abstractmethod
    def try_lock(self, connection: Connection, name: str, held: ExitStack) -> bool:
        """Take a lock that ends with `held`, with the connection, or with the process."""


class Sqlite(Backend):
    @property
    def _path(self) -> Path:
        return Path(self.url.database or "")

    def exists(self) -> bool:
        return self._path.exists()

    def connect(self) -> Connection:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            os.close(os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        mode = self._path.stat().st_mode
        if not stat.S_ISREG(mode):
            raise RefusalError(f"The ledger {self._path} is not a file.", "Name a file.")
        connection = self._connect(timeout=_BUSY_SECONDS, isolation_level=None)
        # A commit must outlast a power cut, and an erased seed must leave the file.
        for pragma in ("synchronous = EXTRA", "secure_delete = ON", "foreign_keys = ON"):
            connection.exec_driver_sql(f"PRAGMA {pragma}")
        connection.commit()
        if mode & 0o077:
            self._path.chmod(0o600)
        return connection

    def begin_writing(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def try_lock(self, connection: Connection, name: str, held: ExitStack) -> bool:
        folder = self._path.with_name(f"{self._path.name}.locks")
        folder.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(folder / _digest(name).hex(), os.O_CREAT | os.O_WRONLY, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return False
        held.callback(os.close, descriptor)
        return True


class Postgres(Backend):
    def connect(self) -> Connection:
        try:
            connection = self._connect(connect_timeout=self.url.query.get("connect_timeout", 20))
        except ImportError as error:
            raise InputError(
                f"A PostgreSQL ledger needs the Python package {error.name}.",
                "Install privconv with its `postgres` extra.",
            ) from None
        # Keep-alives free the locks of a worker whose machine has vanished.
        connection.exec_driver_sql(
            "SET default_transaction_isolation = 'read committed'; SET tcp_keepalives_idle = 30; "
            "SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3"
        )
        if connection.scalar(select(func.current_setting("synchronous_commit"))) == "off":
            connection.exec_driver_sql("SET synchronous_commit = on")
        connection.commit()
        return connection

    def begin_writing(self, connection: Connection) -> None:
        connection.execute(select(func.pg_advisory_xact_lock(_lock_key("writing"))))

    def try_lock(self, connection: Connection, name: str, held: ExitStack) -> bool:
        key = _lock_key(f"stream {name}")
        return bool(connection.scalar(select(func.pg_try_advisory_lock(key))))


def _digest(name: str) -> bytes:
    return hashlib.sha256(f"privconv {name}".encode()).digest()[:8]


def _lock_key(name: str) -> int:
    return int.from_bytes(_digest(name), signed=True)


def backend_for(url: URL) -> Backend:
    return Sqlite(url) if url.get_backend_name() == "sqlite" else Postgres(url)
