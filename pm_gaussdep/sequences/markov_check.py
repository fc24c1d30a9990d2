"""Does an event depend on more than the last one? The normalised information by tuple length."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pm_gaussdep._shared.options import check_count, nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.sequences.core import bias as _bias
from pm_gaussdep.sequences.core import nulls as _nulls
from pm_gaussdep.sequences.core import uncertainty as _uncertainty
from pm_gaussdep.sequences.core.counts import Tally, entropy
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.events import as_sequences


def sequence_markov_check(
    values: Any,
    max_length: int = 4,
    groups: Any = None,
    bins: Any = None,
    random_seed: RandomSeed = None,
    *,
    tracks: Any = None,
    times: Any = None,
    data: Any = None,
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
    scale, ci_prob, draws = nats_per(units), resolve_ci_prob(ci_prob), _nulls.check_draws(draws)
    max_length = check_count("max_length", max_length, 3)
    sequences = as_sequences(
        values, groups=groups, bins=bins, tracks=tracks, times=times, data=data
    )
    Tuples.choose(sequences, max_length).warn_if_sparse()
    rng = np.random.default_rng(random_seed)
    rows = {}
    for length in range(2, max_length + 1):
        tuples = Tuples.choose(sequences, length)
        estimates = _bias.first_order(tuples).quantities()
        errors = _uncertainty.Errors.of(tuples, draws, rng, n_jobs=n_jobs, progressbar=progressbar)
        lower, upper = errors.intervals(estimates, tuples.tally, ci_prob)[1]
        deviance, df = _against_first_order(tuples) if length > 2 else (np.nan, np.nan)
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


def _against_first_order(tuples: Tuples) -> tuple[float, float]:
    """Return the deviance and its degrees of freedom, over the rows and columns that occur."""
    states, length = tuples.tally.cells.states, tuples.tally.cells.length

    def part(first: int, size: int) -> Tally:
        return Tally.of(tuples.codes, tuples.starts + first, states, size, pooled=True)

    past, pair, last = part(0, length - 1), part(length - 2, 2), part(length - 2, 1)
    parts = (past, pair, last, tuples.tally)
    information = np.dot([entropy(each.counts / len(tuples)) for each in parts], [1, 1, -1, -1])
    pasts = np.bincount(past.cells.symbols[-1], minlength=states)
    futures = np.bincount(pair.cells.symbols[0], minlength=states)
    df = np.maximum(pasts - 1, 0) @ np.maximum(futures - 1, 0)
    return max(2 * len(tuples) * float(information), 0.0), float(df)
