"""k-way marginals and the paper's generalised marginals, over named yes/no attributes."""

import contextlib
import difflib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from privconv_plugin.arrays import Floats, Ints
from privconv_plugin.errors import InputError
from privconv_plugin.mechanisms.arguments import check_choice, checked_mu, checked_whole
from privconv_plugin.mechanisms.formula import Formula, quoted
from privconv_plugin.mechanisms.partition import Allocation
from privconv_plugin.mechanisms.walsh import Tables, release_tables
from privconv_plugin.privacy.accounting import NoiseKind
from privconv_plugin.privacy.budget import Budget

MOST_ATTRIBUTES = 22
MOST_CELLS = 1 << MOST_ATTRIBUTES


class DataFrame(Protocol):
    """As pandas and polars have it."""

    @property
    def columns(self) -> Iterable[Any]: ...

    def __getitem__(self, name: str, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Marginal:
    """One table of private counts, with an axis for each attribute: 0 is no, and 1 is yes.

    A cell counts the rows that satisfy `query` when each name in it means "the row agrees with
    the cell on this attribute". So the all-yes cell is the query as it reads.
    """

    query: str
    attributes: tuple[str, ...]
    values: Floats
    stderr: Floats


def private_marginals(
    table: Mapping[str, ArrayLike] | DataFrame,
    budget: Budget,
    *,
    way: int | None = None,
    queries: str | Sequence[str] = (),
    attributes: Sequence[str] | None = None,
    noise: NoiseKind = "gaussian",
    allocation: Allocation = "optimal",
) -> list[Marginal]:
    """Count a table's rows by yes/no attributes, spending `budget` once for all the results.

    Every call spends the budget anew: nothing records it.

    Args:
        table: Columns of booleans, or of 0 and 1. Their names are public.
        budget: The (ε, δ) that protects the presence of one row.
        way: k, for the marginal of every k of `attributes`. These come first in the result.
        queries: Formulas such as "smoker and not insured or 'over 65'".
        attributes: The columns that `way` chooses from. Default: all.
        noise: "gaussian", or the paper's "laplace".
        allocation: "optimal", or the paper's SpectralPartition, "partition".

    Raises:
        InputError: An argument is wrong, or the request is too large. Nothing has been drawn.
    """
    mu = checked_mu(budget, noise)
    check_choice("allocation", allocation, Allocation)
    request = Request.of(_column_names(table), way, queries, attributes)
    used = request.used
    bit = {name: len(used) - 1 - position for position, name in enumerate(used)}

    def tables(truth: ArrayLike, choices: list[tuple[str, ...]]) -> Tables:
        # The kernel's argument is cell ⊕ row, in which agreement is 0: the truth table reversed.
        kernel = np.asarray(truth, dtype=np.int64)[::-1]
        return Tables(kernel, np.array([[bit[name] for name in names] for names in choices]))

    labels: list[tuple[str, tuple[str, ...]]] = []
    workload = []
    if request.way:
        choices = list(itertools.combinations(request.attributes, request.way))
        labels += [(" and ".join(map(quoted, names)), names) for names in choices]
        workload.append(tables(np.arange(1 << request.way) == (1 << request.way) - 1, choices))
    for formula in request.formulas:
        labels.append((formula.text, formula.attributes))
        workload.append(tables(formula.truth_table(), [formula.attributes]))

    released = release_tables(_histogram(table, used), workload, mu, noise, allocation)
    answers = itertools.chain.from_iterable(zip(*part, strict=True) for part in released)
    return [
        Marginal(query, names, values.reshape([2] * len(names)), np.full([2] * len(names), stderr))
        for (query, names), (values, stderr) in zip(labels, answers, strict=True)
    ]


@dataclass(frozen=True)
class Request:
    """What was asked for, checked against the table's column names alone."""

    way: int
    attributes: tuple[str, ...]
    formulas: tuple[Formula, ...]

    @classmethod
    def of(
        cls,
        columns: Sequence[str],
        way: int | None,
        queries: str | Sequence[str],
        attributes: Sequence[str] | None,
    ) -> "Request":
        formulas = tuple(map(Formula.parse, _texts("queries", queries)))
        if way is None and not formulas:
            raise InputError("Nothing was asked for.", "Give way, a query, or both.")
        if way is None and attributes is not None:
            raise InputError("A list of attributes needs way.", "A query names its own.")
        chosen = (
            ()
            if way is None
            else _texts("attributes", columns if attributes is None else attributes)
        )
        request = cls(
            0 if way is None else checked_whole("way", way, MOST_ATTRIBUTES), chosen, formulas
        )
        request._check_names(columns)
        request._check_size()
        return request

    @property
    def used(self) -> list[str]:
        named = (formula.attributes for formula in self.formulas)
        return list(dict.fromkeys(itertools.chain(self.attributes, *named)))

    def _check_names(self, columns: Sequence[str]) -> None:
        for name in self.used:
            if name not in columns:
                near = difflib.get_close_matches(name, [str(column) for column in columns], 1)
                raise InputError(
                    f"The table has no column {name!r}.",
                    f"Did you mean {near[0]!r}?" if near else "Check its header.",
                )
            if columns.count(name) > 1 or self.attributes.count(name) > 1:
                raise InputError(f"The attribute {name!r} appears twice.", "Keep one.")

    def _check_size(self) -> None:
        if self.way > len(self.attributes):
            raise InputError(
                f"way is {self.way}, but the number of attributes is {len(self.attributes)}."
            )
        if len(self.used) > MOST_ATTRIBUTES:
            raise InputError(
                f"{len(self.used)} attributes are in use, and the limit is {MOST_ATTRIBUTES}: "
                "time and memory double with each.",
                "Choose fewer attributes.",
            )
        cells = sum(1 << len(formula.attributes) for formula in self.formulas)
        cells += math.comb(len(self.attributes), self.way) << self.way if self.way else 0
        if cells > MOST_CELLS:
            raise InputError(
                f"The result would have {cells:,} cells, and the limit is {MOST_CELLS:,}.",
                "Lower way, or use fewer attributes or queries.",
            )


def _texts(name: str, values: object) -> tuple[str, ...]:
    texts = (
        tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)
    )
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} must be given as text.")
    return texts


def _column_names(table: object) -> list[str]:
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(table, "columns") and hasattr(table, "__getitem__"):
        return list(table.columns)
    raise InputError(
        "table must be a data frame, or a mapping from names to columns.",
        "For an array, pass dict(zip(names, array.T)).",
    )


def _histogram(table: Mapping[str, ArrayLike] | DataFrame, names: Sequence[str]) -> Ints:
    cells = _yes_or_no(names[0], table[names[0]])
    for name in names[1:]:
        column = _yes_or_no(name, table[name])
        if len(column) != len(cells):
            raise InputError(f"The columns {names[0]!r} and {name!r} differ in length.")
        cells = 2 * cells + column
    return np.bincount(cells, minlength=1 << len(names))


def _yes_or_no(name: str, values: ArrayLike) -> Ints:
    with contextlib.suppress(TypeError, ValueError):
        column = np.asarray(values)
        yes = column == 1
        if column.ndim == 1 and (yes | (column == 0)).all() and not np.ma.is_masked(values):
            return np.asarray(yes, dtype=np.int64)
    raise InputError(
        f"The column {name!r} must hold only True and False, or 1 and 0.",
        "Convert it and fill in missing values, or leave it out of attributes.",
    )
