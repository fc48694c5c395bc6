"""The privacy budget."""

from dataclasses import dataclass
from numbers import Real

from privconv_plugin.errors import InputError

# Calibration is tested against a high-precision oracle over these ranges.
EPSILON_RANGE = (1e-6, 1e12)
DELTA_RANGE = (1e-100, 0.5)


@dataclass(frozen=True)
class Budget:
    """The (ε, δ) of differential privacy."""

    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        for name, (low, high), usual in (
            ("epsilon", EPSILON_RANGE, "1"),
            ("delta", DELTA_RANGE, "1e-6"),
        ):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            # NumPy would compare a float32 with limits rounded to float32, where 1e-100 is zero.
            if not (is_number and 0 < value <= high and float(value) >= low):
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}, not {value!r}.",
                    f"A usual choice is {usual}.",
                )
            object.__setattr__(self, name, float(value))

    def __str__(self) -> str:
        return f"ε = {self.epsilon:g}, δ = {self.delta:g}"
