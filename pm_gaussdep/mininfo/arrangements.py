"""The statistics of one table, for any rearrangement of it, and whether they identify θ.

An arrangement is an integer array ``rows`` of shape (variables, m): row ``i`` of the new table
takes variable ``j`` from row ``rows[j, i]`` of the observed one. A new row takes all
its variables from one group, and never from a gap.
"""

import copy
import hashlib
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.special import gammaln

from pm_gaussdep._shared.errors import DataError, NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.mininfo.encoding import Encoding
from pm_gaussdep.mininfo.scores import Scores
from pm_gaussdep.mininfo.terms import SCORE, VALUE, Factor, Term

#: Functions are tabulated for the compiled kernel if they take this many values at most.
MAX_LOOKUP = 2**23
_CHUNK = 2**18

#: The scores of each slot that has any.
type Scored = dict[int, Scores]
#: A gap takes a value of its own group, so a group with a gap needs this many.
FEWEST_VALUES = 10
_OTHER_TABLE = (
    "The data are not a rearrangement of the table that this gd.MinInfo was built for. Its pm.Data "
    "cannot be resized, or fitted with other values: build the model again with gd.MinInfo(..., "
    "observed=new_data). A gd.MinInfo without observed data can be drawn from, but not by MCMC."
)


def pick_rows(
    groups: Ints, wanted: Ints, rng: np.random.Generator, weights: Floats | None = None
) -> Ints:
    """Return a random row of each of the ``wanted`` groups, in proportion to ``weights``."""
    order = np.argsort(groups, kind="stable")
    totals = np.arange(1.0, len(order) + 1) if weights is None else np.cumsum(weights[order])
    bounds = np.append(0, totals[np.cumsum(np.bincount(groups)) - 1])
    picked = bounds[wanted] + rng.random(wanted.shape) * np.diff(bounds)[wanted]
    return order[np.searchsorted(totals, picked, "right")]


def check_donors(counts: Floats | Ints, what: str) -> None:
    """Refuse gaps unless each has enough values to draw from. ``counts`` has one for each gap."""
    if (counts < FEWEST_VALUES).any():
        raise DataError(
            f"{what} has gaps, and only {counts.min():.0f} values in the fitted table or in one "
            f"group, where {FEWEST_VALUES} are needed. Merge small groups, or give missing='drop'."
        )


class EncodedTable:
    """An encoded table of data, with its terms.

    A product is stored as one feature for each of its variables. The features of a product of two
    variables have their means removed. That changes the term by an additive function, so not the
    model, and keeps precision when a column lies far from 0.

    ``given`` has NaN at its gaps. In ``values``, each gap holds an observed value of its group,
    taken at random, and `filled` gives it another. ``scores`` default to the table's own.
    """

    def __init__(
        self, encoding: Encoding, terms: Sequence[Term], given: Floats, scores: Scored | None = None
    ) -> None:
        self.encoding, self.terms, self.given, self.values = encoding, tuple(terms), given, given
        self.labels, self.gaps = [term.label for term in terms], encoding.gaps(given)
        self.n_rows, self.n_terms, self.n_variables = len(given), len(terms), len(self.gaps)
        remedy = "Use fewer terms, or a random subset of the rows."
        Limit.ARRAY.check(self.n_rows * self.n_terms, remedy, "rows × terms")
        #: The group of each row, counting from 0.
        self.groups = np.unique(encoding.group_codes(given), return_inverse=True)[1]
        #: The arrangement that counts as observed.
        self.identity: Ints = np.tile(np.arange(len(given), dtype=np.int32), (len(self.gaps), 1))
        if self.gaps.any():
            self.values = self.arrange(self._borrow_values())
        functions = {term.family: term.names for term in terms if term.function}
        self._arguments = {k: encoding.read(names, self.values) for k, names in functions.items()}
        scored = {slot for term in terms for slot in term.scored}
        #: For each slot that is scored, its distinct values, and each row's position among them.
        self.ranked = {k: np.unique(self.values[:, k], return_inverse=True) for k in scored}
        self.scores = scores or self._score(self.identity, {})
        self._plan_features()
        self._build_features()
        #: Whether each term reads each variable.
        self.involves = np.zeros((self.n_terms, self.n_variables), dtype=bool)
        for row, term in zip(self.involves, terms, strict=True):
            row[term.variables] = True

    def __deepcopy__(self, memo: object) -> "EncodedTable":
        return self  # it never changes, and PyMC copies a step's state at will

    def _borrow_values(self) -> Ints:
        """Return an arrangement that gives each gap an observed value of its group."""
        rows, rng = self.identity.copy(), np.random.default_rng(0)
        for own, gaps, name in zip(rows, self.gaps, self.encoding.variables, strict=True):
            check_donors(np.bincount(self.groups, ~gaps)[self.groups[gaps]], f"Column {name!r}")
            own[gaps] = pick_rows(self.groups, self.groups[gaps], rng, 1.0 - gaps)
        return rows

    def _score(self, rows: Ints, earlier: Scored) -> Scored:
        """Rank an arrangement, keeping how far any ``earlier`` scores found the groups to differ.

        The values that a resample repeats would pass for such differences.
        """
        groups, found = self.encoding.group_codes(self.values), {}
        for slot, (levels, codes) in self.ranked.items():
            own = codes[rows[self.encoding.owner[slot]]]
            excess = earlier[slot].excess if earlier else None
            found[slot] = Scores.of(levels, np.bincount(own)).within(own, groups, excess)
        return found

    def multiply(self, factors: Sequence[Factor], values: Floats | None = None) -> Floats:
        """Return the product of some factors for each row of ``values``, by default its own.

        A value between two of the table's gets a score between theirs, and one outside the nearest.
        """
        values = self.values if values is None else values
        product = np.ones(len(values))
        for slot, level in factors:
            if level == SCORE:
                product *= self.scores[slot].at(values[:, slot], self.encoding.group_codes(values))
            else:
                product *= values[:, slot] if level == VALUE else values[:, slot] == level
        return product

    def moments(self, factors: Sequence[Factor]) -> tuple[float, float]:
        """Return the mean square of a product's means in the groups, and its variance in them."""
        within = Units(self.groups, "groups").centred(feature := self.multiply(factors)[:, None])
        return np.mean((feature - within) ** 2), within.var(ddof=int(self.groups.max()))

    def parts(self, term: Term) -> dict[int, tuple[Factor, ...]]:
        """Return the factors of a product that belong to each variable."""
        owner = self.encoding.owner
        used = dict.fromkeys(owner[slot] for slot, _ in term.factors)
        return {j: tuple(own for own in term.factors if owner[own[0]] == j) for j in used}

    @cached_property
    def centre(self) -> Floats:
        """One encoded row, in which each variable has its median."""
        orders = np.array([np.lexsort(self.values[:, slots].T) for slots in self.encoding.slots])
        return self.arrange(orders[:, [self.n_rows // 2]])

    def fill(self, values: Floats) -> Floats:
        """Return encoded rows with a typical value at each gap."""
        return np.where(np.isnan(values), self.centre, values)

    def _plan_features(self) -> None:
        """List each distinct part of the products once: its variable, factors, and if centred."""
        products = map(self.parts, self.terms)
        keys = [[(j, own, len(parts) == 2) for j, own in parts.items()] for parts in products]
        self._keys = sorted({key for own in keys for key in own})
        self.feature_owner = np.array([key[0] for key in self._keys], dtype=np.int64)
        #: Variable ``j`` has the features ``starts[j]:starts[j + 1]``.
        self.starts = np.searchsorted(self.feature_owner, np.arange(self.n_variables + 1))
        #: The features that each term multiplies, padded with -1.
        self.factors = np.full((self.n_terms, max([2, *map(len, keys)])), -1)
        for row, own in zip(self.factors, keys, strict=True):
            row[: len(own)] = list(map(self._keys.index, own))

    def _build_features(self) -> None:
        """Store those parts in an array (features, rows), and the observed sums of the terms."""
        self.features = np.empty((len(self._keys), self.n_rows))
        for feature, (_, factors, centred) in zip(self.features, self._keys, strict=True):
            feature[:] = self.multiply(factors)
            feature -= centred * feature.mean()
        self.observed = self.evaluate(self.identity).sum(axis=1)

    def with_values(self, values: Floats, scores: Scored | None = None) -> "EncodedTable":
        """Return the same terms for another encoded table."""
        same = scores is None and np.array_equal(values, self.given, equal_nan=True)
        return self if same else EncodedTable(self.encoding, self.terms, values, scores)

    def with_terms(self, terms: Sequence[Term]) -> "EncodedTable":
        """Return the same table with other terms."""
        return EncodedTable(self.encoding, terms, self.given)

    def resampled(
        self, size: int, rng: np.random.Generator, weights: Floats | None = None
    ) -> "EncodedTable":
        """Return a table of ``size`` of its rows, each as nearly as possible in its proportion."""
        order = rng.permutation(self.n_rows)
        edges = np.cumsum(np.ones(self.n_rows) if weights is None else weights[order])
        picked = np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1])
        return self.with_values(self.values[order[picked]], self.scores)

    def filled(self, rows: Ints) -> "EncodedTable":
        """Return a cheap copy that counts ``rows``, with other values at the gaps, as observed.

        Its scores are those of the completed margins. Its ``values`` are still the old ones.
        """
        other = copy.copy(self)
        other.identity, other.scores = rows, self._score(rows, self.scores)
        other._build_features()
        return other

    @property
    def log_arrangements(self) -> float:
        """The log of the number of arrangements, d log n!, summed over the groups."""
        return self.n_variables * float(gammaln(np.bincount(self.groups) + 1).sum())

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """Return an arrangement drawn under independence."""
        order = np.argsort(self.groups + rng.random(self.identity.shape))
        seat = np.argsort(np.argsort(self.groups, kind="stable"))
        return np.take_along_axis(self.identity, order[:, seat], axis=1)

    def arrange(self, rows: Ints) -> Floats:
        """Return the encoded table for an arrangement."""
        values = self.values[rows[0]]
        for own, slots in zip(rows, self.encoding.slots, strict=True):
            values[:, slots] = self.values[np.ix_(own, slots)]
        return values

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse an encoded table of another size."""
        if shape != self.values.shape:
            raise DataError(f"These data have the shape {shape}. {_OTHER_TABLE}")

    def locate(self, values: Floats) -> Ints:
        """Return the arrangement that gives ``values``, refusing a table with other margins."""
        rows = self.identity.copy()
        self.check_shape(values.shape)
        if np.array_equal(values, self.given, equal_nan=True):
            return rows
        for precision in (np.float64, np.float32):  # PyMC may have rounded them to its floatX
            with np.errstate(over="ignore"):
                known = self.given.astype(precision)
                for own, slots in zip(rows, self.encoding.slots, strict=True):
                    keys = slots + self.encoding.grouping
                    own[np.lexsort(values[:, keys].T)] = np.lexsort(known[:, keys].T)
                if np.array_equal(self.arrange(rows).astype(precision), values):
                    return rows
        raise DataError(_OTHER_TABLE)

    def evaluate(self, rows: Ints, which: Sequence[int] | None = None) -> Floats:
        """Return the terms ``which`` (default: all) of each row, with shape (terms, m)."""
        chosen = range(self.n_terms) if which is None else which
        result = np.empty((len(chosen), rows.shape[1]))
        used = {f for k in chosen for f in self.factors[k].tolist() if f >= 0}
        features = {f: self.features[f].take(rows[self.feature_owner[f]]) for f in used}
        outputs: dict[str, Floats] = {}
        for out, k in zip(result, chosen, strict=True):
            if (term := self.terms[k]).function is None:
                out[:] = reduce(np.multiply, [features[f] for f in self.factors[k] if f >= 0])
                continue
            if term.family not in outputs:
                pairs = zip(self._arguments[term.family], term.variables, strict=True)
                outputs[term.family] = term.call([own[rows[j]] for own, j in pairs])
            out[:] = outputs[term.family][:, term.output]
        return result

    def contrasts(
        self, first: Ints, second: Ints, swap: Flags, which: Sequence[int] | None = None
    ) -> Floats:
        """Return what the terms lose if paired rows exchange the cells ``swap``: (terms, pairs)."""
        after = self.evaluate(np.where(swap, second, first), which)
        after += self.evaluate(np.where(swap, first, second), which)
        return self.evaluate(first, which) + self.evaluate(second, which) - after

    def terms_at(self, values: Floats) -> Floats:
        """Return the terms, with nothing centred, for any encoded rows: (terms, rows)."""
        result = np.empty((self.n_terms, len(values)))
        for out, term in zip(result, self.terms, strict=True):
            if term.function:
                out[:] = term.call(self.encoding.read(term.names, values))[:, term.output]
            else:
                out[:] = self.multiply(term.factors, values)
        return result

    @cached_property
    def distinct(self) -> tuple[list[Ints], Ints]:
        """For each variable, a row that holds each distinct value; and each row's value's code."""
        arrays = [self.values[:, slots] for slots in self.encoding.slots]
        found = [np.unique(own, True, True, axis=0 if own.shape[1] > 1 else None) for own in arrays]
        return [first for _, first, _ in found], np.array([code.ravel() for *_, code in found])

    @cached_property
    def lookup(self) -> tuple[Floats, Ints, Ints] | None:
        """Every value of the function terms, or ``None`` if there are too many to hold.

        Term ``k`` is ``values[offsets[k] + strides[k] @ codes]``, or a product if its offset is -1.
        """
        firsts, functions = self.distinct[0], [k for k, t in enumerate(self.terms) if t.function]
        shapes = np.where(self.involves[functions], list(map(len, firsts)), 1)
        if shapes.prod(axis=1, dtype=float).sum() > MAX_LOOKUP:
            return None
        offsets, strides = np.full(self.n_terms, -1), np.zeros(self.involves.shape, dtype=np.int64)
        values = [np.empty(0)]
        for k, shape in zip(functions, shapes, strict=True):
            offsets[k] = sum(map(len, values))
            strides[k] = self.involves[k] * (np.cumprod(shape) // shape)
            for cells in np.array_split(np.arange(shape.prod()), shape.prod() // _CHUNK + 1):
                codes = np.unravel_index(cells, shape, order="F")
                values.append(self.evaluate(np.array(list(map(np.take, firsts, codes))), [k])[0])
        return np.concatenate(values), offsets, strides

    @cached_property
    def fingerprint(self) -> int:
        """A number that two tables share only if their data and their terms agree."""
        rows = np.random.default_rng(0).integers(self.n_rows, size=(self.n_variables, 20_000))
        layout = self.encoding.labels, self.encoding.slots, self.encoding.grouping
        digest = hashlib.sha256(repr((layout, [(t.label, t.factors) for t in self.terms])).encode())
        digest.update(np.ascontiguousarray(self.given))
        digest.update((self.lookup or [self.evaluate(np.hstack([rows, self.identity]))])[0])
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
    rng, size = np.random.default_rng(0), 4000 + 40 * table.n_terms
    observed = np.resize(rng.permutation(table.n_rows), size)
    groups = np.tile(table.groups[observed], (2, 1))
    rarity = [1 / np.bincount(codes)[codes] for codes in table.distinct[1]]
    first, second = np.stack([pick_rows(table.groups, groups, rng, own) for own in rarity], axis=1)
    # The observed rows catch a function that is not 0 only on or near them.
    first[:, : size // 2] = observed[: size // 2]
    contrasts = table.contrasts(first, second, rng.random(first.shape) < 0.5)
    values, labels = table.evaluate(first), np.array(table.labels, dtype=object)
    noise = _ROUNDING * np.abs(values).max(axis=1)
    additive = np.abs(contrasts).max(axis=1) <= noise
    if (constant := additive & (np.ptp(values, axis=1) <= noise)).any():
        raise NotIdentifiedError(
            f"Constant terms: {join_labels(labels[constant])}. They take one value however the "
            "table is rearranged, as when a column is constant. Remove them."
        )
    if additive.any():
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
