"""The errors a user can meet. Their text never holds a raw value, a seed or a credential."""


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
