"""Informations from weighted rows, for any mix of columns and for a batch of systems.

`read_systems` finds the columns, `sample.read_sample` scores them, and `read_estimators` decides
which of them index cells. An `Estimator` then gives the *coordinates* that all atoms depend on, as
an array ``(6, system, weighting)`` in nats:

0. I(X0; Y)
1. I(X1; Y)
2. I(X0, X1; Y)
3. I(X0; X1) under M7
4. What I(X0, X1; Y) has beyond its value under M8
5. The smaller unique information of BROJA

Blocks come in the order covariates, first source, second source, target.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_determined, refuse_collinear, refuse_constant
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep._shared.units import FEWEST
from pm_gaussdep.decomposition import atoms, mixtures
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.cells import (
    CHUNK,
    EMPTY,
    Curve,
    Fit,
    attenuated,
    cell_sums,
    distinct,
    fine_bins,
    scores_within,
    strays,
    without_strays,
)
from pm_gaussdep.decomposition.curves import find_curves
from pm_gaussdep.decomposition.joint_table import table_informations
from pm_gaussdep.decomposition.roles import Systems
from pm_gaussdep.decomposition.sample import AS_NUMBERS, DETERMINED, Sample, singular

#: How a column is read: as a measurement, as so many of its levels (the last taking in any more),
#: or as `CUT` plus the terms of a spline along its fine bins.
MEASURED, CUT = 0, 1_000_000
#: A count may lose its highest levels, if they hold no more than this share of the rows.
_TAIL = 0.15
#: Counts index cells only while that leaves this many rows to a cell.
_ROWS_PER_CELL = 2
#: A target of numbers is a class if it has at most so many values, each in so many rows.
_MOST_CODES, _RECURRING = 12, 5
#: A table is refused if more than this share of its rows have a cell to themselves.
_ALONE = 0.5
#: The most measurements in a target for which Idep's grid is fine enough.
_WIDEST = 2


@dataclass(frozen=True)
class Estimator:
    """Systems whose blocks have the same numbers of measurements and of levels.

    Attributes
    ----------
    systems
        Their positions in the whole batch.
    values, measured
        Columns ``(column, row)``, of which the first holds ones, and each system's among them.
    codes, coded
        Columns of levels, and the one of each block: ``(system, 4)``.
    sizes, levels, terms
        The measurements and the levels in each block, and the terms of any spline along those.
    inflation
        For each system, how far dependent rows and heavy tails raise a chi-square.
    ranked
        The independent rows behind normal scores, if their noise is to be allowed for.
    """

    systems: Ints
    values: Floats
    measured: Ints
    codes: Ints
    coded: Ints
    sizes: tuple[int, ...]
    levels: tuple[int, ...]
    terms: tuple[int, ...]
    inflation: Floats
    ranked: float = 0.0

    @property
    def name(self) -> str:
        """The name that results record."""
        if self.curve:
            return "curved"
        if math.prod(self.levels[1:]) == 1 and self.sizes[1] and self.sizes[3]:
            return "gaussian"
        if not sum(self.sizes):
            return "categories"
        return "classes" if not self.sizes[3] and math.prod(self.levels[1:3]) == 1 else "mixed"

    @property
    def curve(self) -> Curve | None:
        """The spline that the cells follow, if any."""
        return Curve.of(self.levels, self.terms) if any(self.terms) else None

    def part(self, chosen: slice | Ints) -> Self:
        """Return some of the systems."""
        names = ("systems", "measured", "coded", "inflation")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def compact(self) -> Self:
        """Return the estimator without the columns that none of its systems use."""
        values, codes = np.union1d(0, self.measured), np.union1d(0, self.coded)
        measured, coded = np.searchsorted(values, self.measured), np.searchsorted(codes, self.coded)
        found = replace(self, values=self.values[values], codes=self.codes[codes])
        return replace(found, measured=measured, coded=coded)

    def parts(self, numbers: int, chunk: int = CHUNK) -> Iterator[Self]:
        """Yield runs of systems that fit in a chunk, if each takes so many numbers."""
        step = chunk // numbers + 1
        return (self.part(slice(at, at + step)) for at in range(0, len(self.systems), step))

    def cells(self) -> tuple[Ints, Ints]:
        """Return the different columns of cells, and the one of each system."""
        keys, which = distinct(self.coded)
        return np.ravel_multi_index(tuple(self.codes[keys.T]), self.levels), which

    def sums(self, pools: Ints | None = None, weights: Floats | None = None) -> Floats:
        """Return the sums of `Fit.of`. ``weights`` is ``(weighting, pool)``."""
        (cells, which), count = self.cells(), math.prod(self.levels)
        if pools is None or weights is None:
            return cell_sums(self.values, self.measured, cells, which, count)[..., None]
        size = weights.shape[1]
        sums = cell_sums(self.values, self.measured, cells * size + pools, which, count * size)
        return (sums.reshape(-1, size) @ weights.T).reshape(*sums.shape[:3], count, -1)

    def apply(self, formula: Callable[[Floats], Floats], pools: Ints, weights: Floats) -> Floats:
        """Return a formula of the Cholesky factor given the covariates, averaged over strata."""
        found, given, width = [], self.sizes[0], sum(self.sizes) + 1
        for part in self.parts(max(weights.shape) * self.levels[0] * width**2):
            fit = Fit.of(part.sums(pools, weights))
            cov = fit.covariances(fit.first().differ(part.inflation))
            own = formula(la.cholesky(cov)[..., given:, given:])
            if self.ranked:  # put back what scores lose, which no weighting of them can show
                weaker = la.cholesky(attenuated(cov[:, :, :1], self.ranked))
                own += own[..., :1] - formula(weaker[..., given:, given:])
            found.append(own[..., 0, :] if own.shape[-2] == 1 else (own * fit.shares).sum(axis=-2))
        return np.concatenate(found, axis=-2)

    def informations(self, pools: Ints, weights: Floats, measures: Sequence[str]) -> Floats:
        """Return the coordinates that the measures need. The first weighting must be all ones.

        ``pools`` numbers the rows, and ``weights`` is ``(weighting, pool)``.
        """
        if self.name == "gaussian":
            sizes, broja = self.sizes[1:], "broja" in measures
            return self.apply(lambda factor: coordinates(factor, sizes, broja), pools, weights)
        found, idep = [], "idep" in measures
        each = None if self.name == "categories" else weights.astype(np.float32)[:, pools]
        size = max(self.values.shape[1] * bool(sum(self.sizes)), mixtures.grid_size(self.sizes))
        for part in self.parts(max(weights.shape) * math.prod(self.levels) * size, 4 * CHUNK):
            sums = part.sums(pools, weights)
            if each is None:
                found.append(_of_table(sums[0, 0].mT, self.levels, idep))
            else:
                found.append(_of_mixture(part, sums, each, idep))
        return np.hstack(found)

    def parameters(self) -> tuple[Floats, Flags]:
        """Count the parameters ``(6, system)`` that are 0 if a coordinate is, given the covariates.

        Also tell which systems have a covariance for each cell.
        """
        apart = np.zeros(len(self.systems), dtype=bool)
        if math.prod(self.levels) > 1:
            parts = self.parts(math.prod(self.levels) * (sum(self.sizes) + 1) ** 2)
            apart = np.vstack([Fit.of(k.sums(), k.curve).differ(k.inflation) for k in parts])[:, 0]

        def count(*blocks: int) -> Floats:
            cells = math.prod(self.terms[block] or self.levels[block] for block in (0, *blocks))
            width = sum(self.sizes[block] for block in (0, *blocks))
            return cells * (1.0 + width) + np.where(apart, cells, 1) * math.comb(width + 1, 2)

        own = [count(*k, 3) - count(*k) - count(3) + count() for k in ((1,), (2,), (1, 2))]
        return np.array([*own, 0 * apart, own[2] - own[0] - own[1], 0 * apart]), apart

    def trimmed(self) -> Iterator[Self]:
        """Yield those systems of measurements alone that have stray rows, without them."""
        size = self.values.shape[1] * sum(self.sizes)
        parts = self.parts(size, CHUNK // 8)  # which stay in the cache
        found = [strays(self.values[part.measured])[0].any(axis=1) for part in parts]
        for part in self.part(np.flatnonzero(np.hstack(found))).parts(size):
            values, measured = without_strays(part.values, part.measured)
            yield replace(part, values=values, measured=measured)

    def rare_cells(self) -> Floats:
        """Count for each system the cells that hold one row, and up to two that hold none."""
        counts = [part.sums()[0, 0, ..., 0] for part in self.parts(math.prod(self.levels))]
        return np.hstack([(k == 1).sum(axis=1) + (k == 0).sum(axis=1).clip(max=2) for k in counts])


def coordinates(factor: Floats, sizes: Sequence[int], broja: bool) -> Floats:
    """Return the coordinates of Gaussian blocks. The second source may be empty."""
    found = np.zeros((6, *factor.shape[:-2]))
    if not sizes[1]:
        found[0] = found[2] = atoms.dependence(factor, sizes[::2])
    else:
        left = atoms.residuals(factor, sizes)
        found[[0, 1, 2, 3, 5]] = atoms.informations(left, sizes[2], broja=broja)[:5]
    return found


def _of_table(counts: Floats, levels: tuple[int, ...], idep: bool) -> Floats:
    rows = counts.sum(axis=-1, keepdims=True)
    tables = (counts / rows).reshape(*counts.shape[:2], *levels)
    tolerance = 1e-4 / rows.max() if idep else None  # far below the change that one row makes
    first, second, joint, markov, lesser, pairwise = table_informations(tables, tolerance)
    return np.array([first, second, joint, markov, joint - pairwise, lesser])


def _of_mixture(one: Estimator, sums: Floats, each: Array, idep: bool) -> Floats:
    """Return the coordinates of the cells' ``sums``; ``each`` weights the rows, as those did."""
    fit, rows = Fit.of(sums, curve := one.curve), (one.values[one.measured], one.codes[one.coded])
    apart = fit.first().differ(one.inflation)
    if curve:
        fit = fit._replace(counts=curve.independent(fit.counts) * curve.ratios(fit.counts) + EMPTY)
    model = mixtures.Mixture(fit.shares, fit.means, fit.covariances(apart), one.sizes, one.levels)

    def predicted(*known: int) -> Floats:
        """Return the mean log probability of the target, given the covariates and some sources."""
        both = ((0, *known, 3), (0, *known))
        return np.subtract(*(mixtures.log_score(model, k, sums, rows, each) for k in both))

    found, alone = np.zeros((6, len(apart), len(each))), predicted()
    found[0] = found[2] = predicted(1) - alone
    if one.sizes[2] or one.levels[2] > 1:
        found[1], found[2] = predicted(2) - alone, predicted(1, 2) - alone
        # With one covariance and one block of categories, the density is a product over pairs.
        needed = apart | (np.count_nonzero(np.array(one.levels[1:]) > 1) > 1)
        if idep:
            found[3] = mixtures.markov_ratio(model) * found[0] * found[1]
        if idep and needed.any():
            needed = np.broadcast_to(needed, found[4].shape)
            found[4, needed] = mixtures.beyond_pairs(model.part(needed))[:, 0]
    return found


def read_estimators(
    systems: Systems, sample: Sample, measures: Sequence[str] = (), *, for_test: bool = False
) -> tuple[list[Estimator], Ints]:
    """Return estimators that cover the systems, and how each column ``(system, column)`` is read.

    If they are read ``for_test``, no column's scores depend on another column.
    """
    within = systems.copula and not for_test
    plan, found = _first_plan(sample, systems.curves), []
    first = sample.members[:, sample.sizes[0] :]
    if not systems.scanned:
        refuse_constant(sample.names(np.unique(first[sample.scale[first] == 0])))
    target = np.unique(sample.members[:, -1])
    if not for_test and sample.units.kind != "groups" and sample.fixed_in_groups(target):
        raise DataError(
            f"Too few independent units: {join_labels(sample.names(target))} has one value in each "
            f"of only {sample.trials[-1] + 1} groups, and an interval needs {FEWEST}. gd.pid_test "
            "needs no more. If the rows of a group are independent, leave out groups=."
        )
    starts = np.cumsum(sample.sizes) - 1
    single = [at for at, size in zip(starts[1:], sample.sizes[1:], strict=True) if size == 1]
    for one in list(_estimators(sample, plan, np.arange(len(plan)), within)):
        _check(one, sample, plan, systems.copula)
        cut = np.zeros(len(one.systems), dtype=bool)
        if systems.curves:
            kept = np.flatnonzero(plan[one.systems[0]] == MEASURED)
            bins = _search(one, np.flatnonzero(np.isin(kept, single)).tolist(), systems.scanned)
            plan[one.systems[:, None], kept], cut = bins + CUT * (bins > 0), bins.any(axis=1)
        found += [] if cut.all() else [one.part(np.flatnonzero(~cut))]
        found += _estimators(sample, plan, one.systems[cut], within) if cut.any() else []
    for one in found:
        if "broja" in measures:
            refuse_cells(one, sample, plan, "BROJA needs numbers; 'idep' and 'mmi' do not.")
        elif "idep" in measures and one.sizes[3] > _WIDEST:
            obstacle = f"Idep then needs a target of up to {_WIDEST} measurements; 'mmi' does not."
            refuse_cells(one, sample, plan, obstacle)
    ranked = sample.rows / math.sqrt(sample.inflation) * within
    return [replace(one, ranked=ranked) for one in found], plan


def refuse_cells(one: Estimator, sample: Sample, plan: Ints, obstacle: str) -> None:
    """Refuse sources or a target that are not jointly Gaussian, where ``obstacle`` needs that."""
    if one.name != "gaussian":
        own = (one.systems[0], slice(sample.sizes[0], None))
        columns = sample.members[own][plan[own] != MEASURED]
        remedy = "If the dependence is known to be monotone, pass curves=False."
        raise ModelError(
            f"There are categories, few values or curved dependence in "
            f"{join_labels(sample.names(columns))}. {obstacle} "
            f"{AS_NUMBERS if sample.declared[columns].any() else ''} {remedy}"
        )


def describe(sample: Sample, plan: Ints) -> str:
    """Say which columns of numbers became categories or got a spline, with its levels or terms."""
    changed = (plan != MEASURED) & ~sample.declared[sample.members]
    pairs = dict(zip(sample.members[changed].tolist(), plan[changed].tolist(), strict=True))
    counts = {at: f"{k % CUT} {'terms' if k > CUT else 'levels'}" for at, k in pairs.items()}
    return ", ".join(f"{sample.labels[at]}: {count}" for at, count in counts.items())


def _first_plan(sample: Sample, curves: bool) -> Ints:
    """Return which columns index cells: categories, and counts that leave enough rows to a cell."""
    levels = sample.levels[sample.members]
    cells = sample.declared[sample.members] | (sample.scale[sample.members] == 0)
    if not curves:
        return levels * cells
    if sample.sizes[3] == 1:
        targets, which = np.unique(sample.members[:, -1], return_inverse=True)
        coded = [
            0 < sample.levels[at] <= _MOST_CODES
            and np.unique(sample.values[at], return_counts=True)[1].min() >= _RECURRING
            for at in targets
        ]
        cells[:, -1] |= np.array(coded)[which]
    room = min(sample.rows / _ROWS_PER_CELL, Limit.CATEGORY_CELLS.size)
    room = room / np.where(cells, levels, 1.0).prod(axis=1)
    most = (room ** (1 / np.maximum((~cells).sum(axis=1), 1))).astype(np.int64)[:, None]
    bulk = np.full(len(sample.levels), np.inf)
    for at in np.flatnonzero(sample.levels):
        bulk[at] = min(np.quantile(sample.codes[at], 1 - _TAIL) + 2, sample.levels[at])
    for at in np.unique(sample.members[:, : sample.sizes[0]]):
        # Merged values of a covariate would leave part of its effect in.
        whole = sample.levels[at] and sample.levels[at] == len(np.unique(sample.values[at]))
        bulk[at] = sample.levels[at] if whole else np.inf
    fits = bulk[sample.members] <= most
    return np.where(cells, levels, np.minimum(levels, most) * fits)


def _estimators(sample: Sample, plan: Ints, systems: Ints, within: bool) -> Iterator[Estimator]:
    """Yield an estimator for each shape of model among some systems."""
    members, plan, blocks = sample.members[systems], plan[systems], atoms.block_slices(sample.sizes)
    codes: list[Ints] = [np.zeros(sample.rows, dtype=np.int64)]
    coded, terms = np.zeros((2, len(systems), 4), dtype=np.int64)
    bins = np.where((plan > CUT).sum(axis=1) > 1, *(Curve.bins(sample.rows, k) for k in (2, 1)))
    for block, span in enumerate(blocks):
        if plan[:, span].any():
            pairs = np.hstack([members[:, span] * (plan[:, span] > 0), plan[:, span]])
            terms[:, block] = (plan[:, span.start] - CUT).clip(0)
            pairs = np.column_stack([pairs, bins * (terms[:, block] > 0)])
            keys, which = distinct(pairs)
            coded[:, block] = len(codes) + which
            codes += [_block_codes(sample, key[:-1].reshape(2, -1), key[-1]) for key in keys]
    store, values = np.array(codes), np.vstack([np.ones(sample.rows), sample.values])
    tails = np.maximum((np.vecdot(values**2, values**2) / sample.rows - 1) / 2, 1)
    counts = np.where(terms, bins[:, None], (store.max(axis=1) + 1)[coded])
    shapes, which = distinct(np.hstack([plan == MEASURED, counts, terms]))
    for number, shape in enumerate(shapes):
        own, kept = which == number, shape[:-8] > 0
        levels, spline = map(tuple, shape[-8:].reshape(2, 4).tolist())
        Limit.CATEGORY_CELLS.check(math.prod(levels), f"Merge rare levels. {AS_NUMBERS}")
        sizes, measured = tuple(int(kept[span].sum()) for span in blocks), members[own][:, kept] + 1
        inflation = sample.inflation * tails[measured].max(axis=1, initial=1)
        one = Estimator(
            systems[own], values, measured, store, coded[own], sizes, levels, spline, inflation
        )
        yield _normal_within(one) if within and math.prod(levels) > 1 and kept.any() else one


def _block_codes(sample: Sample, block: Ints, bins: int) -> Ints:
    """Return a column's fine ``bins``, or one code for each combination of a block's levels."""
    columns, plan = block
    if bins:
        return fine_bins(sample.values[columns], bins)[0]
    return distinct(np.minimum(sample.codes[columns].T, np.maximum(plan - 1, 0)))[1]


def _normal_within(one: Estimator) -> Estimator:
    """Return the estimator with scores that are normal within the cells of each system."""
    (cells, which), count = one.cells(), math.prod(one.levels)
    pairs = np.broadcast_arrays(one.measured, which[:, None])
    keys, at = distinct(np.reshape(pairs, (2, -1)).T)
    step = CHUNK // (cells.shape[1] + 48 * count) + 1
    runs = np.split(keys, range(step, len(keys), step))
    scores = [
        scores_within(one.values[run[:, 0]], cells[run[:, 1]], count, one.curve) for run in runs
    ]
    values = np.vstack([one.values[0], *scores])
    return replace(one, values=values, measured=1 + at.reshape(one.measured.shape))


def _search(one: Estimator, allowed: list[int], scanned: bool) -> Ints:
    """Return `find_curves`. A scan searches the pairs in which one source alone shows a curve."""
    bins, chosen = np.zeros(one.measured.shape, dtype=np.int64), np.arange(len(one.systems))
    if scanned and allowed:
        curved = np.zeros(len(chosen), dtype=bool)
        for other in (1, 2):
            kept = np.repeat(range(4), one.sizes) != other
            coded = one.coded * (np.arange(4) != other)
            _, which = distinct(np.hstack([one.measured[:, kept], coded]))
            levels = tuple(1 if block == other else k for block, k in enumerate(one.levels))
            alone = replace(one, measured=one.measured[:, kept], coded=coded, levels=levels)
            alone = alone.part(np.unique(which, return_index=True)[1])
            own = list(range(one.sizes[0], kept.sum()))
            curved |= _search(alone, own, False).any(axis=1)[which]
        chosen = chosen[curved]
    if len(chosen) and allowed and (math.prod(one.levels) > 1 or sum(one.sizes) > 1):
        part = one.part(chosen)
        bins[chosen] = find_curves(
            part.values, part.measured, *part.cells(), one.sizes[0], allowed, part.inflation
        )
    return bins


def _check(one: Estimator, sample: Sample, plan: Ints, copula: bool) -> None:
    """Refuse cells that are nearly all empty, and measurements that are determined within them."""
    for part in one.parts(math.prod(one.levels) * (sum(one.sizes) + 1) ** 2):
        fit = Fit.of(part.sums())
        alone = (fit.counts == 1).sum(axis=(1, 2))
        sparse = (alone > _ALONE * sample.rows) | (fit.dof[:, 0, 0] <= fit.width)
        if sparse.any():
            at = sparse.argmax()
            raise DataError(
                f"Too many cells: {_names(sample, plan, part.systems[at])} split the "
                f"{sample.rows} rows among {(fit.counts[at] >= 1).sum()} combinations, of which "
                f"{alone[at]} have one row. Merge rare levels, or use more rows. {AS_NUMBERS}"
            )
        factors = la.cholesky(fit.shared)[:, 0, 0]
        for at in singular(factors)[:1]:
            system, found = part.systems[at], find_determined(factors[at], DETERMINED)
            labels = sample.names(sample.members[system][plan[system] == MEASURED])
            cells = _names(sample, plan, system)
            if len(found) == 1:
                raise DataError(
                    f"{labels[found[0]]!r} does not vary within the levels of {cells}. Drop it, "
                    "or make it categorical."
                )
            kind, where = "monotone or linear" if copula else "linear", f"within {cells}, "
            refuse_collinear(found, labels, kind, cells and where)


def _names(sample: Sample, plan: Ints, system: int) -> str:
    """Name the columns that index a system's cells."""
    return join_labels(sample.names(sample.members[system][plan[system] != MEASURED]))
