"""The filters, one module per family. A module here that defines a `FilterSpec` adds its type."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Annotated, Union

from pydantic import Field

from privconv_plugin.filters.base import FilterSpec
from privconv_plugin.filters.channel import concrete_subclasses

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

if TYPE_CHECKING:
    AnyFilterSpec = FilterSpec
else:
    AnyFilterSpec = Annotated[
        Union[tuple(concrete_subclasses(FilterSpec))],  # noqa: UP007
        Field(discriminator="type"),
    ]
