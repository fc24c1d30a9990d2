"""Every pair of sources against one target or many: a batch of scalar systems, summarised."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.limits import Limit, check_choice
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition import estimators, roles
from pm_gaussdep.decomposition.atoms import ATOMS
from pm_gaussdep.decomposition.calibration import Options
from pm_gaussdep.decomposition.posterior import POSTERIORS
from pm_gaussdep.decomposition.roles import Systems

ADJUSTMENTS = ("fdr", "fdr_by", "holm", "none")
_QUANTITIES = (*ATOMS, "joint")
_PER_TASK = 1024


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
        Each is a separate target: a number, or a class as in `pid_posterior`.
    sources : list of columns, optional
        The default is every column that is not a target, a covariate, in ``groups``, or of
        categories or dates. Booleans are refused. A target may be listed too; it is then a source
        for the other targets.
    draws : int
        The number of draws behind each interval. With 0 the table holds the estimates alone.
    ci_prob : float, optional
        The probability of each equal-tailed interval. The default is ArviZ's.
    adjustment : {"fdr", "fdr_by", "holm", "none"}
        The control for multiple comparisons: the false discovery rate by Benjamini and Hochberg,
        the same under any dependence (Benjamini and Yekutieli), or the family-wise error rate.
    measure, covariates, copula, autocorrelation, groups, units, random_seed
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

    Notes
    -----
    Select pairs by the adjusted p-values. The estimates of pairs that you select for being large
    are too large.

    The p-values assume Gaussian rows. When a column has only a few dozen non-zero values or fewer,
    confirm a discovery with `pid_test`, which stays valid for heavy tails and ties.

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
    options = Options(roles.read_measures(measure), roles.read_scan_draws(draws), autocorrelation)
    measures, unit, ci_prob = options.measures, nats_per(units), resolve_ci_prob(ci_prob)
    check_choice("adjustment", adjustment, ADJUSTMENTS)
    table = read_observations(data)
    named = {"the targets": target, "covariates": covariates}
    targets, covariates = roles.find_columns(table, named)
    sources = (
        roles.other_columns(table, targets + covariates, groups) if sources is None else sources
    )
    sources, _ = roles.find_columns(table, {"the sources": sources, "covariates": covariates})
    triplets = _triplets(table.positions(sources), table.positions(targets), len(measures))
    _check_sources(table, sources)
    ends = pd.unique(triplets[:, 2])  # a target that is one of only two sources has no pair
    alone = (Systems.one(table, [[], [], [table.labels[at]], []]) for at in ends)
    kinds = [estimators.choose_estimator(one, estimators.gaussian_only(measures)) for one in alone]

    run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar)
    work = methodcaller("summarise", ci_prob, spawn_seeds(random_seed, 1)[0])
    found = np.empty((len(triplets), len(measures), len(_QUANTITIES), 4))
    for kind in dict.fromkeys(kinds):
        rows = np.flatnonzero(np.isin(triplets[:, 2], ends[[own is kind for own in kinds]]))
        columns = np.hstack([triplets[rows], np.tile(table.positions(covariates), (len(rows), 1))])
        blocks = [*([table.labels[at]] for at in columns[0, :3]), covariates]
        tasks, step = [], _PER_TASK if draws else 16 * _PER_TASK
        for one in estimators.read_estimators(
            kind, Systems(table, blocks, columns, groups, copula)
        ):
            one.warn_of_fit(jointly=False)
            posterior = POSTERIORS[kind.name].fit(
                one, options, partial(run, description="Effective rows")
            )
            starts = range(0, len(posterior.factors), step)
            tasks += [(posterior.part(slice(at, at + step)),) for at in starts]
        found[rows] = np.concatenate(run(work, tasks, description="Pairs"))

    codes, used = pd.factorize(triplets.ravel())
    names, codes = label_index(table.labels[at] for at in used), codes.reshape(triplets.shape)
    result: dict[str, pd.Index | np.ndarray] = {
        role: names[np.repeat(codes[:, k], len(measures))]
        for role, k in (("target", 2), ("source_0", 0), ("source_1", 1))
    }
    if not isinstance(measure, str):
        result["measure"] = np.tile(measures, len(triplets))
    parts = {"": found[..., 0] / unit}
    if options.draws:
        p_values = found[..., 3]
        joint = np.tile(adjust(p_values[:, :1, -1], adjustment), len(measures))
        parts |= {"_lower": found[..., 1] / unit, "_upper": found[..., 2] / unit, "_p": p_values}
        parts["_q"] = np.dstack([adjust(p_values[..., :-1], adjustment), joint])
    for k, name in enumerate(_QUANTITIES):
        result |= {name + suffix: part[..., k].ravel() for suffix, part in parts.items()}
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


def _check_sources(table: Table, sources: list[Hashable]) -> None:
    """Refuse sources of categories, and warn of any that may hold their codes."""
    # A fraction in the first row clears most columns, which is faster than a look at each.
    if len(table) and (first := table.block(slice(0, 1), table.positions(sources))) is not None:
        sources = [sources[at] for at in np.flatnonzero(first[0] == np.rint(first[0]))]
    if levelled := [label for label in sources if estimators.is_categorical(table[label])]:
        raise DataError(
            f"The sources {join_labels(levelled)} hold categories, and a scan takes sources of "
            f"numbers. For categories, use gd.pid_posterior. {estimators.AS_NUMBERS}"
        )
    estimators.warn_of_codes(table, sources)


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
