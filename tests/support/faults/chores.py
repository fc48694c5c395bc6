"""`privconv ledger` as a fault: each chore races a run, is killed, and is then asked for again."""

import json
from pathlib import Path

from tests.support.faults.checks import REFUSED
from tests.support.faults.processes import Trap
from tests.support.faults.stream import WINDOWS, window_start
from tests.support.ledger.entries import contents

PEOPLE_TABLES = ("privconv_periods", "privconv_people")
SECRET_TABLES = ("privconv_seeds", *PEOPLE_TABLES)


def secrets_in(ledger, names=SECRET_TABLES):
    tables = contents(ledger)
    rows = [row for name in names for row in tables[name]]
    return [bytes(cell) for row in rows for cell in row if isinstance(cell, bytes)]


def check_erased(stream, ledger, but=()):
    kept = secrets_in(ledger, but)
    assert set(secrets_in(ledger)) == set(kept), "A secret outlived its use."
    if ledger.get_backend_name() == "sqlite":
        stored = Path(ledger.database).read_bytes()
        drawn = [bytes.fromhex(seed) for worker in stream.workers for seed in worker.notes["seed"]]
        left = [seed for seed in drawn if seed in stored and seed not in kept]
        assert not left, "A secret outlived its use."


def _is_in_use(stream, ledger):
    status = stream.command("status", "--json", ledger=ledger, may_be_refused=True).finished()
    lines = [line for line in status.output.splitlines() if line.startswith("{")]
    return status.ending != REFUSED and json.loads(lines[0])["released"] > 0


class Chore:
    def __init__(self, stream):
        self.stream = stream

    def start(self, trap=None):
        return self.stream.start_worker(["ledger", *self.arguments], trap)

    def check_interrupted(self):
        """What must hold wherever it was killed."""

    def finish(self):
        done = self.start().finished()
        assert done.ending == 0, done.output


class Copy(Chore):
    def __init__(self, stream, backend):
        super().__init__(stream)
        self._old, self._new = stream.ledger, stream.new_ledger(backend)
        self.arguments = ["copy", "--to", self._new.render_as_string(hide_password=False)]

    def check_interrupted(self):
        in_use = [_is_in_use(self.stream, ledger) for ledger in (self._old, self._new)]
        assert not all(in_use), "Two ledgers could go on."

    def finish(self):
        super().finish()
        assert not _is_in_use(self.stream, self._old), "Two ledgers could go on."
        check_erased(self.stream, self._old)
        self.stream.ledger = self._new


class Rename(Chore):
    def __init__(self, stream):
        super().__init__(stream)
        self.arguments = ["rename", stream.name, f"{stream.name}_x"]

    def finish(self):
        super().finish()
        self.stream.name = self.arguments[-1]


class Trim(Chore):
    def __init__(self, stream, before):
        super().__init__(stream)
        self.arguments = ["trim", stream.write_config(), "--before", window_start(before)]
        stream.trimmed_before = max(stream.trimmed_before, before)


class Retire(Chore):
    def __init__(self, stream):
        super().__init__(stream)
        self.arguments = ["retire", stream.name]

    def finish(self):
        super().finish()
        check_erased(self.stream, self.stream.ledger)


class End(Chore):
    """No command of its own: a run finds that the stream has reached its `end`."""

    def __init__(self, stream, windows):
        super().__init__(stream)
        stream.end, self._windows = window_start(windows), windows

    def start(self, trap=None):
        return self.stream.start(self._windows, trap)

    def finish(self):
        super().finish()
        check_erased(self.stream, self.stream.ledger, but=PEOPLE_TABLES)


def _amid_faults(stream, windows, draws, make, *arguments):
    if not any(worker.committed for worker in stream.workers):
        stream.run(1)
    chore = make(stream, *arguments)
    gate = Trap("pause", draws.choice(["start", "start", "drawn", "after_commit"]))
    racer = stream.start(windows, gate, may_be_refused=True)
    paused = racer.pauses()
    moment, most = draws.choice([("statement", 80), ("before_change", 4), ("after_change", 3)])
    doomed = chore.start(Trap("kill", moment, draws.randint(1, most)))
    if paused:
        racer.proceed()
    racer.finished()
    doomed.finished()
    chore.check_interrupted()
    chore.finish()
    return True


def copy_ledger(stream, windows, draws):
    return _amid_faults(stream, windows, draws, Copy, draws.choice(["sqlite", "postgres"]))


def rename_stream(stream, windows, draws):
    return _amid_faults(stream, windows, draws, Rename)


def trim_ledger(stream, windows, draws):
    return _amid_faults(stream, windows, draws, Trim, draws.randint(1, windows))


def wind_up(stream, draws):
    """Of a stream that has released every window."""
    _amid_faults(stream, WINDOWS, draws, *draws.choice([(Retire,), (End, WINDOWS)]))
