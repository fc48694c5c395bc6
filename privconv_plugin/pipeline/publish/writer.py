"""Writing to the sink while the next values are computed."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

_MOST_WAITING = 6


class OrderedWriter:
    """Runs writes one at a time, in order, on another thread. After one fails, none runs."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._waiting: deque[tuple[Future[None], Callable[[], None] | None]] = deque()
        self._stopped = False

    def submit(self, write: Callable[[], None], then: Callable[[], None] | None = None) -> None:
        """`then` runs on the caller's thread, some time after `write` has succeeded."""
        self._waiting.append((self._thread.submit(self._run, write), then))
        self.wait(_MOST_WAITING)

    def _run(self, write: Callable[[], None]) -> None:
        if not self._stopped:
            try:
                write()
            except BaseException:
                self._stopped = True
                raise

    def wait(self, leaving: int = 0) -> None:
        """Raise the first failure among the finished writes."""
        while self._waiting and (len(self._waiting) > leaving or self._waiting[0][0].done()):
            future, then = self._waiting.popleft()
            future.result()
            if then:
                then()

    def close(self) -> None:
        self._stopped = True
        self._thread.shutdown(cancel_futures=True)
