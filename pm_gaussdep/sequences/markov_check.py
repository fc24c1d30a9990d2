"""Does an event depend on more than the last one? The normalised information by tuple length."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_count, nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import ColumnLike, GroupsLike, RandomSeed, TableLike
from pm_gaussdep.sequences.core import bias, markov, uncertainty
from pm_gaussdep.sequences.core.resampling import Resampler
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
    the animal and the time. So with several animals the test gives each its own chain: it
    compares the data with shuffles that keep every track's count of each transition. That is
    exact for tracks of any length. Drift still counts as memory.

    Parameters
    ----------
    values, groups, bins, tracks, times, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    max_length : int
        The longest tuple, at least 3.
    random_seed, draws, ci_prob, units, n_jobs, progressbar
        As for :func:`sequence_information`. Nothing is random for one animal. With several, every
        event is shuffled ``draws`` times, so for millions of events lower ``draws`` or set
        ``n_jobs``.

    Returns
    -------
    DataFrame
        A row for each length from 2, with ``n_tuples``, ``total_correlation``, and
        ``normalized`` with its ``se``, ``ci_lower`` and ``ci_upper``, corrected to first order.
        ``deviance``, ``df`` and ``p_value`` test a first-order chain for each animal against one
        that remembers the whole tuple; pairs have nothing to test, and get NaN. With several
        animals ``p_value`` comes from the shuffles, and is at least ``1 / (draws + 1)``.
        ``expected`` is what those first-order chains would give for ``normalized``.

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
    rows, longer = {}, []
    for length in range(2, max_length + 1):
        tuples = read_tuples(events, length)
        longer += [tuples] if length > 2 else []
        estimates = bias.first_order(tuples).quantities()
        errors = uncertainty.Errors(tuples, resampler)
        lower, upper = errors.intervals(estimates, ci_prob)[1]
        deviance, df = (
            markov.deviance(tuples.tally, tuples.animals) if length > 2 else (np.nan, np.nan)
        )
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
    table["expected"] = table["normalized"].iloc[0]
    if longer[0].n_animals > 1:
        p_values, excess, moved = markov.shuffle_test(longer, resampler)
        table.loc[3:, "p_value"] = p_values
        table.loc[3:, "expected"] = table.loc[3:, "normalized"] - excess
        if not moved and (table["df"] > 0).any():
            warn(
                "No shuffle that keeps each track's transitions changed the tuples, so the test "
                "has no power. The tracks are too short, or too regular.",
                ReliabilityWarning,
            )
    table.attrs.update(units=units, ci_prob=ci_prob)
    return table
