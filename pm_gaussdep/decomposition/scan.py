"""Every pair of sources against one target or many: a batch of scalar systems, summarised."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import Limit, check_choice
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep._shared.units import Units
from pm_gaussdep.decomposition import calibration, roles
from pm_gaussdep.decomposition.atoms import ATOMS, interval_ends, with_joint
from pm_gaussdep.decomposition.calibration import SCAN_POOLS, Noise, atoms_of
from pm_gaussdep.decomposition.estimators import Estimator, read_estimators
from pm_gaussdep.decomposition.roles import Systems
from pm_gaussdep.decomposition.sample import read_sample

ADJUSTMENTS = ("fdr", "fdr_by", "holm", "none")
_QUANTITIES = (*ATOMS, "joint")
_PER_TASK = 1024


def pid_scan(
    data: TableLike,
    *,
    target: LabelsLike,
    sources: LabelsLike = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 500,
    ci_prob: float | None = None,
    adjustment: str = "fdr",
    covariates: LabelsLike = None,
    copula: bool = True,
    curves: bool = True,
    autocorrelation: str = "correct",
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
        Each is a separate target, of any kind.
    sources : list of columns, optional
        The default is every column that is not a target, a covariate, in ``groups``, or of
        dates, names of rows or one word throughout. A target may be listed too; it is then a source
        for the other targets. A constant source, such as a silent neuron, has no information.
    draws : int
        The number of draws behind each interval. With 0 the table holds the estimates alone.
    ci_prob : float, optional
        The probability of each equal-tailed interval. The default is ArviZ's.
    adjustment : {"fdr", "fdr_by", "holm", "none"}
        The control for multiple comparisons: the false discovery rate by Benjamini and Hochberg,
        the same under any dependence (Benjamini and Yekutieli), or the family-wise error rate.
    measure, covariates, copula, curves, autocorrelation, groups, units, random_seed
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
        bias-corrected estimate; ``synergy_lower`` and ``synergy_upper``, its calibrated interval;
        ``synergy_p``, the p-value for its being zero; and ``synergy_q``,
        the adjusted p-value. All the atoms of the table are one family, and ``joint`` is another.

    Notes
    -----
    Select pairs by the adjusted p-values. The largest of many estimates are too large, so the lower
    end of each interval allows for its rank in the table: the intervals of the best pairs cover as
    often as they claim, however many of them you take (Benjamini and Yekutieli, 2005).

    Curves are sought in a pair if one of its sources shows one by itself.

    The result must be within the [limits](limits.md) on size.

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
    measures, draws = roles.read_measures(measure), roles.read_scan_draws(draws)
    unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    check_choice("adjustment", adjustment, ADJUSTMENTS)
    table = read_observations(data)
    named = {"the targets": target, "covariates": covariates}
    targets, covariates = roles.find_columns(table, named)
    if sources is None:
        sources = roles.other_columns(table, targets + covariates, groups, categories=True)
    sources, _ = roles.find_columns(table, {"the sources": sources, "covariates": covariates})
    triplets = _triplets(table.positions(sources), table.positions(targets), len(measures))
    columns = np.hstack([triplets, np.tile(table.positions(covariates), (len(triplets), 1))])
    blocks = [*([table.labels[at]] for at in triplets[0]), covariates]
    systems = Systems(table, blocks, columns, groups, copula, curves, autocorrelation, True)
    sample = read_sample(systems)
    fitted = read_estimators(systems, sample, measures)[0]
    parts = [part for one in fitted for part in one.parts(1, _PER_TASK)]
    pools = min(sample.units.count, SCAN_POOLS)
    noise = Noise.draw(pools, draws, random_seed, np.float32) if draws else None
    work = partial(_summarise, sample.units, sample.inflation, measures, noise, ci_prob)
    tasks = [(replace(part.compact(), systems=np.arange(len(part.systems))),) for part in parts]
    done = run_tasks(work, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Pairs")
    found = np.concatenate(done)[np.argsort(np.concatenate([part.systems for part in parts]))]

    codes, used = pd.factorize(triplets.ravel())
    names, codes = label_index(table.labels[at] for at in used), codes.reshape(triplets.shape)
    result: dict[str, pd.Index | np.ndarray] = {
        role: names[np.repeat(codes[:, k], len(measures))]
        for role, k in (("target", 2), ("source_0", 0), ("source_1", 1))
    }
    if not isinstance(measure, str):
        result["measure"] = np.tile(measures, len(triplets))
    summaries = {"": found[..., 0] / unit}
    if draws:
        lower, p_values = _allow_for_selection(found, ci_prob, pools - 1), found[..., 3]
        joint = np.tile(adjust(p_values[:, :1, -1], adjustment), len(measures))
        summaries |= {"_lower": lower / unit, "_upper": found[..., 2] / unit, "_p": p_values}
        summaries["_q"] = np.dstack([adjust(p_values[..., :-1], adjustment), joint])
    for k, name in enumerate(_QUANTITIES):
        result |= {name + suffix: part[..., k].ravel() for suffix, part in summaries.items()}
    frame = pd.DataFrame(result, copy=False)
    frame.attrs = {"units": units, "ci_prob": ci_prob, "adjustment": adjustment}
    frame.attrs["measure"] = ", ".join(measures)
    return frame


def _triplets(sources: Ints, targets: Ints, measures: int) -> Ints:
    """Return the columns ``(triplet, 3)`` of each pair of sources with each other target."""
    count = sum(math.comb(len(sources) - both, 2) for both in np.isin(targets, sources).tolist())
    if not count:
        raise ModelError("A scan needs at least two sources besides the target.")
    Limit.SCAN_ROWS.check(count * measures, "Scan fewer targets or sources at once.")
    first, second = sources[np.array(np.triu_indices(len(sources), 1))]
    kept = ((end, (first != end) & (second != end)) for end in targets)
    rows = [np.column_stack([first[k], second[k], np.full(k.sum(), end)]) for end, k in kept]
    return np.concatenate(rows)


def _summarise(
    units: Units,
    inflation: float,
    measures: list[str],
    noise: Noise | None,
    ci_prob: float,
    one: Estimator,
) -> Floats:
    """Return ``(system, measure, 5, 4)``.

    For the atoms and their sum, these are the estimate, an interval's ends, and a p-value.
    """
    fit = calibration.jackknife if noise is None else calibration.with_doubts
    found = fit([one], units.pooled(SCAN_POOLS), measures)
    most, table = calibration.ceilings([one]), np.zeros((len(one.systems), len(measures), 5, 4))
    table[..., :1] = with_joint(atoms_of(found.estimate - found.bias, measures, most), axis=2)
    if noise is not None:
        for run in found.runs(noise):
            draws = calibration.calibrated_draws(found.part(run), noise)
            atoms = with_joint(atoms_of(draws, measures, most[:, run]), axis=2)
            table[run, ..., 1:3] = interval_ends(atoms, ci_prob)
        for k, measure in enumerate(measures):
            table[:, k, :, 3] = calibration.atom_p_values(found, one, units, inflation, measure)
    return table


def _allow_for_selection(found: Floats, ci_prob: float, dof: int) -> Floats:
    """Return lower ends that hold the false coverage rate of any number of the largest estimates.

    The pair of rank r among m gets r / m of the usual chance of a miss. That lies beyond the draws,
    so the end is moved out as Student's t is, on the scale of the root. It is 0 wherever a test
    at that level allows 0.
    """
    estimate, lower, tail = np.sqrt(found[..., 0]), np.sqrt(found[..., 1]), (1 - ci_prob) / 2
    ranks = np.arange(1, len(found) + 1)
    stretch = stdtrit(dof, tail * ranks / len(found)) / stdtrit(dof, tail) - 1
    order = (-estimate).argsort(axis=0, kind="stable").argsort(axis=0)
    lower = np.maximum(lower - stretch[order] * np.maximum(estimate - lower, 0), 0)
    return lower**2 * (found[..., 3] <= 2 * tail * ranks[order] / len(found))


def adjust(p_values: Floats, method: str) -> Floats:
    """Return p-values adjusted for their number, taking the whole array as one family."""
    if method == "none":
        return p_values
    flat = p_values.ravel()
    if method == "holm":
        order = np.argsort(flat)
        adjusted = np.empty(len(flat))
        adjusted[order] = np.maximum.accumulate(flat[order] * np.arange(len(flat), 0, -1))
        return np.minimum(adjusted, 1).reshape(p_values.shape)
    from scipy.stats import false_discovery_control  # slow to import, and workers never need it

    rates = false_discovery_control(flat, method="bh" if method == "fdr" else "by")
    return np.reshape(rates, p_values.shape)
