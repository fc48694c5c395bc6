"""Seeds are as secret as raw counts."""

import logging
import random
import traceback
from dataclasses import replace
from datetime import timedelta

import pytest

from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger.backends import Sqlite
from privconv_plugin.ledger.database import open_ledger
from privconv_plugin.ledger.journal import Journal
from privconv_plugin.operations.recovery import skip
from privconv_plugin.pipeline.run import run_stream
from privconv_plugin.privacy.randomness import Seed
from tests.support.ledger.entries import MEANING, entry, execute
from tests.support.streams.configs import START, stream_config

READABLE = b"thirty-two-bytes-of-planted-seed"
STEPS = 10


def stored_seeds(url):
    return dict(execute(url, "SELECT window_number, seed FROM privconv_seeds"))


def after(windows):
    return START + timedelta(minutes=STEPS * windows)


def small_stream(folder, **overrides):
    (folder / "events.csv").write_text("time,campaign,count\n2026-01-01T00:00:00Z,spring,3\n")
    short = [{"name": "recent", "type": "decayed_sum", "decay": "exponential", "factor": 0.7}]
    return stream_config(folder, window=f"{STEPS}m", filters=short, **overrides)


def test_a_seed_is_kept_just_as_long_as_the_taps_reach_it(each_ledger_url, tmp_path):
    config = small_stream(tmp_path)
    ever = {}
    for windows in (1, 2, 30, 31, 33):
        run_stream(config, ledger_url=each_ledger_url, until=after(windows))
        [(size,)] = execute(each_ledger_url, "SELECT length(shape) FROM privconv_channels")
        oldest_draw = windows * STEPS - (size // 8 - 1)
        live = stored_seeds(each_ledger_url)
        assert sorted(live) == list(range(max(oldest_draw // STEPS, 0), windows))
        ever |= live
    erased = [seed for window, seed in ever.items() if window not in live]
    assert len(erased) >= 3
    if each_ledger_url.startswith("sqlite"):
        on_disk = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
        assert all(seed in on_disk for seed in live.values())
        assert not any(seed in on_disk for seed in erased)


def test_seeds_end_with_their_noise(each_ledger_url, tmp_path):
    run_stream(small_stream(tmp_path), ledger_url=each_ledger_url, until=after(2))
    assert 1 in stored_seeds(each_ledger_url)
    changed = small_stream(tmp_path, budget={"epsilon": 0.5, "delta": 1e-6})
    run_stream(changed, ledger_url=each_ledger_url, until=after(3))
    assert list(stored_seeds(each_ledger_url)) == [2]
    skip(changed, after(5), each_ledger_url)
    assert stored_seeds(each_ledger_url) == {}


def lingering_seeds(url, file, pattern):
    """Erased seeds that are still in the file, as streams with many live ones take turns."""
    draws = random.Random(pattern)
    reach = {f"stream {number}": draws.choice([30, 100, 200]) for number in range(3)}
    seeds = {name: [] for name in reach}
    lingering = 0
    with open_ledger(url) as ledger:
        with ledger.reading() as connection:
            connection.exec_driver_sql("PRAGMA synchronous = OFF")
        for _ in range(80):
            name = draws.choice(list(reach))
            own = seeds[name]
            windows = range(len(own), len(own) + draws.choice([1, 10, 40]))
            own += [Seed.fresh() for _ in windows]
            oldest = max(len(own) - reach[name], 0)
            live = dict(enumerate(own[oldest:], oldest))
            new = replace(entry(windows, stream=name, seeds=live), blocks={})
            Journal(ledger, name).commit(new, MEANING)
            on_disk = file.read_bytes()
            lingering += sum(seed.secret in on_disk for seed in own[:oldest][-40:])
    return lingering


# One of the few patterns in which SQLite moves a row that is later erased.
PATTERN = 6


def test_no_copy_of_an_erased_seed_stays_in_a_busy_file(sqlite_url, tmp_path):
    assert lingering_seeds(sqlite_url, tmp_path / "ledger.sqlite", PATTERN) == 0


def test_secure_delete_alone_would_leave_copies(sqlite_url, tmp_path, monkeypatch):
    monkeypatch.setattr(Sqlite, "scrub", lambda *_: None)
    assert lingering_seeds(sqlite_url, tmp_path / "ledger.sqlite", PATTERN) > 0


def test_debug_logging_shows_no_seed(each_ledger_url, caplog):
    caplog.set_level(logging.DEBUG, "sqlalchemy.engine")
    with open_ledger(each_ledger_url) as ledger:
        journal = Journal(ledger, "clicks")
        journal.commit(entry(range(1), seeds={0: Seed(READABLE)}), MEANING)
        assert READABLE.decode() not in repr(journal.seeds(range(1)))
    assert READABLE.decode() not in caplog.text
    stored_seeds(each_ledger_url)
    assert READABLE.decode() in caplog.text, "Any other engine does log it."


def test_an_error_does_not_quote_the_row_with_the_seed(postgres_url):
    with open_ledger(postgres_url) as ledger:
        execute(postgres_url, "ALTER TABLE privconv_seeds ADD CHECK (window_number < 0)")
        with pytest.raises(RefusalError, match="check constraint") as raised:
            Journal(ledger, "clicks").commit(entry(range(1), seeds={0: Seed(READABLE)}), MEANING)
    shown = "".join(traceback.format_exception(raised.value))
    assert READABLE[:8].decode() not in shown
    assert READABLE[:8].hex() not in shown
