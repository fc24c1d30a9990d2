"""The user's terms: expanding them into one statistic for each θ, and matching θ to them.

A term as it is written, such as ``("x", "habitat")``, is a *family*. It gives one statistic for
each level of a category, column of a vector, and output of a function.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.errors import DataError, GaussdepError, ModelError
from pm_gaussdep._shared.labels import as_labels, in_order, join_labels, plain, repeated
from pm_gaussdep._shared.limits import Limit, check_choice
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, Floats, LabelsLike, ValuesLike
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


#: A slot of the encoded table, and the level that it must equal, or else `VALUE` or `SCORE`.
type Factor = tuple[int, int]
VALUE, SCORE = -1, -2


class Term(NamedTuple):
    """One statistic: a product of ``factors``, or one ``output`` of a function.

    The terms that the user wrote as one, such as the levels of a category, share a ``family``.
    ``names`` are its columns or vectors, and ``variables`` the variables that they belong to.
    """

    label: str
    family: str
    names: tuple[Hashable, ...]
    variables: list[int]
    factors: tuple[Factor, ...] = ()
    function: Formula | None = None
    output: int = 0

    @property
    def scored(self) -> list[int]:
        """The slots whose normal scores it multiplies."""
        return [slot for slot, level in self.factors if level == SCORE]

    def call(self, arguments: Sequence[np.ndarray]) -> Floats:
        """Return all the outputs of its function, with shape (rows, outputs)."""
        assert self.function is not None
        result = _call(self.family, self.function, [own.copy() for own in arguments])
        if result.ndim not in (1, 2) or len(result) != len(arguments[0]):
            raise ModelError(
                f"The term {self.family!r} must return one number, or one vector, for each of the "
                f"{len(arguments[0])} rows; it returned shape {result.shape}."
            )
        if not np.isfinite(result).all():
            at = np.argwhere(~np.isfinite(result))[0][0]
            where = zip(self.names, arguments, strict=True)
            raise DataError(
                f"The term {self.family!r} is not finite at "
                f"{', '.join(f'{name} = {plain(a[at])}' for name, a in where)}. It must be finite "
                "for every combination of the columns' values, not only for the observed rows."
            )
        return result if result.ndim == 2 else result[:, None]


def _call(label: str, function: Formula, arguments: Sequence[object]) -> Floats:
    """Call a user's function, and say which term it is if it fails."""
    try:
        with np.errstate(all="ignore"):
            return real_array(f"The term {label!r}", function(*arguments))
    except GaussdepError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {label!r} failed on the table, which gives it each column as a NumPy "
            f"array: {error}. Use NumPy functions, such as np.cos and np.where."
        ) from error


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
    _call(label, function, [_Columns(lambda k: seen.setdefault(k, table[k].cells.to_numpy()))])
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


def expand_terms(
    families: Sequence[WrittenTerm], encoding: Encoding, values: Floats, copula: bool | None
) -> list[Term]:
    """Return one term for each level of a category, part of a vector and output of a function.

    ``values`` is an encoded table without gaps, on which functions are tried.
    """
    terms: list[Term] = []
    for own in families:
        expanded = own.function and _expand_function(own, encoding, values)
        terms += expanded or _expand_product(own, encoding, copula)
    Limit.TERMS.check(len(terms), _FEWER)
    if twice := repeated(term.label for term in terms):
        raise ModelError(f"Duplicate terms: {join_labels(twice)}. Give each term once.")
    return terms


def _expand_product(written: WrittenTerm, encoding: Encoding, copula: bool | None) -> list[Term]:
    """Return a statistic for each way of choosing one factor from each name."""
    options = [_factors(written, name, encoding, copula) for name in written.names]
    family = written.label or ":".join(map(str, written.names))
    Limit.TERMS.check(math.prod(map(len, options)), _FEWER, f"in {family!r}")
    # A repeated vector gives each product twice, as (a, b) and (b, a); keep the first.
    labels: dict[tuple[Factor, ...], str] = {}
    for choice in itertools.product(*options):
        factors = tuple(sorted((factor for _, factor in choice), key=str))
        labels.setdefault(factors, ":".join(text for text, _ in choice))
    if written.label is not None:
        labels = {f: family if len(labels) == 1 else f"{family}[{t}]" for f, t in labels.items()}
    variables = list(map(encoding.variable, written.names))
    return [Term(label, family, written.names, variables, own) for own, label in labels.items()]


def _factors(
    written: WrittenTerm, name: Hashable, encoding: Encoding, copula: bool | None
) -> list[tuple[str, Factor]]:
    """Return labelled factors: each column's value or score, or its levels but the reference."""
    factors = []
    for column in encoding.find(name):
        scored = (written.paired or column.ordered) if copula is None else copula
        if not column.levels or (column.ordered and scored):
            factors.append((str(column.label), (column.slot, SCORE if scored else VALUE)))
            continue
        levels = [*column.levels, *[MISSING][: column.gap_is_level]]
        # A column with one level keeps it, so that its terms are refused as constant, not lost.
        codes = [code for code in range(len(levels)) if code != column.reference] or [0]
        factors += [(f"{column.label}[{levels[code]}]", (column.slot, code)) for code in codes]
    return factors


def _expand_function(written: WrittenTerm, encoding: Encoding, values: Floats) -> list[Term]:
    """Return a statistic for each output, having tried the function on the encoded ``values``."""
    label, names = str(written.label), written.names
    term = Term(label, label, names, list(map(encoding.variable, names)), (), written.function)
    if not names or not (whole := term.call(encoding.read(names, values))).size:
        raise ModelError(f"The term {label!r} reads no column, or returns nothing. {_FORMS}")
    for some in (np.arange(len(values))[::-2], np.array([0, 0, -1])):
        part = term.call(encoding.read(names, values[some]))
        if part.shape != whole[some].shape or not np.allclose(part, whole[some], 1e-9, 0):
            raise ModelError(
                f"The term {label!r} is not a function of one row: its value depends on the other "
                "rows, as a mean, a rank or a random number does. Centre, scale or rank the "
                "columns in the table itself."
            )
    assert written.function is not None
    if _call(label, written.function, encoding.read(names, values[:2].copy())).ndim == 1:
        return [term]
    return [term._replace(label=f"{label}[{i}]", output=i) for i in range(whole.shape[1])]


def in_term_order(values: ValuesLike, terms: Sequence[str], what: str) -> Array:
    """Put labelled values into the order of ``terms``; return anything else as it is.

    A dict becomes a list, and may give the product ``"x:y"`` as ``("x", "y")``.
    """
    if isinstance(values, Mapping):
        keys = [":".join(map(str, key)) if isinstance(key, tuple) else key for key in values]
        if twice := repeated(keys):
            raise ModelError(f"{what} has duplicate labels: {join_labels(twice)}.")
        values = dict(zip(keys, values.values(), strict=True))
    return in_order(what, values, terms)


def term_positions(known: Sequence[Term], terms: LabelsLike) -> list[int]:
    """Return the positions of terms given by label, family or columns; ``None`` means all."""
    labels, found = [term.label for term in known], set[int]()
    for name in labels if terms is None else as_labels(terms, [term.names for term in known]):
        if not (hits := {k for k, t in enumerate(known) if name in (t.label, t.family, t.names)}):
            check_choice("A term", name, labels)
        found |= hits
    return sorted(found)


def term_values(values: ValuesLike, terms: Sequence[str], what: str, axes: int = 1) -> Floats:
    """Return one finite number for each term, along the last of at most so many ``axes``."""
    if is_tensor(values):
        raise ModelError(f"{what} must be numbers. Sample first, and use the draws.")
    ordered = in_term_order(values, terms, what)
    if isinstance(values, Mapping):
        ordered = np.stack(np.broadcast_arrays(*(real_array(what, k) for k in ordered)), axis=-1)
    array = np.array(real_array(what, ordered), ndmin=1)
    fits = array.shape[-1] == len(terms) and array.ndim <= axes and all(array.shape[:-1])
    if not (fits and np.isfinite(array).all()):
        raise ModelError(
            f"{what} must hold one finite number for each of the {len(terms)} terms "
            f"{join_labels(terms)}; its shape is {array.shape}."
        )
    return array


_BATCH = ("chain", "draw", "sample")


def read_draws(theta: ValuesLike, terms: Sequence[str], dim: str) -> xr.DataArray:
    """Return θ with the dimension ``dim``, after ``draw`` or ``chain`` and ``draw`` in a batch."""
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
    elif isinstance(theta, pd.DataFrame) and theta.index.isin(terms).any():
        theta = theta.T
    values = term_values(theta, terms, "theta", 3)
    sizes = zip((*_BATCH[3 - values.ndim : 2], dim), values.shape, strict=True)
    return xr.DataArray(values, [(d, coords.get(d, range(n))) for d, n in sizes], name="theta")
