"""Faults by name. Each runs a `Stream` up to some window, and returns whether the fault struck."""

import threading

from tests.support.faults.chores import copy_ledger, rename_stream, trim_ledger
from tests.support.faults.postgres_proxy import CommitCutter
from tests.support.faults.processes import Trap
from tests.support.faults.stream import STEPS_PER_WINDOW, WINDOWS, Influx, step_time
from tests.support.influx import proxy as http
from tests.support.ledger.entries import drop_connections

RACERS = 8
_MOST_OF_MOMENT = {
    "statement": 120,
    "any_commit": 40,
    "drawn": 3,
    "before_commit": 2,
    "after_commit": 2,
    "before_write": 2,
    "after_write": 2,
    "flush": 2,
}


def _death(stream, draws):
    moments = _MOST_OF_MOMENT | ({} if isinstance(stream.store, Influx) else {"fsync": 6})
    moment = draws.choice(sorted(moments))
    return Trap("kill", moment, draws.randint(1, moments[moment]))


def kill(stream, windows, draws):
    return stream.run(windows, _death(stream, draws)).trapped


def _file_limit(action, stream, draws):
    """A limit that falls within the SQLite file or the sink's, whichever is written next."""
    if not stream.on_postgres and (isinstance(stream.store, Influx) or draws.random() < 0.6):
        moment = draws.choice(["start", "drawn", "before_commit"])
        return Trap(action, moment, size=draws.randrange(80_000))
    return Trap(action, "flush", size=draws.randrange(3_000))


def die_mid_write(stream, windows, draws):
    return stream.run(windows, _file_limit("tear", stream, draws)).ending != 0


def fill_disk(stream, windows, draws):
    return stream.run(windows, _file_limit("fill", stream, draws)).ending != 0


def race(stream, windows, draws):
    targets = [windows, *(draws.randint(1, windows) for _ in range(RACERS - 1))]
    doomed = draws.randint(0, 2)
    stream.race(targets[: RACERS - doomed], [_death(stream, draws) for _ in range(doomed)])
    return True


def change_budget(stream, windows, draws):
    """No fault, but a new epoch amid the others."""
    stream.budget = stream.budget | {"epsilon": stream.budget["epsilon"] * 0.9}
    return True


def interrupt_republish(stream, windows, draws):
    if not any(worker.committed for worker in stream.workers):
        return False
    return stream.command("republish", trap=_death(stream, draws)).finished().trapped


def run_with_cut_commit(stream, windows, *, lands, nth=1):
    with CommitCutter(stream.ledger.port, lands=lands, nth=nth) as cutter:
        worker = stream.run(windows, ledger=stream.ledger.set(port=cutter.port))
    return worker, cutter.cut


def lose_commit(stream, windows, draws):
    return run_with_cut_commit(stream, windows, lands=False, nth=draws.randint(1, 2))[1]


def lose_commit_reply(stream, windows, draws):
    return run_with_cut_commit(stream, windows, lands=True, nth=draws.randint(1, 2))[1]


def lose_lock(stream, windows, draws):
    """A worker stalls and loses its lock, another overtakes it, and then the first wakes."""
    moment = draws.choice(["drawn", "before_commit", "after_commit", "before_write"])
    stalled = stream.start(windows, Trap("pause", moment))
    if paused := stalled.pauses():
        drop_connections(stream.ledger)
        stream.run(min(windows + 1, WINDOWS))
        stalled.proceed()
    stalled.finished()
    return paused


def _run_through(stream, windows, fault, **rule):
    proxy = stream.store.proxy
    before = proxy.injected
    proxy.inject(fault, **rule)
    stream.run(windows)
    proxy.mend()
    return proxy.injected > before


def influx_down(stream, windows, draws):
    """From the start, or from some request on."""
    if after := draws.randint(0, 12):
        fault = draws.choice([http.hang_up(), http.status(503), http.status(500)])
        return _run_through(stream, windows, fault, after=after)
    with stream.store.proxy.down():
        return stream.run(windows).ending != 0


def cut_read(stream, windows, draws):
    cut = http.cut_reply(draws.uniform(0.05, 0.95), tidily=draws.random() < 0.5)
    fault = draws.choice([cut, cut, http.error_at_end()])
    rule = {"after": draws.randint(0, 1), "times": draws.choice([1, float("inf")])}
    return _run_through(stream, windows, fault, on=http.is_read, **rule)


def lose_write_reply(stream, windows, draws):
    rule = {"after": draws.randint(0, 2), "times": draws.choice([1, float("inf")])}
    fault = http.hang_up(after_forwarding=True)
    return _run_through(stream, windows, fault, on=http.is_write, **rule)


def slow_read(stream, windows, draws):
    """One reply takes longer than the source's `timeout`."""
    proxy, arrived, proceed = stream.store.proxy, threading.Event(), threading.Event()
    proxy.inject(http.held(arrived, proceed), on=http.is_read, times=1)
    stream.run(windows, source={"timeout": "1s"})
    proceed.set()
    proxy.mend()
    return arrived.is_set()


def strand_write(stream, windows):
    """Fail a run at its last write of points. Returns a function that lets that write arrive."""
    proxy, stranded = stream.store.proxy, []
    last_point = f" {step_time(windows * STEPS_PER_WINDOW - 1)}\n".encode()
    proxy.inject(stranded.append, on=lambda ask: http.is_write(ask) and last_point in ask.body)
    stream.run(windows)
    proxy.mend()
    return stranded[0] if stranded else None


def late_write(stream, windows, draws):
    """A failed run's write reaches the server after the next run's newer revisions."""
    if arrive := strand_write(stream, windows):
        stream.run(min(windows + 1, WINDOWS))
        assert arrive().status == 204
    return bool(arrive)


def faults_for(stream):
    on_influx = isinstance(stream.store, Influx)
    faults = [kill, kill, kill, kill, race, change_budget, interrupt_republish]
    faults += [copy_ledger, copy_ledger, rename_stream, trim_ledger]
    if stream.on_postgres:
        faults += [lose_commit, lose_commit_reply, lose_lock]
    if on_influx:
        faults += [influx_down, cut_read, lose_write_reply, slow_read, late_write]
    if not (stream.on_postgres and on_influx):
        faults += [die_mid_write, fill_disk]
    return faults


def play(stream, draws):
    """Three to five faults as the stream advances. Returns the names of those that struck."""
    struck = []
    for windows in sorted(draws.choices(range(2, WINDOWS + 1), k=draws.randint(3, 5))):
        fault = draws.choice(faults_for(stream))
        print(f"{fault.__name__}, up to window {windows}")
        if fault(stream, windows, draws):
            struck.append(fault.__name__)
    return struck
