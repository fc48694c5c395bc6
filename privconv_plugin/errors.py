"""The errors a user can meet. Their text never holds a raw value, a seed or a credential."""

import traceback
from pathlib import Path


class PrivconvError(Exception):
    """A failure with a known cause, and what to do about it."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


class InputError(PrivconvError, ValueError):
    """A config, an argument or an input file is wrong."""

    exit_code = 2


class RefusalError(PrivconvError):
    """Going on would be unsafe or cannot work. Trying again does not help."""

    exit_code = 3


class TransientError(PrivconvError):
    """A server, the disk or the ledger failed in a way that may pass. Trying again is safe."""

    exit_code = 4


class WaitingError(TransientError):
    """A due window's data has not all arrived. The windows before it were released."""


def describe_unexpected(error: BaseException) -> str:
    """Where an unforeseen exception arose. Its own text is withheld: it may quote raw data."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return (
        f"An unexpected {type(error).__name__} arose at {places}. Its text is withheld in case it "
        "quotes raw data. Trying again is safe; if it recurs, please report this line as a bug."
    )
