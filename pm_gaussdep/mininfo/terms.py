"""The user's terms: expanding them into one statistic for each θ, and matching θ to them.

A term as it is written, such as ``("x", "habitat")``, is a *family*. It gives one statistic for
each level of a category, column of a vector, and output of a function.
"""

import inspect
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.errors import GaussdepError, ModelError
from pm_gaussdep._shared.labels import (
    as_labels,
    find_labels,
    in_order,
    join_labels,
    match_labels,
    plain,
    repeated,
    suggest,
)
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, Floats, LabelsLike, ValuesLike
from pm_gaussdep.mininfo.arrangements import SCORE, VALUE, EncodedTable, Factor, Function, Term
from pm_gaussdep.mininfo.encoding import MISSING, Encoding

_FEWER = "Use fewer terms or columns, or merge the rare levels of a category."

_FORMS = (
    "A term is a tuple of columns to multiply, such as ('x', 'y'); 'pairs', for every pair; or a "
    "named function of columns, such as {'ratio': lambda x, y: x / (1 + y)} or "
    "{'ratio': (function, ['x', 'y'])}."
)

type Formula = Callable[..., ArrayLike]
#: ``"pairs"``, a product, a function, or a list or dict of those, as ``gd.Statistics`` describes.
type TermsLike = str | Formula | Iterable[object]


class WrittenTerm(NamedTuple):
    """A term as the user wrote it. ``names`` are columns or vectors.

    ``paired`` tells that it came from ``"pairs"``.
    """

    label: str | None
    names: tuple[Hashable, ...]
    function: Formula | None = None
    paired: bool = False


def read_terms(
    terms: TermsLike, table: Table, known: Sequence[Hashable], variables: Sequence[Hashable]
) -> list[WrittenTerm]:
    """Return the families in ``terms``, which may name any ``known`` column or vector.

    ``"pairs"`` ranges over ``variables``.
    """

    def read(item: object, label: str | None = None) -> Iterator[WrittenTerm]:
        match item:
            case str("pairs"):
                count = math.comb(len(paired := table.with_names(variables)), 2)
                Limit.TERMS.check(count, _FEWER, "counting one for each pair")
                for own in itertools.combinations(paired, 2):
                    yield WrittenTerm(None, own, paired=True)
            case str() if ":" in item and item not in known:
                yield WrittenTerm(label, tuple(item.split(":")))
            case Mapping():
                for name, value in item.items():
                    yield from read(value, str(name))
            case _ if callable(item):
                yield _read_function(label, item, table, known)
            case [function, names] if callable(function) and label is not None:
                yield WrittenTerm(label, tuple(as_labels(names, known)), function)
            case [*names] if not any(map(callable, names)):
                yield WrittenTerm(label, tuple(map(plain, names)))
            case _:
                raise ModelError(f"The term {item!r} is not a product or a function. {_FORMS}")

    product = isinstance(terms, tuple) and terms and all(name in known for name in terms)
    if product or isinstance(terms, str | Mapping) or not isinstance(terms, Iterable):
        terms = [terms]
    if not (written := [family for item in terms for family in read(item)]):
        raise ModelError(f"There are no terms. {_FORMS} {table.list_columns()}")
    table.positions(dict.fromkeys(n for term in written for n in term.names if n not in known))
    return written


def _read_function(
    label: str | None, function: Formula, table: Table, known: Sequence[Hashable]
) -> WrittenTerm:
    """Find a function's columns: its arguments' names, or those that it takes from a table."""
    label = label or getattr(function, "__name__", "<lambda>")
    if label == "<lambda>":
        raise ModelError(f"A function needs a name, to label its parameter. {_FORMS}")
    required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    if any(p.kind is not p.POSITIONAL_OR_KEYWORD for p in required):
        raise ModelError(f"Say which columns the term {label!r} takes. {_FORMS}")
    names: list[Hashable] = [p.name for p in required]
    if len(names) != 1 or names[0] in known:
        return WrittenTerm(label, tuple(names), function)
    seen: dict[Hashable, np.ndarray] = {}
    with _named_failure(label), np.errstate(all="ignore"):
        function(_Columns(lambda name: seen.setdefault(name, table[name].cells.to_numpy())))
    names = list(seen)
    return WrittenTerm(
        label, tuple(names), lambda *arrays: function(_Columns(lambda n: arrays[names.index(n)]))
    )


class _Columns:
    """What a function of the whole table receives: columns by key or by attribute."""

    def __init__(self, fetch: Callable[[Hashable], np.ndarray]) -> None:
        self._fetch = fetch

    def __getitem__(self, label: Hashable) -> np.ndarray:
        return self._fetch(label)

    __getattr__ = __getitem__


@contextmanager
def _named_failure(label: str) -> Iterator[None]:
    """Say which term's function failed when it was first called."""
    try:
        yield
    except GaussdepError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {label!r} failed on the table, which gives it each column as a NumPy "
            f"array: {error}. Use NumPy functions, such as np.cos and np.where."
        ) from error


def expand_terms(
    families: Sequence[WrittenTerm], encoding: Encoding, values: Floats, copula: bool | None
) -> list[Term]:
    """Return one term for each level of a category, part of a vector and output of a function.

    ``values`` is an encoded table without gaps, on which functions are tried.
    """
    outputs = [r.function and _expand_function(r, r.function, encoding, values) for r in families]
    both = list(zip(families, outputs, strict=True))
    count = sum(len(own) if own else _count_product(r, encoding, copula) for r, own in both)
    Limit.TERMS.check(count, _FEWER)
    terms = [term for r, own in both for term in own or _expand_product(r, encoding, copula)]
    if twice := repeated(term.label for term in terms):
        raise ModelError(f"Duplicate terms: {join_labels(twice)}. Give each term once.")
    return terms


def _count_product(written: WrittenTerm, encoding: Encoding, copula: bool | None) -> int:
    """Return the number of statistics in a product, without listing them."""
    return math.prod(
        math.comb(len(_factors(written, name, encoding, copula)) + power - 1, power)
        for name, power in Counter(written.names).items()
    )


def _expand_product(written: WrittenTerm, encoding: Encoding, copula: bool | None) -> list[Term]:
    """Return a statistic for each way of choosing one factor from each name."""
    options = [_factors(written, name, encoding, copula) for name in written.names]
    family = written.label or ":".join(map(str, written.names))
    # A repeated vector gives each product twice, as (a, b) and (b, a); keep the first.
    labels: dict[tuple[Factor, ...], str] = {}
    for choice in itertools.product(*options):
        factors = tuple(sorted((factor for _, factor in choice), key=str))
        labels.setdefault(factors, ":".join(text for text, _ in choice))
    if written.label is not None:
        labels = {f: family if len(labels) == 1 else f"{family}[{t}]" for f, t in labels.items()}
    variables = encoding.variables_of(written.names)
    return [Term(label, family, written.names, variables, own) for own, label in labels.items()]


def _factors(
    written: WrittenTerm, name: Hashable, encoding: Encoding, copula: bool | None
) -> list[tuple[str, Factor]]:
    """Return labelled factors: each column's value or score, or its levels but the reference."""
    factors = []
    for column in encoding.columns_of(name):
        scored = (written.paired or column.ordered) if copula is None else copula
        if column.levels is None or (column.ordered and scored):
            factors.append((str(column.label), (column.slot, SCORE if scored else VALUE)))
            continue
        levels = [*column.levels, *[MISSING][: column.gap_is_level]]
        # A column with one level keeps it, so that its terms are refused as constant, not lost.
        codes = [code for code in range(len(levels)) if code != column.reference] or [0]
        factors += [(f"{column.label}[{levels[code]}]", (column.slot, code)) for code in codes]
    return factors


def _expand_function(
    written: WrittenTerm, formula: Formula, encoding: Encoding, values: Floats
) -> list[Term]:
    """Return a statistic for each output, having tried the function on the encoded ``values``."""
    label, names, rows = str(written.label), written.names, len(values)
    function = Function(formula, partial(encoding.read, names))
    if not (arguments := function.read(values)):
        raise ModelError(f"The term {label!r} is constant: it reads no column. {_FORMS}")
    with _named_failure(label):
        whole = function(arguments)
    if whole.ndim not in (1, 2) or len(whole) != rows or not whole.size:
        raise ModelError(
            f"The term {label!r} must return one number, or one vector, for each of the {rows} "
            f"rows; it returned shape {whole.shape}."
        )
    for some in (np.arange(rows)[::-2], np.array([0, 0, rows - 1])):
        part = function([argument[some] for argument in arguments])
        if part.shape != whole[some].shape or not np.allclose(
            part, whole[some], rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ModelError(
                f"The term {label!r} is not a function of one row: its value depends on the other "
                "rows, as a mean, a rank or a random number does. Centre, scale or rank the "
                "columns in the table itself."
            )
    term = Term(label, label, names, encoding.variables_of(names), function=function)
    if whole.ndim == 1:
        return [term]
    return [term._replace(label=f"{label}[{i}]", output=i) for i in range(whole.shape[1])]


def in_term_order(values: ValuesLike, terms: Sequence[str], what: str) -> Array:
    """Put labelled values into the order of ``terms``; return anything else as it is.

    A dict becomes a list, and may give the product ``"x:y"`` as ``("x", "y")``.
    """
    if not isinstance(values, Mapping):
        return in_order(what, values, terms)
    labels = [":".join(map(str, key)) if isinstance(key, tuple) else key for key in values]
    entries = list(values.values())
    return [entries[at] for at in match_labels(what, labels, terms)]


def term_vector(
    values: ValuesLike, terms: Sequence[str], what: str, *, repeat: bool = False
) -> Floats:
    """Return one finite number for each term; with ``repeat``, one number serves for all."""
    vector = real_array(what, in_term_order(values, terms, what))
    if vector.ndim == 0:
        vector = np.full(len(terms) if repeat else 1, vector)
    if vector.shape != (len(terms),) or not np.isfinite(vector).all():
        raise ModelError(
            f"{what} must hold one finite number for each of the {len(terms)} terms "
            f"{join_labels(terms)}; got {values!r}."
        )
    return vector


def term_positions(table: EncodedTable, terms: LabelsLike) -> list[int]:
    """Return the positions of terms given by label, family or columns; ``None`` means all."""
    known = table.terms
    found: set[int] = set()
    for name in table.labels if terms is None else as_labels(terms, [t.names for t in known]):
        if not (hits := {k for k, t in enumerate(known) if name in (t.label, t.family, t.names)}):
            raise ModelError(
                f"There is no term {name!r}.{suggest(name, table.labels)} "
                f"The terms are {join_labels(table.labels, 20)}."
            )
        found |= hits
    if not found:
        raise ModelError("There are no terms to test.")
    return sorted(found)


_BATCH = ("chain", "draw", "sample")


def read_draws(theta: ValuesLike, terms: Sequence[str], dim: str) -> xr.DataArray:
    """Return θ with the dimension ``dim``, after ``draw`` or ``chain`` and ``draw`` in a batch."""
    if is_tensor(theta):
        raise ModelError(
            "theta must be numbers. Sample first, and use MinInfoModel.from_posterior."
        )
    coords: dict[str, object] = {dim: list(terms)}
    if isinstance(theta, xr.DataArray):
        if len(others := [d for d in theta.dims if d not in _BATCH]) > 1:
            raise ModelError(
                f"theta has the dimensions {join_labels(others)} beside chain and draw. A model "
                "describes one table: choose its θ with .sel(), and give that table as data=."
            )
        theta = theta if others else theta.expand_dims(dim)
        theta = theta.transpose(*_BATCH, ..., missing_dims="ignore")
        coords |= {d: theta[d].to_numpy() for d in _BATCH[:2] if d in theta.dims}
    elif isinstance(theta, pd.DataFrame) and (find_labels(list(theta.index), terms) >= 0).any():
        theta = theta.T
    elif isinstance(theta, Mapping):
        each = [real_array("theta", own) for own in in_term_order(theta, terms, "theta")]
        theta = np.stack(np.broadcast_arrays(*each), axis=-1)
    values = np.array(real_array("theta", in_term_order(theta, terms, "theta")), ndmin=1)
    if values.shape[-1] != len(terms) or values.ndim > 3 or 0 in values.shape[:-1]:
        raise ModelError(
            f"theta must hold one number for each of the {len(terms)} terms {join_labels(terms)}, "
            f"after any axes for chains and draws; its shape is {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ModelError("theta must be finite, and holds a missing or infinite value.")
    dims = (*_BATCH[3 - values.ndim : 2], dim)
    counters = {d: np.arange(size) for d, size in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, {d: coords.get(d, counters[d]) for d in dims}, dims, name="theta")
