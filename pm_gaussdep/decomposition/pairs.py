"""The work of a scan: estimates, intervals and p-values for many pairs of scalar sources.

Results have the shape ``(pair, measure, quantity, 4)``. The quantities are the atoms and their sum,
and the last axis holds the estimate, the ends of its interval, and its p-value.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, RandomSeed
from pm_gaussdep.decomposition.core import categorical, serial
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import ATOMS, atoms_of_factor, clean_atoms
from pm_gaussdep.decomposition.core.calibration import LEAST_DRAWS, Degrees, calibrated_atoms
from pm_gaussdep.decomposition.core.mixtures import Classes
from pm_gaussdep.decomposition.core.pvalues import atom_p_values, class_p_values
from pm_gaussdep.decomposition.core.wishart import quantiles
from pm_gaussdep.decomposition.inputs import classes, reliability, sample
from pm_gaussdep.decomposition.inputs.routes import Roles

_SCALARS = (1, 1, 1)
_PER_TASK = 1024
#: Fewer draws than this, over all pairs, are made without the compiled kernel.
_WORTH_COMPILING = 100_000
#: Draws, or rows of series, that are held at one time.
_CHUNK = 2**14
#: Triplets whose effective rows are within this ratio share their random numbers.
_DOF_STEP = 1.03


class Scan(NamedTuple):
    """The checked options of a scan."""

    measures: list[str]
    draws: int
    ci_prob: float
    seed: RandomSeed
    copula: bool
    autocorrelation: str
    groups: GroupsLike
    run: Callable[..., list[Floats]]


def _tasks(count: int) -> list[slice]:
    return [slice(start, start + _PER_TASK) for start in range(0, count, _PER_TASK)]


def scan_numbers(roles: Roles, triplets: Ints, scan: Scan) -> Floats:
    """Scan targets of numbers. ``triplets`` count in the sources, and then the other targets."""
    labels, copula = list(dict.fromkeys([*roles.sources, *roles.blocks[2]])), scan.copula
    example = [labels[k] for k in triplets[0]]
    columns = sample.read_columns(
        roles.frame, labels, example, roles.covariates, copula, scan.groups
    )
    reliability.check_autocorrelation(columns, [1] * len(labels), scan.autocorrelation)
    corr = _correlations(columns, len(roles.sources), triplets, copula)
    sample.warn_of_rows(roles, columns, None, copula)
    parts, dof = _tasks(len(triplets)), np.full(len(triplets), float(columns.dof))
    if scan.autocorrelation == "correct":
        lags = serial.memory(columns.values, columns.trials)
        tasks = [(columns.values, columns.trials, lags, triplets[part]) for part in parts]
        dof /= np.concatenate(scan.run(_inflation, tasks, description="Autocorrelation"))
        reliability.check_effective_rows(dof.min(), [labels[k] for k in triplets[dof.argmin()]])
    work = partial(_summarise, scan.measures, scan.draws, scan.ci_prob, scan.seed)
    if not scan.draws:  # too little work to share out
        runs = (slice(start, start + _CHUNK) for start in range(0, len(corr), _CHUNK))
        return np.concatenate([work(corr[run], dof[run]) for run in runs])
    reliability.warn_if_unverified(columns, _SCALARS, dof.min(), copula)
    return np.concatenate(scan.run(work, [(corr[p], dof[p]) for p in parts], description="Pairs"))


def scan_class(roles: Roles, scan: Scan) -> Floats:
    """Scan one class target, with the pairs in the order of ``np.triu_indices``."""
    found = classes.read_class_columns(roles, 2, scan.copula, scan.groups)
    values, within, count = found.columns.values, found.within.values, len(roles.sources)
    pairs = np.column_stack(np.triu_indices(count, 1))
    inner = within.T @ within / len(within)
    for pair in pairs[1 - inner[tuple(pairs.T)] ** 2 <= sample.DETERMINED]:
        classes.factor_within(inner[np.ix_(pair, pair)], [roles.sources[k] for k in pair])
    classes.warn_of_lone_class(found, roles)
    sample.warn_of_rows(roles, found.within, None, scan.copula)
    sizes = [1] * count + [len(found.names) - 1]
    target = classes.allow_for_order(found, sizes, scan.autocorrelation)
    classes.warn_of_model(found, roles, scan.copula, pairs)
    corr = values.T @ values / len(values)
    with_first = la.cholesky(_class_matrices(corr, pairs[: count - 1], sizes[-1]))
    first, others = classes.left_by_sources(with_first, _SCALARS, target)
    classes.warn_if_unverified(target, _SCALARS, scan.measures, np.r_[first[0], others][pairs.T])
    options = scan.measures, scan.draws, scan.ci_prob, scan.seed
    work = partial(_summarise_class, *options, target, corr)
    tasks = [(pairs[part],) for part in _tasks(len(pairs))]
    return np.concatenate(scan.run(work, tasks, description="Pairs"))


def _matrices(corr: Floats) -> Floats:
    """Return correlation matrices from rows of (p, q, r)."""
    matrices = la.zeros((len(corr),), 3, 3)
    for k, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)]):
        matrices[:, k, k], matrices[:, i, j], matrices[:, j, i] = 1, corr[:, k], corr[:, k]
    return matrices


def _correlations(columns: sample.Columns, sources: int, triplets: Ints, copula: bool) -> Floats:
    """Return (p, q, r) for each triplet, refusing any whose columns are collinear."""
    values = columns.values
    cross = values[:, :sources].T @ values / len(values)
    corr = cross[triplets[:, [0, 0, 1]], triplets[:, [1, 2, 2]]]
    p, q, r = corr.T
    # Collinear columns leave next to no determinant; the factor then tells which they are.
    for bad in np.flatnonzero(1 - p**2 - q**2 - r**2 + 2 * p * q * r <= 2 * sample.DETERMINED):
        labels = [columns.labels[k] for k in triplets[bad]]
        sample.checked_factor(_matrices(corr[[bad]])[0], labels, _SCALARS, copula)
    return corr


def _inflation(values: Floats, trials: Ints, lags: int, triplets: Ints) -> Floats:
    step = max(16 * _CHUNK // len(values), 1)
    parts = (values.T[triplets[k : k + step]].mT for k in range(0, len(triplets), step))
    return np.concatenate([serial.inflation(part, trials, _SCALARS, lags)[0] for part in parts])


def _with_sum(atoms: Floats) -> Floats:
    return np.dstack([atoms, atoms.sum(axis=-1)])


def _intervals(atoms: Floats, ci_prob: float) -> Floats:
    """Return the ends ``(pair, measure, quantity, 2)`` of draws ``(pair, draw, measure, atom)``."""
    atoms = np.moveaxis(atoms, 1, -1)
    return quantiles(np.concatenate([atoms, atoms.sum(axis=2, keepdims=True)], axis=2), ci_prob)


def _summarise(
    measures: list[str], draws: int, ci_prob: float, seed: RandomSeed, corr: Floats, dof: Floats
) -> Floats:
    found = np.empty((len(corr), len(measures), len(ATOMS) + 1, 4))
    factors = la.cholesky(_matrices(corr))
    level = np.floor(np.log(dof) / np.log(_DOF_STEP))
    for members in (np.flatnonzero(level == value) for value in np.unique(level)):
        rows = slice(None) if len(members) == len(dof) else members  # a slice copies nothing
        own, least = factors[rows], dof[rows].min()
        found[rows, ..., 0] = _with_sum(atoms_of_factor(own, _SCALARS, measures, least))
        if draws:
            rng = np.random.default_rng(seed)
            found[rows, ..., 1:3] = _scalar_intervals(own, least, measures, draws, ci_prob, rng)
    for k, measure in enumerate(measures if draws else ()):
        found[:, k, :, 3] = atom_p_values(corr[:, 0], corr[:, 1], corr[:, 2], dof, measure)
    return found


def _scalar_intervals(
    factors: Floats,
    dof: float,
    measures: list[str],
    draws: int,
    ci_prob: float,
    rng: np.random.Generator,
) -> Floats:
    if len(factors) * max(draws, LEAST_DRAWS) <= _WORTH_COMPILING:
        atoms = calibrated_atoms(factors, _SCALARS, Degrees.independent(dof), measures, draws, rng)
        return _intervals(atoms, ci_prob)
    from pm_gaussdep.decomposition.core.scalars import scalar_atoms  # Numba is slow to import

    runs = scalar_atoms(factors, dof, measures, draws, rng)
    return np.concatenate([quantiles(atoms, ci_prob) for atoms in runs])


def _class_matrices(corr: Floats, pairs: Ints, gaps: int) -> Floats:
    """Return the correlations of each pair and the last ``gaps`` columns, the indicators."""
    index = np.column_stack([pairs, np.tile(np.arange(-gaps, 0), (len(pairs), 1))])
    return corr[index[:, :, None], index[:, None]]


def _summarise_class(
    measures: list[str],
    draws: int,
    ci_prob: float,
    seed: RandomSeed,
    target: Classes,
    corr: Floats,
    pairs: Ints,
) -> Floats:
    found, gaps = np.empty((len(pairs), len(measures), len(ATOMS) + 1, 4)), len(target.counts) - 1
    wanted, draws, dof = draws, max(draws, LEAST_DRAWS), target.dof * target.worth
    step = max(2 * _CHUNK // draws, 1)
    for rows in (slice(start, start + step) for start in range(0, len(pairs), step)):
        matrices, rng = _class_matrices(corr, pairs[rows], gaps), np.random.default_rng(seed)
        drawn = categorical.draw_classes(la.cholesky(matrices), (1, 1, gaps), target, draws, rng)
        estimates = clean_atoms(categorical.unbiased_classes(drawn), measures)
        found[rows, ..., 0] = _with_sum(estimates[:, 0])
        if not wanted:
            continue
        atoms = clean_atoms(categorical.calibrate_classes(drawn, rng), measures)
        found[rows, ..., 1:3] = _intervals(atoms, ci_prob)
        strengths = drawn.draws - 2 * (drawn.draws.mean(axis=-1, keepdims=True) - drawn.estimate)
        for k, measure in enumerate(measures):
            found[rows, k, :, 3] = class_p_values(matrices, dof, strengths, measure)
    return found
