"""A small stream with planted secrets, and the workers that have been run on it."""

import csv
import random
import uuid
from collections import Counter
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
PERSON = "planted-person-"
FILTERS = (
    {"name": "noisy", "type": "decayed_sum", "decay": "window", "span": "1m"},
    {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "2m"},
    {"name": "swing", "type": "volatility", "span": "4m", "factor": 0.9},
    {"name": "trend", "type": "hp_trend", "smoothing": 10},
)


def step_time(step):
    return int(START.timestamp() + 60 * step) * 10**9


def window_start(window):
    return (START + timedelta(minutes=window * STEPS_PER_WINDOW)).isoformat()


def _planted_events():
    """Two records for each group and step, of nine digits: no log holds one by chance.

    No person has two in a window.
    """
    draws = random.Random(0)
    for first in range(0, WINDOWS * STEPS_PER_WINDOW, STEPS_PER_WINDOW):
        places = [
            (step_time(first + step) + second * 10**9, group)
            for step in range(STEPS_PER_WINDOW)
            for group in (*GROUPS, UNDECLARED)
            for second in (0, 30)
        ]
        for place, person in zip(
            places, draws.sample(range(len(places)), len(places)), strict=True
        ):
            yield *place, draws.randrange(300_000_000, 400_000_000), f"{PERSON}{person}"


EVENTS = list(_planted_events())


def load_events(influx):
    """Returns the name of a new database that holds them."""
    database = influx.new_database()
    lines = [
        f"clicks,campaign={group},user={user} count={count}i {time}"
        for time, group, count, user in EVENTS
    ]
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
            lines = [
                f"{_iso(time)},{group},{count},{user}\n" for time, group, count, user in EVENTS
            ]
            events.write_text("".join(["time,campaign,count,user\n", *lines]))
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


def _with_password(url):
    ledger = make_url(url)
    return ledger.set(password=PASSWORD) if ledger.get_backend_name() == "postgresql" else ledger


class Stream:
    filters = FILTERS
    epsilon = 1.0

    def __init__(self, forker, folder, new_url, ledger, store, name="clicks"):
        """`new_url` gives the URL of an empty ledger on a backend."""
        self.name, self.folder, self.store = name, folder, store
        self._forker, self._new_url, self._sink_name = forker, new_url, name
        self.ledger = _with_password(ledger)
        self.budget = {"epsilon": self.epsilon, "delta": 1e-6}
        self.bug = self.end = None
        self.trimmed_before = 0
        self.workers = []

    @property
    def on_postgres(self):
        return self.ledger.get_backend_name() == "postgresql"

    def new_ledger(self, backend):
        return _with_password(self._new_url(backend))

    def settings(self):
        reading = {"field": "count", "group_by": {"campaign": list(GROUPS)}}
        return {
            "name": self.name,
            "start": START.isoformat(),
            "end": self.end,
            "step": "1m",
            "window": f"{STEPS_PER_WINDOW}m",
            "budget": self.budget,
            "source": self.store.source | reading,
            "sink": self.store.sink(self._sink_name),
            "filters": list(self.filters),
        }

    def totals(self):
        """What the noise is added to, by time and group."""
        totals = Counter()
        for time, group, count, _ in EVENTS:
            totals[time - time % (60 * 10**9), group] += count
        return totals

    def write_config(self, source=None, sink=None):
        """`source` adds keys to that block, and `sink` replaces the other."""
        config, settings = self.folder / f"{uuid.uuid4().hex}.yaml", self.settings()
        settings |= {
            "source": settings["source"] | (source or {}),
            "sink": sink or settings["sink"],
        }
        config.write_text(yaml.safe_dump(settings))
        return config

    def start_worker(self, arguments, trap=None, ledger=None, may_be_refused=False):
        url = (ledger or self.ledger).render_as_string(hide_password=False)
        environment = {"PRIVCONV_LEDGER": url, "PLANTED_TOKEN": TOKEN}
        worker = self._forker.start(arguments, environment, trap, self.bug)
        worker.may_be_refused = may_be_refused
        self.workers.append(worker)
        return worker

    def command(self, command, *options, source=None, sink=None, **how):
        return self.start_worker([command, self.write_config(source, sink), *options], **how)

    def start(self, windows=WINDOWS, trap=None, **changes):
        """Begin `privconv run` for the first so many windows."""
        return self.command("run", "--until", window_start(windows), trap=trap, **changes)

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
        return self.store.rows(self._sink_name)

    def release_records(self):
        return self.store.rows(f"{self._sink_name}_releases")
