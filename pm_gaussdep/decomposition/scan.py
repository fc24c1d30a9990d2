"""Every pair of sources against one target or many."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.options import check_choice, check_limit, nats_per, resolve_ci_prob
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.tables.groups import group_columns
from pm_gaussdep._shared.tables.kinds import holds_names, holds_text, number_columns
from pm_gaussdep._shared.types import GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.core.pvalues import ADJUSTMENTS, adjust
from pm_gaussdep.decomposition.inputs import routes
from pm_gaussdep.decomposition.inputs.blocks import (
    block_labels,
    check_blocks,
    listed,
    read_measures,
    read_scan_draws,
)
from pm_gaussdep.decomposition.pairs import Scan, scan_class, scan_numbers

MAX_ROWS = 2_000_000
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
        Each is a separate target: a number, or a class as in `pid_posterior`.
    sources : list of columns, optional
        The default is every column that is not a target, a covariate, in ``groups`` or a column
        of names. A target may be listed too; it is then a source for the other targets.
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

    The result may have at most 2 million rows.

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
    measures, unit, draws = read_measures(measure), nats_per(units), read_scan_draws(draws)
    ci_prob = resolve_ci_prob(ci_prob)
    check_choice("adjustment", adjustment, ADJUSTMENTS)
    sources, target, covariates = map(listed, (sources, target, covariates))
    named = {"the sources": sources, "the target": target, "covariates": covariates}
    frame = routes.read_table(data, named, groups, whole=sources is None)
    sources, targets, covariates = _choose(frame, sources, target, covariates, groups)
    labels = list(dict.fromkeys([*sources, *targets]))
    triplets = _triplets(labels, len(sources), targets, len(measures))
    classes = _class_targets(frame, sources, targets, routes.gaussian_only(measures))
    run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar)
    seed = spawn_seeds(random_seed, 1)[0]
    scan = Scan(measures, draws, ci_prob, seed, copula, autocorrelation, groups, run)
    found = np.empty((len(triplets), len(measures), len(_QUANTITIES), 4))
    numbers = [label for label in targets if label not in classes]
    roles = routes.Roles(frame, [sources, [], numbers], covariates)
    if not classes:
        found = scan_numbers(roles, triplets, scan)
    elif numbers:
        own = _triplets(list(dict.fromkeys([*sources, *numbers])), len(sources), numbers, 1)
        rows = ~np.isin(triplets[:, 2], [labels.index(label) for label in classes])
        found[rows] = scan_numbers(roles, own, scan)
    for label in classes:
        others = [source for source in sources if source != label]
        roles = routes.Roles(frame, [others, [], [label]], covariates)
        if len(others) > 1:
            found[triplets[:, 2] == labels.index(label)] = scan_class(roles, scan)

    names = label_index(labels)
    table: dict[str, pd.Index | np.ndarray] = {
        role: names[np.repeat(triplets[:, k], len(measures))]
        for role, k in (("target", 2), ("source_0", 0), ("source_1", 1))
    }
    if not isinstance(measure, str):
        table["measure"] = np.tile(measures, len(triplets))
    parts = {"": found[..., 0] / unit}
    if draws:
        p_values = found[..., 3]
        joint = np.tile(adjust(p_values[:, :1, -1], adjustment), len(measures))
        parts |= {"_lower": found[..., 1] / unit, "_upper": found[..., 2] / unit, "_p": p_values}
        parts["_q"] = np.dstack([adjust(p_values[..., :-1], adjustment), joint])
    for k, name in enumerate(_QUANTITIES):
        table |= {name + suffix: part[..., k].ravel() for suffix, part in parts.items()}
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
        numbers = number_columns(frame)
        trials = [column.name for column in group_columns(frame, groups)]
        taken = {*targets, *conditions, *trials}
        sources = [
            k for k in known if k not in taken and (k in numbers or not holds_names(frame[k]))
        ]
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
    first, second = np.triu_indices(sources, 1)
    kept = ((end, (first != end) & (second != end)) for end in ends)
    rows = [np.column_stack([first[k], second[k], np.full(k.sum(), end)]) for end, k in kept]
    return np.concatenate(rows)


def _class_targets(
    frame: pd.DataFrame, sources: list[Hashable], targets: list[Hashable], obstacle: str
) -> list[Hashable]:
    """Return the targets that are read as classes, and warn of what is read as numbers."""
    require_columns(frame, [label for label in [*sources, *targets] if label not in frame.columns])
    numbers = number_columns(frame)
    if levelled := [k for k in sources if k not in numbers and routes.is_category(frame[k])]:
        advice = "A scan takes sources of numbers. For categories, use gd.pid_posterior."
        if text := [label for label in levelled if holds_text(frame[label])]:
            raise DataError(f"The sources {join_labels(text)} hold categories. {advice}")
        warn(
            f"The categories in {join_labels(levelled)} are read as Gaussian numbers, so the "
            f"result depends on their codes. {advice}",
            DataWarning,
        )
    # One look at the first row clears most columns, which is faster than a look at each.
    first = zip(frame.columns.tolist(), frame.iloc[0].tolist() if len(frame) else (), strict=False)
    fractional = {
        k for k, cell in first if k in numbers and isinstance(cell, float) and cell % 1 > 0
    }
    routes.warn_of_codes(frame, [k for k in sources if k not in fractional])
    each = (routes.Roles(frame, [[], [], [label]], []) for label in targets)
    return [one.blocks[2][0] for one in each if routes.choose_route(one, obstacle) == "classes"]
