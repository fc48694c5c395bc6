"""A small stream with planted secrets, and the workers that have been run on it."""

import csv
import random
import uuid
from datetime import UTC, datetime, timedelta

import yaml
from sqlalchemy import make_url

from tests.support.faults.processes import Trap

START = datetime(2025, 1, 1, tzinfo=UTC)
STEPS_PER_WINDOW = 6
WINDOWS = 12
GROUPS = ("spring", "summer")
TOKEN = "planted-token-5c1e07"
PASSWORD = "planted-password-9b27d4"
UNDECLARED = "planted-campaign-e83a"
FILTERS = [
    {"name": "noisy", "type": "decayed_sum", "decay": "window", "span": "1m"},
    {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "2m"},
    {"name": "swing", "type": "volatility", "span": "4m", "factor": 0.9},
    {"name": "trend", "type": "hp_trend", "smoothing": 10},
]


def step_time(step):
    return int(START.timestamp() + 60 * step) * 10**9


def _planted_events():
    """Two records for each group and step, of nine digits: no log holds one by chance."""
    draws = random.Random(0)
    return [
        (step_time(step) + second * 10**9, group, draws.randrange(300_000_000, 400_000_000))
        for step in range(WINDOWS * STEPS_PER_WINDOW)
        for group in (*GROUPS, UNDECLARED)
        for second in (0, 30)
    ]


EVENTS = _planted_events()


def load_events(influx):
    """Returns the name of a new database that holds them."""
    database = influx.new_database()
    lines = [f"clicks,campaign={group} count={count}i {time}" for time, group, count in EVENTS]
    influx.write(database, lines)
    return database


def _iso(nanoseconds):
    return datetime.fromtimestamp(nanoseconds // 10**9, UTC).isoformat()


def _read_csv(path):
    if not path.exists():
        return []
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        row["time"] = int(datetime.fromisoformat(row["time"]).timestamp()) * 10**9
    return rows


class Files:
    def __init__(self, folder):
        self.folder = folder
        events = folder / "events.csv"
        if not events.exists():
            lines = [f"{_iso(time)},{group},{count}\n" for time, group, count in EVENTS]
            events.write_text("".join(["time,campaign,count\n", *lines]))
        self.source = {"path": str(events), "time": "time"}

    def sink(self, name):
        return {"path": str(self.folder / f"{name}.csv")}

    def rows(self, name):
        return _read_csv(self.folder / f"{name}.csv")


class Influx:
    """Reached through `proxy`. Its sinks share a database, since a new one is slow to create."""

    def __init__(self, server, proxy, events_database, sinks_database):
        self.proxy, self._server, self._sinks = proxy, server, sinks_database
        self._prefix = uuid.uuid4().hex
        self._access = {"url": proxy.url, "token_env": "PLANTED_TOKEN"}
        self.source = self._access | {"bucket": events_database, "measurement": "clicks"}

    def sink(self, name):
        return self._access | {"bucket": self._sinks, "measurement": f"{self._prefix}_{name}"}

    def rows(self, name):
        return self._server.query(f'SELECT * FROM "{self._prefix}_{name}"', self._sinks)


class Stream:
    def __init__(self, forker, folder, ledger_url, store, name="clicks"):
        self.name, self.folder, self.store = name, folder, store
        self.ledger = make_url(ledger_url)
        if self.on_postgres:
            self.ledger = self.ledger.set(password=PASSWORD)
        self.budget = {"epsilon": 1.0, "delta": 1e-6}
        self.bug = None
        self.workers = []
        self._forker = forker

    @property
    def on_postgres(self):
        return self.ledger.get_backend_name() == "postgresql"

    def command(self, command, *options, trap=None, ledger=None, source=None, sink=None):
        """Start a worker. `source` adds keys to that block, and `sink` replaces the other."""
        reading = {"field": "count", "group_by": {"campaign": list(GROUPS)}}
        config = self.folder / f"{uuid.uuid4().hex}.yaml"
        settings = {
            "name": self.name,
            "start": START.isoformat(),
            "step": "1m",
            "window": f"{STEPS_PER_WINDOW}m",
            "budget": self.budget,
            "source": self.store.source | reading | (source or {}),
            "sink": sink or self.store.sink(self.name),
            "filters": FILTERS,
        }
        config.write_text(yaml.safe_dump(settings))
        url = (ledger or self.ledger).render_as_string(hide_password=False)
        environment = {"PRIVCONV_LEDGER": url, "PLANTED_TOKEN": TOKEN}
        worker = self._forker.start([command, config, *options], environment, trap, self.bug)
        self.workers.append(worker)
        return worker

    def start(self, windows=WINDOWS, trap=None, **changes):
        """Begin `privconv run` for the first so many windows."""
        until = START + timedelta(minutes=windows * STEPS_PER_WINDOW)
        return self.command("run", "--until", until.isoformat(), trap=trap, **changes)

    def run(self, windows=WINDOWS, trap=None, **changes):
        return self.start(windows, trap, **changes).finished()

    def race(self, targets, traps=()):
        """A run for each of `targets`, let loose together, and one more for each of `traps`."""
        gate = Trap("pause", "start")
        racers = [self.start(windows, gate) for windows in targets]
        for racer in racers:
            racer.until_paused()
        doomed = [self.start(max(targets), trap) for trap in traps]
        for racer in racers:
            racer.proceed()
        return [racer.finished() for racer in racers + doomed]

    def published(self):
        return self.store.rows(self.name)

    def release_records(self):
        return self.store.rows(f"{self.name}_releases")
