"""Differentially private filters over event counts.

The names in `__all__` are the public Python surface. Each is imported when first used, because
Airflow imports this package whenever it starts or parses a DAG.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from privconv_plugin.errors import InputError, PrivconvError, RefusalError, TransientError

__all__ = [
    "Budget",
    "Convolution",
    "ErrorFigures",
    "InputError",
    "Marginal",
    "PrivconvError",
    "RefusalError",
    "TransientError",
    "compressibility_bound",
    "error_figures",
    "load_config",
    "private_convolve",
    "private_marginals",
]

if TYPE_CHECKING:
    from privconv_plugin.config.loader import load_config
    from privconv_plugin.mechanisms.bounds import ErrorFigures, compressibility_bound, error_figures
    from privconv_plugin.mechanisms.marginals import Marginal, private_marginals
    from privconv_plugin.mechanisms.one_shot import Convolution, private_convolve
    from privconv_plugin.privacy.budget import Budget
else:
    _MODULES = {
        "Budget": "privacy.budget",
        "Convolution": "mechanisms.one_shot",
        "ErrorFigures": "mechanisms.bounds",
        "Marginal": "mechanisms.marginals",
        "compressibility_bound": "mechanisms.bounds",
        "error_figures": "mechanisms.bounds",
        "load_config": "config.loader",
        "private_convolve": "mechanisms.one_shot",
        "private_marginals": "mechanisms.marginals",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
