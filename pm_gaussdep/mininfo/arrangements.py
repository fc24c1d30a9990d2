"""The statistics of one table, for any rearrangement of it, and whether they identify θ.

An arrangement is an integer array ``rows`` of shape (variables, m): row ``i`` of the new table
takes variable ``j`` from row ``rows[j, i]`` of the observed one.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import DataError, NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Floats, Ints

#: Functions are tabulated for the compiled kernel if they take this many values at most.
MAX_LOOKUP = 2**23
_CHUNK = 2**18
#: A function is centred if that makes it this many times smaller.
_FAR = 1e3

#: A slot of the encoded table, and the level that it must equal, or ``None`` for its value.
type Factor = tuple[int, int | None]


class Function(NamedTuple):
    """A user's function of some columns, and what ``read``s those from an encoded table."""

    formula: Callable[..., ArrayLike]
    read: Callable[[Floats], list[np.ndarray]]

    def __call__(self, arguments: Sequence[np.ndarray]) -> Floats:
        """Return the function of ``arguments``, which it cannot alter."""
        with np.errstate(all="ignore"):
            result = np.asanyarray(self.formula(*(a.copy() for a in arguments)))
        if result.dtype.kind == "c":
            raise DataError("A term is complex. Give its real and imaginary parts as two terms.")
        return np.asarray(np.ma.filled(result.astype(float, copy=False), np.nan))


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
    function: Function | None = None
    output: int | None = None


class Layout(NamedTuple):
    """The label of each slot of an encoded table, and the slots of each variable."""

    labels: list[str]
    slots: list[list[int]]


class Lookup(NamedTuple):
    """Tabulated functions: term ``k`` is ``values[offsets[k] + strides[k] @ codes]``."""

    values: Floats
    offsets: Ints
    strides: Ints


def multiply(values: Floats, factors: Sequence[Factor]) -> Floats:
    """Return the product of some factors for each row of an encoded table."""
    product = np.ones(len(values))
    for slot, level in factors:
        product *= values[:, slot] if level is None else values[:, slot] == level
    return product


def call_function(term: Term, arguments: Sequence[np.ndarray]) -> Floats:
    """Return the outputs of a term's function, refusing any that is not finite."""
    assert term.function is not None
    result = term.function(arguments)
    if not np.isfinite(result).all():
        at = np.argwhere(~np.isfinite(result))[0][0]
        where = zip(term.names, arguments, strict=True)
        raise DataError(
            f"The term {term.family!r} is not finite at "
            f"{', '.join(f'{name} = {plain(a[at])}' for name, a in where)}. It must be finite "
            "for every combination of the columns' values, not only for the observed rows."
        )
    return result


class EncodedTable:
    """An encoded table of data, with its terms.

    A product is stored as one feature for each of its variables. With ``centred``, the features
    of a product of two variables have their means removed. That changes the term by an additive
    function, so not the model, and keeps precision when a column lies far from 0. For the same
    reason, a function loses its additive part if that is nearly all of it.
    """

    def __init__(
        self, layout: Layout, terms: Sequence[Term], values: Floats, *, centred: bool = True
    ) -> None:
        self.layout, self.terms, self.values = layout, tuple(terms), values
        self.labels = [term.label for term in terms]
        self.n_rows, self.n_terms, self.n_variables = len(values), len(terms), len(layout.slots)
        remedy = "Use fewer terms, or a random subset of the rows."
        Limit.ARRAY.check(self.n_rows * self.n_terms, remedy, "rows × terms")
        self._arguments = {t.family: t.function.read(values) for t in terms if t.function}
        self._build_features(centred)
        self.involves = np.array([np.isin(range(self.n_variables), t.variables) for t in terms])
        #: For such a function, that part at each row's value of each of its variables.
        self.additive: dict[str, dict[int, Floats]] = {}
        for term in {t.family: t for t in terms if t.function and centred}.values():
            self._centre_function(term)
        self.observed = self.evaluate(self.identity()).sum(axis=1)

    def __deepcopy__(self, memo: object) -> "EncodedTable":
        return self  # it never changes, and PyMC copies a step's state at will

    def parts(self, term: Term) -> dict[int, tuple[Factor, ...]]:
        """Return the factors of a product that belong to each variable."""
        parts: dict[int, tuple[Factor, ...]] = {}
        for factor in term.factors:
            j = next(j for j in term.variables if factor[0] in self.layout.slots[j])
            parts[j] = (*parts.get(j, ()), factor)
        return parts

    @cached_property
    def centre(self) -> Ints:
        """An arrangement of one row, in which each variable has its median."""
        orders = [np.lexsort(self.values[:, slots].T) for slots in self.layout.slots]
        return np.array([[order[self.n_rows // 2]] for order in orders])

    def _centre_function(self, term: Term) -> None:
        """Record a function's additive part about the central row, if it dwarfs the rest."""
        rows, origin = self.identity(), self._call(term, self.centre)
        effects = {
            j: self._call(term, np.where(np.arange(len(rows))[:, None] == j, rows, self.centre))
            for j in term.variables
        }
        for j in list(effects)[1:]:
            effects[j] = effects[j] - origin
        whole = self._call(term, rows)
        rest = whole - sum(effects.values())
        if (np.abs(whole).max(axis=0) > _FAR * np.abs(rest).max(axis=0)).any():
            self.additive[term.family] = effects

    def _build_features(self, centred: bool) -> None:
        """Store each distinct factor of the products once, in an array (features, rows)."""
        keys = [
            [(j, factors, centred and len(parts) == 2) for j, factors in parts.items()]
            for parts in map(self.parts, self.terms)
        ]
        distinct = sorted(dict.fromkeys(key for term in keys for key in term), key=lambda k: k[0])
        self.features = np.ones((len(distinct), self.n_rows))
        for feature, (_, factors, centre) in zip(self.features, distinct, strict=True):
            feature[:] = multiply(self.values, factors)
            if centre:
                feature -= math.fsum(feature) / self.n_rows
        self._feature_owner = np.array([key[0] for key in distinct], dtype=np.int64)
        #: Variable ``j`` has the features ``starts[j]:starts[j + 1]``.
        self.starts = np.searchsorted(self._feature_owner, np.arange(self.n_variables + 1))
        #: The features that each term multiplies, padded with -1.
        self.factors = np.full((self.n_terms, max(2, *map(len, keys))), -1)
        position = {key: f for f, key in enumerate(distinct)}
        for k, parts_of_term in enumerate(keys):
            self.factors[k, : len(parts_of_term)] = [position[key] for key in parts_of_term]

    def with_values(self, values: Floats) -> "EncodedTable":
        """Return the same terms for another encoded table."""
        same = np.array_equal(values, self.values)
        return self if same else EncodedTable(self.layout, self.terms, values)

    def with_terms(self, keep: Sequence[int]) -> "EncodedTable":
        """Return the same table with some of the terms."""
        return EncodedTable(self.layout, [self.terms[k] for k in keep], self.values)

    @property
    def log_arrangements(self) -> float:
        """The log of the number of arrangements, d log n!."""
        return self.n_variables * math.lgamma(self.n_rows + 1)

    def identity(self) -> Ints:
        """Return the arrangement that was observed."""
        return np.tile(np.arange(self.n_rows, dtype=np.int32), (self.n_variables, 1))

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """Return an arrangement drawn under independence."""
        return rng.permuted(self.identity(), axis=1)

    def arrange(self, rows: Ints) -> Floats:
        """Return the encoded table for an arrangement."""
        values = np.empty((rows.shape[1], self.values.shape[1]))
        for own, slots in zip(rows, self.layout.slots, strict=True):
            values[:, slots] = self.values[own][:, slots]
        return values

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse an encoded table of another size."""
        if shape != self.values.shape:
            raise DataError(
                f"These data have the shape {shape}, so they are not a rearrangement of the table "
                f"of shape {self.values.shape} that this gd.MinInfo was built for. Its pm.Data "
                "cannot be resized: build the model again with gd.MinInfo(..., observed=new_data)."
            )

    def locate(self, values: Floats) -> Ints:
        """Return the arrangement that gives ``values``, refusing a table with other margins."""
        rows = self.identity()
        self.check_shape(values.shape)
        for precision in (np.float64, np.float32):  # PyMC may have rounded them to its floatX
            with np.errstate(over="ignore"):
                known = self.values.astype(precision)
                for own, slots in zip(rows, self.layout.slots, strict=True):
                    own[np.lexsort(values[:, slots].T)] = np.lexsort(known[:, slots].T)
                if np.array_equal(self.arrange(rows).astype(precision), values):
                    return rows
        raise DataError(
            "These data are not a rearrangement of the table that this gd.MinInfo was built for, "
            "so its normaliser does not apply to them. For other data, build the model again with "
            "gd.MinInfo(..., observed=new_data). A gd.MinInfo without observed data can be drawn "
            "from, but not sampled by MCMC."
        )

    def evaluate(self, rows: Ints, which: Sequence[int] | None = None) -> Floats:
        """Return the terms ``which`` (default: all) of each row, with shape (terms, m)."""
        chosen = range(self.n_terms) if which is None else which
        result = np.empty((len(chosen), rows.shape[1]))
        features: dict[int, Floats] = {}
        outputs: dict[str, Floats] = {}
        for out, k in zip(result, chosen, strict=True):
            term = self.terms[k]
            if term.function is None:
                out[:] = 1.0
                for f in self.factors[k][self.factors[k] >= 0]:
                    if f not in features:
                        features[f] = self.features[f].take(rows[self._feature_owner[f]])
                    out *= features[f]
                continue
            if term.family not in outputs:
                outputs[term.family] = self._call(term, rows)
            whole = outputs[term.family]
            out[:] = whole if term.output is None else whole[:, term.output]
        return result

    def _call(self, term: Term, rows: Ints) -> Floats:
        """Return a function's outputs for each row of an arrangement, less any additive part."""
        pairs = zip(self._arguments[term.family], term.variables, strict=True)
        result = call_function(term, [array[rows[j]] for array, j in pairs])
        for j, effect in self.additive.get(term.family, {}).items():
            result = result - effect[rows[j]]
        return result

    @cached_property
    def distinct(self) -> tuple[list[Ints], Ints]:
        """For each variable, a row that holds each distinct value; and each row's value's code."""
        found = [
            np.unique(self.values[:, slots], True, True, axis=0 if len(slots) > 1 else None)
            for slots in self.layout.slots
        ]
        return [first for _, first, _ in found], np.array([code.ravel() for *_, code in found])

    @cached_property
    def lookup(self) -> Lookup | None:
        """Every value of the function terms, or ``None`` if there are too many to hold."""
        offsets = np.full(self.n_terms, -1)
        strides = np.zeros((self.n_terms, self.n_variables), dtype=np.int64)
        cells = 0
        for k, term in enumerate(self.terms):
            if term.function is not None:
                offsets[k], size = cells, 1
                for j in np.flatnonzero(self.involves[k])[::-1]:
                    strides[k, j], size = size, size * len(self.distinct[0][j])
                    if cells + size > MAX_LOOKUP:
                        return None
                cells += size
        functions = np.flatnonzero(offsets >= 0).tolist()
        chunks = [self.evaluate(rows, [k])[0] for k in functions for rows in self._grid(k)]
        return Lookup(np.concatenate([np.empty(0), *chunks]), offsets, strides)

    def _grid(self, k: int) -> Iterator[Ints]:
        """Yield, in chunks, every combination of the values that term ``k`` reads."""
        firsts = self.distinct[0]
        shape = [len(f) if used else 1 for f, used in zip(firsts, self.involves[k], strict=True)]
        for start in range(0, math.prod(shape), _CHUNK):
            codes = np.unravel_index(np.arange(start, min(start + _CHUNK, math.prod(shape))), shape)
            yield np.array([first[code] for first, code in zip(firsts, codes, strict=True)])

    @cached_property
    def fingerprint(self) -> int:
        """A number that two tables share only if their data and their terms agree."""
        digest = hashlib.sha256(repr((self.labels, self.layout.slots, self.values.shape)).encode())
        digest.update(np.ascontiguousarray(self.values))
        digest.update(repr([term.factors for term in self.terms]).encode())
        if self.lookup is not None:
            digest.update(self.lookup.values)
        else:
            rows = np.random.default_rng(0).integers(self.n_rows, size=(self.n_variables, 20_000))
            digest.update(self.evaluate(rows))
            digest.update(self.observed)
        return int.from_bytes(digest.digest()[:7])


#: A contrast this small, beside the values it was formed from, is rounding error.
_ROUNDING = 1e-12
#: The same, beside the additive part that was removed from a function of columns far from 0.
_OFFSET_ROUNDING = 2e-14


def check_identified(table: EncodedTable) -> None:
    """Refuse, by name, terms whose parameters no rearrangement of the table can inform.

    Take two rows and exchange some of their variables. The sum of a function over the two rows
    never changes if, and only if, the function is additive. Values are drawn evenly from each
    variable's distinct values, so that a rare level counts as much as a common one.
    """
    rng = np.random.default_rng(0)
    size = 4000 + 40 * table.n_terms
    first, second = np.array([rng.choice(f, (2, size)) for f in table.distinct[0]]).swapaxes(0, 1)
    # The observed rows catch a function that is not 0 only on or near them.
    observed = rng.permutation(table.n_rows)[: size // 2]
    first[:, : len(observed)] = observed
    swap = rng.random(first.shape) < 0.5
    contrasts = np.zeros((table.n_terms, size))
    low, high = np.full(table.n_terms, np.inf), np.full(table.n_terms, -np.inf)
    combinations = [first, second, np.where(swap, second, first), np.where(swap, first, second)]
    for sign, rows in zip([1, 1, -1, -1], combinations, strict=True):
        values = table.evaluate(rows)
        contrasts += sign * values
        low, high = np.minimum(low, values.min(axis=1)), np.maximum(high, values.max(axis=1))
    noise = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    for k, term in enumerate(table.terms):
        if effects := table.additive.get(term.family):
            removed = sum(effects.values(), np.zeros(())).reshape(table.n_rows, -1)
            removed = removed[:, term.output or 0]
            noise[k] += _OFFSET_ROUNDING * np.abs(removed).max()
            high[k] += np.ptp(removed)
    labels = np.array(table.labels, dtype=object)
    if (constant := high - low <= noise).any():
        raise NotIdentifiedError(
            f"Constant terms: {join_labels(labels[constant])}. They take one value however the "
            "table is rearranged, as when a column is constant. Remove them."
        )
    if (additive := np.abs(contrasts).max(axis=1) <= noise).any():
        raise NotIdentifiedError(
            f"Additive terms: {join_labels(labels[additive])}. Each is a sum of functions of "
            "single variables, so it describes the margins and not the dependence. Remove them; a "
            "term must join at least two variables that are not constant. If one does, it is lost "
            "in rounding: centre the columns that lie far from 0."
        )
    if found := find_dependence(contrasts.T):
        raise NotIdentifiedError(
            f"The terms {join_labels(labels[found], 20)} are linearly dependent modulo additive "
            f"functions, so their parameters cannot be told apart. Remove {labels[found[-1]]!r}, "
            "or centre a column that lies far from 0."
        )
