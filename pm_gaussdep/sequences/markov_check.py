"""Does an event depend on more than the last one? The normalised information by tuple length."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pm_gaussdep._shared.options import check_count, nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import ColumnLike, GroupsLike, RandomSeed, TableLike
from pm_gaussdep.sequences.core import bias, uncertainty
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.core.tuples import markov_deviance
from pm_gaussdep.sequences.events import EventsLike, as_events
from pm_gaussdep.sequences.inputs.tuples import read_tuples, warn_if_sparse


def sequence_markov_check(
    values: EventsLike,
    max_length: int = 4,
    groups: GroupsLike = None,
    bins: ArrayLike | None = None,
    random_seed: RandomSeed = None,
    *,
    tracks: GroupsLike = None,
    times: ColumnLike = None,
    data: TableLike | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Tabulate the normalised total correlation against the length of the tuple.

    It is the same at every length for a first-order Markov chain. It rises if earlier events
    matter too, and also if animals differ or drift, because a longer past then says more about
    the animal and the time.

    Parameters
    ----------
    values, groups, bins, tracks, times, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    max_length : int
        The longest tuple, at least 3.
    random_seed, draws, ci_prob, units, n_jobs, progressbar
        As for :func:`sequence_information`; only the bootstrap over groups is random.

    Returns
    -------
    DataFrame
        A row for each length from 2, with ``n_tuples``, ``total_correlation``, and
        ``normalized`` with its ``se``, ``ci_lower`` and ``ci_upper``, corrected to first order.
        ``deviance``, ``df`` and ``p_value`` test one first-order chain for all animals against a
        chain that remembers the whole tuple; pairs have nothing to test, and get NaN.

    Examples
    --------
    Each turn tends to repeat the one before last, which pairs cannot show:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> flips = np.random.default_rng(0).random((2000, 2)) < 0.2
    >>> check = gd.sequence_markov_check((flips.cumsum(axis=0) % 2).ravel(), max_length=3)
    >>> check["normalized"].abs().round(1).tolist(), bool(check.loc[3, "p_value"] < 0.001)
    ([0.0, 0.1], True)
    """
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    max_length = check_count("max_length", max_length, 3)
    events = as_events(values, groups, bins, tracks=tracks, times=times, data=data)
    warn_if_sparse(read_tuples(events, max_length))
    rows = {}
    for length in range(2, max_length + 1):
        tuples = read_tuples(events, length)
        estimates = bias.first_order(tuples).quantities()
        errors = uncertainty.Errors(tuples, resampler)
        lower, upper = errors.intervals(estimates, ci_prob)[1]
        deviance, df = markov_deviance(tuples) if length > 2 else (np.nan, np.nan)
        rows[length] = {
            "n_tuples": len(tuples),
            "total_correlation": estimates[0] / scale,
            "normalized": estimates[1],
            "se": errors.se[1],
            "ci_lower": lower,
            "ci_upper": upper,
            "deviance": deviance,
            "df": df,
            "p_value": 1.0 if df == 0 else special.chdtrc(df, deviance),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("length")
    table.attrs.update(units=units, ci_prob=ci_prob)
    return table
