"""Pooled information split into animals, drift and memory by nested shuffles."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.options import nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import ColumnLike, Floats, GroupsLike, RandomSeed, TableLike
from pm_gaussdep.sequences.core import nulls, uncertainty
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.events import EventsLike, as_events
from pm_gaussdep.sequences.inputs.layout import Duration
from pm_gaussdep.sequences.inputs.nulls import read_null
from pm_gaussdep.sequences.inputs.tuples import read_tuples, warn_if_sparse

#: Each resample of the animals is scored on this many shuffles of each kind.
_KEPT_SHUFFLES = 20


def sequence_partition(
    values: EventsLike,
    length: int = 2,
    groups: GroupsLike = None,
    bins: ArrayLike | None = None,
    random_seed: RandomSeed = None,
    *,
    tracks: GroupsLike = None,
    times: ColumnLike = None,
    data: TableLike | None = None,
    lag: int = 1,
    window: Duration | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Split the pooled total correlation into animal differences, drift and memory.

    Each part is the information lost from one shuffle to a freer one. Shuffling within an
    animal's windows removes ``memory``; within the animal, ``drift``; and over all events,
    ``animals``, which leaves only bias. The parts add up to the ``total``.

    Parameters
    ----------
    values, groups, bins, tracks, times, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    length : int
        The number of events in a tuple.
    window : float or timedelta, optional
        A length of time, or a number of events if there are no ``times``. Slower change counts
        as drift and faster change as memory, so try several. Without one, drift counts as memory.
    lag, random_seed, draws, ci_prob, units, n_jobs, progressbar
        As for :func:`sequence_information`.

    Returns
    -------
    DataFrame
        A row for each part and the total, with ``estimate``, ``se``, ``ci_lower``, ``ci_upper``,
        and the part's ``share`` of the total with ``share_lower`` and ``share_upper``. Errors
        come from a bootstrap over the groups, or over blocks of a lone sequence. Shares are NaN
        unless the total's interval is above 0.

    Notes
    -----
    Information grows about as the square of a correlation, so causes that act together give
    more than the sum of what each gives alone. The later part gets that surplus. A part is
    negative if it works against the earlier ones, as alternation does. A window of few events
    keeps neighbours together, and so counts part of the memory as drift.

    Examples
    --------
    A bias that drifts from left to right, with no memory:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> rng = np.random.default_rng(0)
    >>> animals = list(rng.random((20, 400)) < np.linspace(0.1, 0.9, 400))
    >>> parts = gd.sequence_partition(animals, window=40, random_seed=0, progressbar=False)
    >>> parts.index.tolist()
    ['animals', 'drift', 'memory', 'total']
    >>> bool(parts.loc["drift", "share"] > 0.8)
    True
    """
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    events = as_events(values, groups, bins, tracks=tracks, times=times, data=data)
    tuples = read_tuples(events, length, lag=lag)
    grouped = tuples.n_animals > 1
    if not grouped and window is None:
        raise ModelError("There is nothing to split: give groups= of several animals, or window=.")
    cluster = tuples.animals if grouped else tuples.blocks()
    if (clusters := int(cluster[-1]) + 1) == 1:
        raise DataError("There is only one tuple, which cannot be split. Use a shorter length.")

    # Each part is what the next stage has over the stage of its name; the data come last.
    stages = {"animals": read_null(tuples, "shuffle", "all")} if grouped else {}
    if window is not None:
        stages["drift"] = read_null(tuples, "shuffle", "groups")
    stages["memory"] = read_null(tuples, "shuffle", "groups", window)
    warn_if_sparse(tuples)
    requests = [(null, resampler.draws) for null in stages.values()]
    shuffled = nulls.simulate(requests, resampler)
    observed = tuples.tally.entropies().total_correlation
    levels = np.array([*(each.mean() for each in shuffled), observed])
    estimate = _steps(levels)

    tables = [(tuples.tally.cells, tuples.tally.by(cluster))]
    for null in stages.values():
        tallies = map(null.tally, null.resamples(nulls.draw_seeds(resampler.rng, _KEPT_SHUFFLES)))
        tables += [(tally.cells, tally.by(cluster)) for tally in tallies]
    replicates = _steps(_levels(uncertainty.bootstrap(tables, resampler)))
    others = uncertainty.jackknife_weights(clusters) if grouped else np.empty((0, clusters))
    left_out = _levels(uncertainty.weigh(tables, others))

    critical = uncertainty.critical_value(ci_prob, clusters - 1)
    se = uncertainty.bootstrap_error(replicates, clusters)
    ends = estimate[:, None] + critical * se[:, None] * [-1, 1]
    # The first part and the total are informations less their bias, not differences of two.
    for part, level in ((0, 1), (-1, -1)):
        error = uncertainty.root_error(levels[level], se[part], resampled=True)
        around = uncertainty.root_interval(
            levels[level], error, left_out[:, level], ci_prob, clusters - 1
        )
        most = max(tuples.tally.cells.most_information, levels[level])
        ends[part] = np.minimum(around, most) - levels[0]
    total = estimate[-1] if ends[-1, 0] > 0 else np.nan
    share = estimate / total
    # The delta method for a ratio, which a resampled total near 0 cannot upset.
    share_se = uncertainty.bootstrap_error(replicates - share * replicates[:, -1:], clusters)
    share_ends = share[:, None] + critical * share_se[:, None] / total * [-1, 1]
    table = pd.DataFrame(
        np.c_[np.c_[estimate, se, ends] / scale, share, share_ends],
        index=pd.Index([*stages, "total"], name="part"),
        columns=["estimate", "se", "ci_lower", "ci_upper", "share", "share_lower", "share_upper"],
    )
    table.attrs.update(units=units, ci_prob=ci_prob)
    if window is not None:
        table.attrs.update(window=stages["memory"].description.partition(", in ")[2].split(",")[0])
    return table


def _levels(found: Floats) -> Floats:
    """Return ``(resample, level)`` information from tables of the data and then of shuffles."""
    shape = (len(found), found.shape[1] // _KEPT_SHUFFLES, _KEPT_SHUFFLES)
    return np.c_[found[:, 1:, 0].reshape(shape).mean(axis=-1), found[:, 0, 0]]


def _steps(levels: Floats) -> Floats:
    """Return the rises along the last axis, and then their sum."""
    return np.concatenate([np.diff(levels), levels[..., -1:] - levels[..., :1]], axis=-1)
