"""Seeded mixtures of every fault. PRIVCONV_FAULT_SCHEDULES=200 runs the long version."""

import os
import random

import pytest

from tests.support.faults.checks import finish_and_check
from tests.support.faults.schedules import play

SCHEDULES = int(os.environ.get("PRIVCONV_FAULT_SCHEDULES", "8"))
SET_UPS = [(ledger, store) for store in ("influx", "files") for ledger in ("sqlite", "postgres")]


@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_the_guarantees_survive_a_schedule_of_faults(faulty_stream, seed):
    stream = faulty_stream(*SET_UPS[seed % len(SET_UPS)])
    struck = play(stream, random.Random(seed))
    print(f"{len(stream.workers)} processes; struck:", *struck)
    finish_and_check(stream)
