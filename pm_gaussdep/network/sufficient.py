"""All that the likelihood needs from the data: counts, means and triangular factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.likelihood import density
from pm_gaussdep.network.readings import Readout


class Family(NamedTuple):
    """A node and its parents, over the rows where the node was free. The node's column is last."""

    #: The positions of the edges into the node, and of the columns.
    edges: Ints
    columns: Ints
    #: Rows, and column means, in each group.
    counts: Ints
    means: Floats
    #: Square and upper triangular; ``factor.T @ factor`` is the scatter about the group means.
    #: Sums of squares would lose all precision when the mean is 1e8 and the spread is 1.
    factor: Floats


def families(
    edges: Ints, values: Floats, mask: Flags, groups: Ints | None = None
) -> Iterator[Family]:
    """Summarise the data for each node in turn. ``edges`` has rows of parents and children.

    ``values`` has the nodes and then the inputs, and ``mask`` the nodes alone. Hidden causes are
    in no family, and a row that misses one of a family's cells is left out of that family.
    """
    return (family for family, _, _ in regressions(edges, values, mask, groups))


def regressions(
    edges: Ints, values: Floats, mask: Flags, groups: Ints | None = None
) -> Iterator[tuple[Family, Ints, Floats]]:
    """Yield each of the `families` with the rows that it uses, and its centred columns there."""
    size = 1 if groups is None else int(groups.max(initial=0)) + 1
    by_column = np.ascontiguousarray(values.T)
    missing = np.isnan(by_column)
    for node in range(mask.shape[1]):
        incoming = np.flatnonzero((edges[1] == node) & (edges[0] < values.shape[1]))
        columns = np.append(edges[0, incoming], node)
        rows = np.flatnonzero(~mask[:, node] & ~missing[columns].any(axis=0))
        own = np.zeros(len(rows), dtype=np.int64) if groups is None else groups[rows]
        counts = np.bincount(own, minlength=size)
        means, factor = np.zeros((size, len(columns))), np.zeros((len(columns), len(columns)))
        centred = by_column[columns].take(rows, axis=1).T
        if len(rows):
            mean, centred = centre(centred)
            if size > 1:
                means, centred = centre_within(centred, own, counts)
            means += mean
            factor[: len(rows)] = np.linalg.qr(centred, mode="r")
        yield Family(incoming, columns, counts, means, factor), rows, centred


def centre_within(values: Floats, groups: Ints, counts: Ints) -> tuple[Floats, Floats]:
    """Return each group's column means, and the values less those of their group."""
    sums = [np.bincount(groups, column, len(counts)) for column in values.T]
    means = np.column_stack(sums) / np.maximum(counts, 1)[:, None]
    return means, values - means[groups]


class Patterns(NamedTuple):
    """The rows that share a group and a pattern of set and missing cells, as one mean each."""

    #: The readings, NaN where missing, and then the inputs.
    means: Floats
    groups: Ints
    counts: Floats
    mask: Flags
    #: One triangular factor for each pattern, of the scatter about those means. The factors are
    #: stacked, and ``factors[starts[k]:starts[k + 1]]`` goes with mean ``k``.
    factors: Floats
    starts: Ints
    #: The product of the factors with themselves, for each model.
    scatter: Floats
    #: Each mean's row of parameters, and its depth.
    models: Ints
    depth: Floats
    #: The means that also stand for the rest of a condition's counts, and each one's `_quadratic`.
    leaders: Ints = np.zeros(0, dtype=np.int64)
    quadratics: Floats = np.zeros((0, 0, 0))
    #: What those add to the log-likelihood besides.
    constant: float = 0.0

    @property
    def summaries(self) -> tuple[Array, ...]:
        """The arguments of the `density` kernel from ``counts`` to ``quadratics``."""
        by_row = self.counts, self.models, self.depth, self.mask
        return *by_row, self.factors, self.starts, self.scatter, self.leaders, self.quadratics


def single_rows(values: Array, mask: Array, models: Array, depth: Array) -> Patterns:
    """Return rows, of numbers or tensors, as patterns that stand for one row each."""
    xp, rows = backend(values).xp, values.shape[0]
    columns = values.type.shape[1] if is_tensor(values) else values.shape[1]
    none, starts = np.zeros((1, columns, columns)), xp.zeros(rows + 1, dtype="int64")
    return Patterns(values, models, xp.ones(rows), mask, none[0, :0], starts, none, models, depth)


def alike_rows(flags: Flags, groups: Ints | None = None) -> list[Ints]:
    """Return the positions of the rows that have each distinct pattern of flags, group by group."""
    packed: Array = np.packbits(flags, axis=1)
    packed = packed if groups is None else np.column_stack([groups, packed])
    order = np.lexsort(packed.T[::-1])
    return np.split(order, 1 + np.flatnonzero(np.diff(packed[order], axis=0).any(axis=1)))


def patterns(
    values: Floats,
    mask: Flags,
    groups: Ints | None = None,
    readout: Readout | None = None,
    by_group: bool = False,
    summarise_counts: bool = False,
) -> Patterns:
    """Summarise the data for any network. The arrays are those of `families`.

    A row with a count or a value at a limit stays by itself, unless ``summarise_counts`` lets an
    approximation stand for a large condition. ``by_group`` gives each group its own parameters.
    """
    groups = np.zeros(len(values), np.int64) if groups is None else groups
    readout = readout or Readout.plain(mask.shape[1], len(values))
    indirect, models = readout.indirect(values, mask), groups * by_group
    alone, flags = indirect.any(axis=1), np.hstack([mask, np.isnan(values), indirect])
    kept, leaders, quadratics, constant = np.ones(len(values), dtype=bool), [], [], 0.0
    for rows in alike_rows(mask, groups) if summarise_counts and readout.counted.any() else ():
        # One row stays with the kernel, which rules out what has no equilibrium or no covariance.
        leader = rows[alone[rows].argmax()]
        rows = rows[rows != leader]
        read = readout._replace(depth=readout.depth[rows])
        found = _quadratic(values[rows], values[leader], mask[leader], read)
        if found and alone[leader]:
            kept[rows], constant = False, constant + found[1]
            leaders.append(leader)
            quadratics.append(found[0])
    left = np.flatnonzero(kept)
    alike = [left[rows] for rows in alike_rows(flags[left], models[left])]
    order, sizes = np.concatenate(alike), list(map(len, alike))
    codes = np.where(alone, groups.max(initial=0) + 1 + np.arange(len(values)), groups)[order]
    codes += np.repeat(np.arange(len(alike)), sizes) * (codes.max(initial=0) + 1)
    _, first, cells, counts = np.unique_all(codes)
    first = order[first]
    shifts, gaps = centre_within(np.nan_to_num(values[order] - values[first[cells]]), cells, counts)
    factors, lengths = [values[:0]], np.zeros(len(first) + 1, dtype=np.int64)
    scatter = np.zeros((models.max(initial=0) + 1, values.shape[1], values.shape[1]))
    for rows in np.split(np.arange(len(order)), np.cumsum(sizes)[:-1]):
        if (counts[cells[rows]] > 1).any():
            factors.append(factor := np.linalg.qr(gaps[rows], mode="r"))
            lengths[1 + cells[rows].min()] = len(factor)
            scatter[models[order[rows[0]]]] += factor.T @ factor
    most = max(map(len, quadratics), default=0)
    return Patterns(
        means=values[first] + shifts,
        groups=groups[first],
        counts=counts.astype(float),
        mask=mask[first],
        factors=np.vstack(factors),
        starts=lengths.cumsum(),
        scatter=scatter,
        models=models[first],
        depth=readout.depth[first],
        leaders=np.array([np.argmax(first == leader) for leader in leaders], dtype=np.int64),
        quadratics=np.array([np.pad(q, [(0, most - len(q)), (0, 0)]) for q in quadratics], ndmin=3),
        constant=constant,
    )


#: A condition is summarised if it has this many rows for each of its moments, and for ten more.
_ROWS_A_MOMENT = 10
#: Scoring ends once it gains less log-likelihood than this, or after this many steps.
_LEAST_GAIN, _SCORING_STEPS = 0.01, 100
#: The likelihood is expanded where no direction has under this share of the rough spread.
_LEAST_SPREAD = 0.01


def _quadratic(
    values: Floats, origin: Floats, fixed: Flags, readout: Readout
) -> tuple[Floats, float] | None:
    """Summarise rows that set the same nodes, or return ``None`` if they are too few for that.

    Their log-likelihood is about ``constant - |quadratic @ (moments, 1)|² / 2``. The moments are
    the nodes' means where the chosen values are those of the row ``origin``, the slopes
    ``(column, node)`` on those values, and the covariance ``(node, node)``, all flattened.

    The moments are estimated with no regard to any graph, by the scoring steps of Berndt, Hall,
    Hall and Hausman (1974). Around them a row with the scores ``s`` has about the log-likelihood
    ``s @ step - (s @ step)² / 2``, and the sum of those is a least-squares problem.
    """
    (rows, columns), size = values.shape, len(fixed)
    free, chosen = np.flatnonzero(~fixed), np.append(fixed, np.ones(columns - size, dtype=bool))
    causes = np.flatnonzero(chosen & (values != origin).any(axis=0))
    width, (left, right) = len(free), np.triu_indices(len(free), 1)
    count = width * (2 + len(causes)) + len(left)
    if rows < _ROWS_A_MOMENT * (count + 10) or rows * count > Limit.ARRAY.size:
        return None
    rough = readout.rough_levels(values, np.broadcast_to(fixed, (rows, size)))[:, free]
    if np.isnan(rough).mean(axis=0).max() > 0.5 or not np.nanstd(values[:, free], axis=0).all():
        return None
    design = np.column_stack([np.ones(rows), (values - origin)[:, causes]])
    spread = np.nanstd(rough, axis=0)
    blank = np.zeros((rows, width), dtype=bool)
    data = single_rows(values[:, free], blank, np.arange(rows), readout.depth)
    rest = *data.summaries, np.zeros((3, 0)), [left, right], readout.limits[:, free]

    def evaluate(slopes: Floats, cov: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Return the log-likelihood, the point once its covariance is sound, and the scores."""
        roots, vectors = np.linalg.eigh(cov / spread / spread[:, None])
        vectors = vectors * spread[:, None]
        cov = vectors * roots.clip(_LEAST_SPREAD**2) @ vectors.T
        sigma = np.sqrt(cov.diagonal())
        scale, ends = sigma[left] * sigma[right], np.eye(width)[left] + np.eye(width)[right]
        own = np.tile(np.r_[sigma, 0 * sigma, cov[left, right] / scale], (rows, 1))
        _, total, _, by_mean, by_own = density(data.means, design @ slopes, own, *rest)
        by_pair = by_own[:, 2 * width :] / scale
        by_variance = (by_own[:, :width] * sigma - by_pair * cov[left, right] @ ends) / sigma**2 / 2
        by_slope = (design[:, :, None] * by_mean[:, None]).reshape(rows, -1)
        return total[0], slopes, cov, np.hstack([by_slope, by_variance, by_pair])

    start = np.linalg.lstsq(design, np.where(np.isnan(rough), np.nanmean(rough, axis=0), rough))[0]
    residuals = np.nan_to_num(rough - design @ start)
    total, slopes, cov, scores = evaluate(start, residuals.T @ residuals / rows)
    pairs, length = (np.r_[:width, left], np.r_[:width, right]), 1.0
    for _ in range(_SCORING_STEPS):
        norms, change = np.linalg.norm(scores, axis=0).clip(1e-300), np.zeros(cov.shape)
        step = length * np.linalg.lstsq(scores / norms, np.ones(rows))[0] / norms
        change[pairs] = change.T[pairs] = step[slopes.size :]
        trial = evaluate(slopes + step[: slopes.size].reshape(slopes.shape), cov + change)
        if abs(trial[0] - total) < _LEAST_GAIN:
            break
        length = min(2 * length, 1.0) if trial[0] > total else length / 2
        total, slopes, cov, scores = trial if trial[0] > total else (total, slopes, cov, scores)

    # Each estimate's place among all the moments, which form a matrix with a column for each node.
    by_slope = (np.append(0, 1 + causes)[:, None] * size + free).ravel()
    places = np.append(by_slope, (1 + columns + free[pairs[0]]) * size + free[pairs[1]])
    upper = np.linalg.qr(np.column_stack([scores, np.ones(rows)]), mode="r")[:-1]
    factor, gap = upper[:, :-1], upper[:, -1]
    quadratic = np.zeros((count, (1 + columns + size) * size + 1))
    quadratic[:, places], quadratic[:, -1] = factor, -factor @ np.append(slopes, cov[pairs]) - gap
    return quadratic, total + gap @ gap / 2


def conditions_of(values: Floats, mask: Flags, with_gaps: bool = False) -> list[Condition]:
    """Return the design that data followed, and ``with_gaps`` the cells that were missing."""
    size, conditions = mask.shape[1], []
    missing = np.isnan(values[:, :size]) & with_gaps
    for rows in alike_rows(np.hstack([mask, missing])):
        targets = np.append(np.flatnonzero(mask[rows[0]]), np.arange(size, values.shape[1]))
        levels, gaps = values[np.ix_(rows, targets)], np.flatnonzero(missing[rows[0]])
        conditions.append(Condition(targets, levels, len(rows), missing=tuple(gaps.tolist())))
    return conditions
