"""Every pair of sources against one target or many."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.options import check_choice, check_limit, nats_per, resolve_ci_prob
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.tables.groups import group_columns
from pm_gaussdep._shared.tables.kinds import holds_names
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.atoms import ATOMS, atoms_of_factor
from pm_gaussdep.decomposition.core.calibration import LEAST_DRAWS, Degrees, calibrated_atoms
from pm_gaussdep.decomposition.core.pvalues import ADJUSTMENTS, adjust, atom_p_values
from pm_gaussdep.decomposition.inputs import reliability, sample
from pm_gaussdep.decomposition.inputs.blocks import (
    block_labels,
    check_blocks,
    listed,
    read_draws,
    read_measures,
)

MAX_ROWS = 2_000_000
_SCALARS = (1, 1, 1)
_PER_TASK = 512
#: Draws, or rows of series, that are held at one time.
_CHUNK = 2**14
#: Triplets whose effective rows are within this ratio share their random numbers.
_DOF_STEP = 1.03
_QUANTITIES = (*ATOMS, "joint")


def pid_scan(
    data: TableLike,
    *,
    target: LabelsLike,
    sources: LabelsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 1000,
    ci_prob: float | None = None,
    adjustment: str = "fdr",
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Decompose the information that every pair of sources carries about each target.

    Draws are summarised as they are made, so memory grows with the table returned and no faster.
    There may be more sources than rows.

    Parameters
    ----------
    data : table
        One row for each observation.
    target : column, or list of columns
        Each is a separate scalar target.
    sources : list of columns, optional
        The default is every column that is not a target, a covariate, in ``groups`` or a column
        of names. A target may be listed too; it is then a source for the other targets.
    ci_prob : float, optional
        The probability of each equal-tailed interval. The default is ArviZ's.
    adjustment : {"fdr", "fdr_by", "holm", "none"}
        The control for multiple comparisons: the false discovery rate by Benjamini and Hochberg,
        the same under any dependence (Benjamini and Yekutieli), or the family-wise error rate.
    measure, draws, covariates, copula, autocorrelation, groups, units, random_seed
        As in `pid_posterior`.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    DataFrame
        One row for each ``target``, ``source_0`` and ``source_1`` (and ``measure``, for a list).
        Each atom, and their sum ``joint``, has five columns, such as: ``synergy``, the
        bias-corrected estimate; ``synergy_lower`` and ``synergy_upper``, its calibrated interval,
        which is not adjusted; ``synergy_p``, the p-value for its being zero; and ``synergy_q``,
        the adjusted p-value. All the atoms of the table are one family, and ``joint`` is another.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pm_gaussdep as gd
    >>> data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 5)), columns=list("abcdy"))
    >>> data["y"] += data["a"] + data["c"]
    >>> scan = gd.pid_scan(data, target="y", random_seed=0, progressbar=False)
    >>> scan.loc[scan["synergy_q"] < 0.05, ["source_0", "source_1"]]
      source_0 source_1
    1        a        c
    """
    measures, unit, draws = read_measures(measure), nats_per(units), read_draws(draws, 2)
    ci_prob = resolve_ci_prob(ci_prob)
    check_choice("adjustment", adjustment, ADJUSTMENTS)
    sources, target, covariates = map(listed, (sources, target, covariates))
    used = () if sources is None else (sources, target, covariates, groups)
    frame = sample.read_table(data, *used)
    sources, targets, covariates = _choose(frame, sources, target, covariates, groups)
    labels = list(dict.fromkeys([*sources, *targets]))
    triplets = _triplets(labels, len(sources), targets, len(measures))
    example = [labels[k] for k in triplets[0]]
    columns = sample.read_columns(frame, labels, example, covariates, copula, groups)
    reliability.check_autocorrelation(columns, [1] * len(labels), autocorrelation)
    corr = _correlations(columns, len(sources), triplets, copula)
    sample.warn_of_rows(frame, columns, None, copula)

    run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar)
    parts = [slice(start, start + _PER_TASK) for start in range(0, len(triplets), _PER_TASK)]
    dof = np.full(len(triplets), float(columns.dof))
    if autocorrelation == "correct":
        lags = serial.memory(columns.values, columns.trials)
        tasks = [(columns.values, columns.trials, lags, triplets[part]) for part in parts]
        dof /= np.concatenate(run(_inflation, tasks, description="Autocorrelation"))
        reliability.check_effective_rows(dof.min(), [labels[k] for k in triplets[dof.argmin()]])
    reliability.warn_if_unverified(columns, _SCALARS, dof.min(), copula)
    work = partial(_summarise, measures, draws, ci_prob, spawn_seeds(random_seed, 1)[0])
    found = np.concatenate(run(work, [(corr[p], dof[p]) for p in parts], description="Pairs"))

    names = label_index(labels)
    table: dict[str, pd.Index | np.ndarray] = {
        role: names[np.repeat(triplets[:, k], len(measures))]
        for role, k in (("target", 2), ("source_0", 0), ("source_1", 1))
    }
    if not isinstance(measure, str):
        table["measure"] = np.tile(measures, len(triplets))
    p_values = found[..., 3]
    adjusted = np.dstack(
        [
            adjust(p_values[..., :-1], adjustment),
            np.tile(adjust(p_values[:, :1, -1], adjustment), len(measures)),
        ]
    )
    for k, name in enumerate(_QUANTITIES):
        for j, suffix in enumerate(("", "_lower", "_upper")):
            table[name + suffix] = found[..., k, j].ravel() / unit
        table[f"{name}_p"], table[f"{name}_q"] = p_values[..., k].ravel(), adjusted[..., k].ravel()
    result = pd.DataFrame(table, copy=False)
    result.attrs = {"units": units, "ci_prob": ci_prob, "adjustment": adjustment}
    result.attrs["measure"] = ", ".join(measures)
    return result


def _choose(
    frame: pd.DataFrame,
    sources: LabelsLike,
    target: LabelsLike,
    covariates: LabelsLike,
    groups: GroupsLike,
) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    known = frame.columns.tolist()
    targets, conditions = block_labels(target, known), block_labels(covariates, known)
    if sources is None:
        trials = [column.name for column in group_columns(frame, groups)]
        taken = {*targets, *conditions, *trials}
        sources = [label for label in known if label not in taken and not holds_names(frame[label])]
    sources = block_labels(sources, known)
    for role, block in (("the sources", sources), ("the targets", targets)):
        check_blocks({role: block, "covariates": conditions}, optional="covariates")
    return sources, targets, conditions


def _triplets(labels: list[Hashable], sources: int, targets: list[Hashable], each: int) -> Ints:
    """Return the positions of two sources and a target in each row; sources come first."""
    position = {label: index for index, label in enumerate(labels)}
    ends = [position[label] for label in targets]
    count = sum(math.comb(sources - (end < sources), 2) for end in ends)
    if not count:
        raise ModelError("A scan needs at least two sources besides the target.")
    check_limit(
        "rows in the scan", count * each, MAX_ROWS, "Scan fewer targets or sources at once."
    )
    pairs = np.column_stack(np.triu_indices(sources, 1))
    rows = [np.insert(pairs[(pairs != end).all(axis=1)], 2, end, axis=1) for end in ends]
    return np.concatenate(rows)


def _matrices(corr: Floats) -> Floats:
    """Return correlation matrices from rows of (p, q, r)."""
    return np.insert(corr, 0, 1.0, axis=1)[:, [[0, 1, 2], [1, 0, 3], [2, 3, 0]]]


def _correlations(columns: sample.Columns, sources: int, triplets: Ints, copula: bool) -> Floats:
    """Return (p, q, r) for each triplet, refusing any whose columns are collinear."""
    values = columns.values
    cross = values[:, :sources].T @ values / len(values)
    corr = cross[triplets[:, [0, 0, 1]], triplets[:, [1, 2, 2]]]
    for start in range(0, len(corr), _CHUNK):
        matrices = _matrices(corr[start : start + _CHUNK])
        sound = (la.diagonal(la.cholesky(matrices)) ** 2 > sample.DETERMINED).all(axis=1)
        for bad in np.flatnonzero(~sound):
            labels = [columns.labels[k] for k in triplets[start + bad]]
            sample.checked_factor(matrices[bad], labels, _SCALARS, copula)
    return corr


def _inflation(values: Floats, trials: Ints, lags: int, triplets: Ints) -> Floats:
    step = max(16 * _CHUNK // len(values), 1)
    parts = (values.T[triplets[k : k + step]].mT for k in range(0, len(triplets), step))
    return np.concatenate([serial.inflation(part, trials, _SCALARS, lags)[0] for part in parts])


def _summarise(
    measures: list[str], draws: int, ci_prob: float, seed: RandomSeed, corr: Floats, dof: Floats
) -> Floats:
    """Return ``(triplet, measure, quantity, 4)``: the estimate, its interval and its p-value."""
    found = np.empty((len(corr), len(measures), len(_QUANTITIES), 4))
    for k, measure in enumerate(measures):
        found[:, k, :, 3] = atom_p_values(corr[:, 0], corr[:, 1], corr[:, 2], dof, measure)
    factors = la.cholesky(_matrices(corr))
    ends = (draws - 1) * np.array([1 - ci_prob, 1 + ci_prob]) / 2
    below, beyond = ends.astype(int), ends % 1
    level = np.floor(np.log(dof) / np.log(_DOF_STEP))
    step = max(2 * _CHUNK // max(draws, LEAST_DRAWS), 1)
    for members in (np.flatnonzero(level == value) for value in np.unique(level)):
        degrees = Degrees.independent(dof[members].min())
        estimates = atoms_of_factor(factors[members], _SCALARS, measures, degrees.spread)
        found[members, ..., 0] = np.dstack([estimates, estimates.sum(axis=-1)])
        for rows in np.split(members, range(step, len(members), step)):
            rng = np.random.default_rng(seed)
            atoms = calibrated_atoms(factors[rows], _SCALARS, degrees, measures, draws, rng)
            ordered = np.empty((len(rows), len(measures), len(_QUANTITIES), draws))
            ordered[:, :, :-1] = np.moveaxis(atoms, 1, -1)
            ordered[:, :, -1] = ordered[:, :, :-1].sum(axis=2)
            ordered.sort()  # several times faster than np.quantile
            low, high = ordered[..., below], ordered[..., below + 1]
            found[rows, ..., 1:3] = low + beyond * (high - low)
    return found
