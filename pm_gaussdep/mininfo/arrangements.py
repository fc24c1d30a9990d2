"""The statistics of one table, for any rearrangement of it, and whether they identify θ.

An arrangement is an integer array ``rows`` of shape (variables, m): row ``i`` of the new table
takes variable ``j`` from row ``rows[j, i]`` of the observed one. A new row takes all
its variables from one group, and never from a gap.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, ndtri

from pm_gaussdep._shared.errors import DataError, NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Flags, Floats, Ints

#: Functions are tabulated for the compiled kernel if they take this many values at most.
MAX_LOOKUP = 2**23
_CHUNK = 2**18

#: A slot of the encoded table, and the level that it must equal, or else `VALUE` or `SCORE`.
type Factor = tuple[int, int]
VALUE, SCORE = -1, -2
#: For each slot that is scored, its distinct values and their scores.
type Scores = dict[int, tuple[Floats, Floats]]
#: A gap takes a value of its own group, so a group with a gap needs this many.
FEWEST_VALUES = 10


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

    @property
    def scored(self) -> list[int]:
        """The slots whose normal scores it multiplies."""
        return [slot for slot, level in self.factors if level == SCORE]


class Layout(NamedTuple):
    """The label of each slot of an encoded table, the slots of each variable, and the groups'."""

    labels: list[str]
    slots: list[list[int]]
    grouping: list[int]


class Lookup(NamedTuple):
    """Tabulated functions: term ``k`` is ``values[offsets[k] + strides[k] @ codes]``."""

    values: Floats
    offsets: Ints
    strides: Ints


def normal_edges(counts: Floats | Ints) -> Floats:
    """Return the normal quantiles that part neighbouring values, accurately in both tails."""
    below, above = np.cumsum(counts)[:-1], np.cumsum(counts[::-1])[-2::-1]
    return np.copysign(ndtri(np.minimum(below, above) / counts.sum()), below - above)


def normal_scores(counts: Floats | Ints) -> Floats:
    """Return the mean of a standard normal over each value's share of the ranks.

    Two values get 0 and 1, as two levels do, so that θ stays a log odds ratio.
    """
    if len(counts) <= 2:
        return np.arange(float(len(counts)))
    density = np.exp(-(normal_edges(counts) ** 2) / 2) / math.sqrt(2 * math.pi)
    density = np.concatenate([[0], density, [0]])
    return (density[:-1] - density[1:]) * counts.sum() / counts


def pick_rows(
    groups: Ints, wanted: Ints, rng: np.random.Generator, weights: Floats | None = None
) -> Ints:
    """Return a random row of each of the ``wanted`` groups, in proportion to ``weights``."""
    order = np.argsort(groups, kind="stable")
    totals = np.arange(1.0, len(order) + 1) if weights is None else np.cumsum(weights[order])
    bounds = np.append(0, totals[np.cumsum(np.bincount(groups)) - 1])
    picked = bounds[wanted] + rng.random(wanted.shape) * np.diff(bounds)[wanted]
    return order[np.searchsorted(totals, picked, "right")]


def _scored(factors: Sequence[Factor]) -> bool:
    return any(level == SCORE for _, level in factors)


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
    function, so not the model, and keeps precision when a column lies far from 0.

    ``given`` has NaN at its gaps. In ``values``, each gap holds an observed value of its group,
    taken at random, and `filled` gives it another. ``scores`` default to the table's own.
    """

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Term],
        given: Floats,
        scores: Scores | None = None,
        *,
        centred: bool = True,
    ) -> None:
        self.layout, self.terms, self.given, self.values = layout, tuple(terms), given, given
        self.labels = [term.label for term in terms]
        self.n_rows, self.n_terms, self.n_variables = len(given), len(terms), len(layout.slots)
        remedy = "Use fewer terms, or a random subset of the rows."
        Limit.ARRAY.check(self.n_rows * self.n_terms, remedy, "rows × terms")
        #: The group of each row, counting from 0.
        self.groups = np.zeros(self.n_rows, dtype=np.int64)
        if layout.grouping:
            self.groups = np.unique(given[:, layout.grouping], False, True, axis=0)[1]
        self.gaps: Flags = np.array([np.isnan(given[:, own]).any(axis=1) for own in layout.slots])
        self._identity: Ints = np.tile(np.arange(len(given), dtype=np.int32), (len(self.gaps), 1))
        if self.gaps.any():
            self.values = self.arrange(self._borrow_values())
        self._arguments = {t.family: t.function.read(self.values) for t in terms if t.function}
        #: For each slot that is scored, its distinct values, and each row's position among them.
        self.ranked = {
            slot: np.unique(self.values[:, slot], return_inverse=True)
            for slot in {slot for term in terms for slot in term.scored}
        }
        self.scores = scores or self._score(self._identity)
        self._build_features(centred)
        self.involves = np.zeros((self.n_terms, self.n_variables), dtype=bool)
        for row, term in zip(self.involves, terms, strict=True):
            row[term.variables] = True
        self.observed = self.evaluate(self.identity()).sum(axis=1)

    def __deepcopy__(self, memo: object) -> "EncodedTable":
        return self  # it never changes, and PyMC copies a step's state at will

    def _borrow_values(self) -> Ints:
        """Return an arrangement that gives each gap an observed value of its group."""
        rows, rng = self.identity(), np.random.default_rng(0)
        for own, gaps, slots in zip(rows, self.gaps, self.layout.slots, strict=True):
            fewest = np.bincount(self.groups, ~gaps)[self.groups[gaps]].min(initial=np.inf)
            if fewest < FEWEST_VALUES:
                raise DataError(
                    f"Column {self.layout.labels[slots[0]]!r} has gaps, and only {fewest:.0f} "
                    f"values in the table or in one group. Fitting gaps takes {FEWEST_VALUES}. "
                    "Give gd.Statistics missing='drop', or merge the small groups."
                )
            own[gaps] = pick_rows(self.groups, self.groups[gaps], rng, 1.0 - gaps)
        return rows

    def owner(self, slot: int) -> int:
        """Return the variable that a slot belongs to."""
        return next(j for j, slots in enumerate(self.layout.slots) if slot in slots)

    def _score(self, rows: Ints) -> Scores:
        return {
            slot: (levels, normal_scores(np.bincount(codes[rows[self.owner(slot)]])))
            for slot, (levels, codes) in self.ranked.items()
        }

    def multiply(self, factors: Sequence[Factor], values: Floats | None = None) -> Floats:
        """Return the product of some factors for each row of ``values``, by default its own.

        A value between two of the table's gets a score between theirs, and one outside the nearest.
        """
        product = np.ones(self.n_rows if values is None else len(values))
        for slot, level in factors:
            column = (self.values if values is None else values)[:, slot]
            if level != SCORE:
                product *= column if level == VALUE else column == level
            elif values is None:
                levels, codes = self.ranked[slot]
                product *= np.interp(levels, *self.scores[slot])[codes]
            else:
                product *= np.interp(column, *self.scores[slot])
        return product

    def parts(self, term: Term) -> dict[int, tuple[Factor, ...]]:
        """Return the factors of a product that belong to each variable."""
        parts: dict[int, tuple[Factor, ...]] = {}
        for factor in term.factors:
            j = self.owner(factor[0])
            parts[j] = (*parts.get(j, ()), factor)
        return parts

    @cached_property
    def centre(self) -> Ints:
        """An arrangement of one row, in which each variable has its median."""
        orders = [np.lexsort(self.values[:, slots].T) for slots in self.layout.slots]
        return np.array([[order[self.n_rows // 2]] for order in orders])

    def _build_features(self, centred: bool) -> None:
        """Store each distinct factor of the products once, in an array (features, rows)."""
        keys = [
            [(j, own, centred and len(parts) == 2 and not _scored(own)) for j, own in parts.items()]
            for parts in map(self.parts, self.terms)
        ]
        distinct = sorted(dict.fromkeys(key for term in keys for key in term), key=lambda k: k[0])
        self.features = np.ones((len(distinct), self.n_rows))
        for feature, (_, factors, centre) in zip(self.features, distinct, strict=True):
            feature[:] = self.multiply(factors)
            if centre:
                feature -= math.fsum(feature) / self.n_rows
        self._scored_features = {f: key[1] for f, key in enumerate(distinct) if _scored(key[1])}
        self.feature_owner = np.array([key[0] for key in distinct], dtype=np.int64)
        #: Variable ``j`` has the features ``starts[j]:starts[j + 1]``.
        self.starts = np.searchsorted(self.feature_owner, np.arange(self.n_variables + 1))
        #: The features that each term multiplies, padded with -1.
        self.factors = np.full((self.n_terms, max([2, *map(len, keys)])), -1)
        position = {key: f for f, key in enumerate(distinct)}
        for k, parts_of_term in enumerate(keys):
            self.factors[k, : len(parts_of_term)] = [position[key] for key in parts_of_term]

    def with_values(self, values: Floats, scores: Scores | None = None) -> "EncodedTable":
        """Return the same terms for another encoded table."""
        same = scores is None and np.array_equal(values, self.given, equal_nan=True)
        return self if same else EncodedTable(self.layout, self.terms, values, scores)

    def with_terms(self, keep: Sequence[int]) -> "EncodedTable":
        """Return the same table with some of the terms."""
        return EncodedTable(self.layout, [self.terms[k] for k in keep], self.given)

    def filled(self, rows: Ints) -> "EncodedTable":
        """Return a cheap copy that counts ``rows``, with other values at the gaps, as observed.

        Its scores are those of the completed margins. Its ``values`` are still the old ones.
        """
        other = copy.copy(self)
        other._identity, other.features = rows, self.features.copy()
        other.scores = self._score(rows)
        for f, factors in self._scored_features.items():
            other.features[f] = other.multiply(factors)
        other.observed = other.evaluate(rows).sum(axis=1)
        return other

    @property
    def log_arrangements(self) -> float:
        """The log of the number of arrangements, d log n!, summed over the groups."""
        return self.n_variables * float(gammaln(np.bincount(self.groups) + 1).sum())

    def identity(self) -> Ints:
        """Return the arrangement that was observed."""
        return self._identity.copy()

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """Return an arrangement drawn under independence."""
        order = np.argsort(self.groups + rng.random(self._identity.shape))
        seat = np.argsort(np.argsort(self.groups, kind="stable"))
        return np.take_along_axis(self._identity, order[:, seat], axis=1)

    def arrange(self, rows: Ints) -> Floats:
        """Return the encoded table for an arrangement."""
        values = self.values[rows[0]]
        for own, slots in zip(rows, self.layout.slots, strict=True):
            values[:, slots] = self.values[np.ix_(own, slots)]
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
        if np.array_equal(values, self.given, equal_nan=True):
            return rows
        for precision in (np.float64, np.float32):  # PyMC may have rounded them to its floatX
            with np.errstate(over="ignore"):
                known = self.given.astype(precision)
                for own, slots in zip(rows, self.layout.slots, strict=True):
                    keys = slots + self.layout.grouping
                    own[np.lexsort(values[:, keys].T)] = np.lexsort(known[:, keys].T)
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
                        features[f] = self.features[f].take(rows[self.feature_owner[f]])
                    out *= features[f]
                continue
            if term.family not in outputs:
                pairs = zip(self._arguments[term.family], term.variables, strict=True)
                outputs[term.family] = call_function(term, [own[rows[j]] for own, j in pairs])
            whole = outputs[term.family]
            out[:] = whole if term.output is None else whole[:, term.output]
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
        digest = hashlib.sha256(repr((self.labels, self.layout, self.values.shape)).encode())
        digest.update(np.ascontiguousarray(self.given))
        digest.update(repr([term.factors for term in self.terms]).encode())
        rows = np.random.default_rng(0).integers(self.n_rows, size=(self.n_variables, 20_000))
        rows = np.hstack([rows, self._identity])
        digest.update(self.evaluate(rows) if self.lookup is None else self.lookup.values)
        return int.from_bytes(digest.digest()[:7])


#: A contrast this small, beside the values it was formed from, drowns in the rounding of sums.
_ROUNDING = 1e-10


def check_identified(table: EncodedTable) -> None:
    """Refuse, by name, terms whose parameters no rearrangement of the table can inform.

    Take two rows and exchange some of their variables. The sum of a function over the two rows
    never changes if, and only if, the function is additive. Values are drawn evenly from each
    variable's distinct values, so that a rare level counts as much as a common one. With groups,
    they are drawn from the rows of one group.
    """
    if unseen := [t.label for t in table.terms if (~table.gaps[t.variables]).all(0).sum() < 2]:
        raise NotIdentifiedError(f"No two rows have a value of {join_labels(unseen)}: remove it.")
    rng = np.random.default_rng(0)
    size = 4000 + 40 * table.n_terms
    first, second = np.array([rng.choice(f, (2, size)) for f in table.distinct[0]]).swapaxes(0, 1)
    # The observed rows catch a function that is not 0 only on or near them.
    observed = rng.permutation(table.n_rows)[: size // 2]
    first[:, : len(observed)] = observed
    if table.groups.any():
        wanted = np.broadcast_to(table.groups[first[0]], first.shape)
        first = np.where(table.groups[first] == wanted, first, pick_rows(table.groups, wanted, rng))
        second = pick_rows(table.groups, wanted, rng)
    swap = rng.random(first.shape) < 0.5
    contrasts = np.zeros((table.n_terms, size))
    low, high = np.full(table.n_terms, np.inf), np.full(table.n_terms, -np.inf)
    combinations = [first, second, np.where(swap, second, first), np.where(swap, first, second)]
    for sign, rows in zip([1, 1, -1, -1], combinations, strict=True):
        values = table.evaluate(rows)
        contrasts += sign * values
        low, high = np.minimum(low, values.min(axis=1)), np.maximum(high, values.max(axis=1))
    noise = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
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
            "term must join at least two variables that vary, within any groups. If one does, it "
            "is lost in rounding: centre the columns that lie far from 0."
        )
    if found := find_dependence(contrasts.T):
        raise NotIdentifiedError(
            f"The terms {join_labels(labels[found], 20)} are linearly dependent modulo additive "
            f"functions, so their parameters cannot be told apart. Remove {labels[found[-1]]!r}, "
            "or centre a column that lies far from 0."
        )
