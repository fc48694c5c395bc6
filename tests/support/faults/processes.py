"""Starting and following the workers of `worker`."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path

DEADLINE_SECONDS = 300
KILLED = "killed"


@dataclass(frozen=True)
class Trap:
    """`action` is kill, pause, fill (no file can pass `size` bytes) or tear (death on trying)."""

    action: str
    moment: str
    nth: int = 1
    size: int = 0


class Worker:
    def __init__(self, channel, output, trap):
        self.trap = trap
        self.notes = defaultdict(list)
        self.output = ""
        self._channel = channel
        self._trapped_or_over = threading.Event()
        self._readers = [
            threading.Thread(target=self._read_notes, daemon=True),
            threading.Thread(target=self._read_output, args=(output,), daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    def _read_notes(self):
        with self._channel.makefile("rb") as lines:
            for line in lines:
                if line.endswith(b"\n"):  # A kill can cut the last one short.
                    kind, value = json.loads(line)
                    self.notes[kind].append(value)
                    if kind == "trapped":
                        self._trapped_or_over.set()
        self._trapped_or_over.set()

    def _read_output(self, descriptor):
        with os.fdopen(descriptor, errors="replace") as output:
            self.output = output.read()

    @property
    def trapped(self):
        return bool(self.notes["trapped"])

    @property
    def ending(self):
        """The exit code, or KILLED."""
        return self.notes["exit"][0] if self.notes["exit"] else KILLED

    @property
    def committed(self):
        return sorted(window for batch in self.notes["committed"] for window in batch)

    def pauses(self):
        """Wait until it is in its trap, or has ended without meeting it."""
        assert self._trapped_or_over.wait(DEADLINE_SECONDS), "The worker hangs."
        return self.trapped

    def until_paused(self):
        assert self.pauses(), self.finished().output
        return self

    def proceed(self):
        self._channel.sendall(b".")
        return self

    def kill(self):
        """SIGKILL, for a worker that is paused."""
        self._channel.sendall(b"!")
        return self.finished()

    def finished(self):
        for reader in self._readers:
            reader.join(DEADLINE_SECONDS)
            assert not reader.is_alive(), "The worker hangs."
        self._channel.close()
        return self


class Forker:
    """A warm process to fork from. pytest's own will not do: polars' threads do not survive."""

    def __enter__(self):
        self._jobs, theirs = socket.socketpair()
        self._jobs.settimeout(DEADLINE_SECONDS)
        single = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "tests.support.faults.worker", str(theirs.fileno())],
                cwd=Path(__file__).parents[3],
                env=os.environ | single,
                pass_fds=[theirs.fileno()],
            )
        return self

    def __exit__(self, *_):
        self._jobs.close()
        self._process.wait()

    def start(self, arguments, environment, trap=None, bug=None):
        """Begin `privconv ARGUMENTS`."""
        job = {
            "arguments": [str(argument) for argument in arguments],
            "environment": environment,
            "trap": trap and asdict(trap),
            "bug": bug,
        }
        (channel, theirs), (output, their_output) = socket.socketpair(), os.pipe()
        socket.send_fds(self._jobs, [json.dumps(job).encode()], [theirs.fileno(), their_output])
        theirs.close()
        os.close(their_output)
        assert self._jobs.recv(1), "The process to fork from has died."
        return Worker(channel, output, trap)
