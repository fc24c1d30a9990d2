"""The information that successive events share, corrected for bias and tested."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice, nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.sequences.core import bias as _bias
from pm_gaussdep.sequences.core import nulls as _nulls
from pm_gaussdep.sequences.core import uncertainty as _uncertainty
from pm_gaussdep.sequences.core.counts import QUANTITIES, ratio
from pm_gaussdep.sequences.core.layout import Floats
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.events import as_sequences

#: Enough resamples for a mean whose error adds 1% to the variance of the estimate.
_BIAS_DRAWS = 100


@dataclass(frozen=True, repr=False, eq=False)
class SequenceEstimate:
    """What :func:`sequence_information` finds. Information is in ``units``.

    Attributes
    ----------
    total_correlation : float
        Over the tuples of all animals together, less its bias; so it can be a little under 0.
    plugin : float
        The same before correction.
    se, ci_lower, ci_upper, ci_prob : float
        The standard error and interval of ``total_correlation``.
    normalized : float
        ``total_correlation`` as a share of the most that the margins allow.
    entropy, joint_entropy : float
        Of one event and of a whole tuple, corrected to first order.
    excess : float
        ``plugin`` less its mean under the null: what the null does not account for.
    p_value : float
        One-sided, and at least ``1 / (draws + 1)``.
    null : str
        How the sequence was resampled.
    null_draws : ndarray
        The plug-in total correlation of each resample.
    corrections : Series
        The total correlation under each correction; ``correction`` names the one in use.
    standard_errors : Series
        Its standard error by each method; ``se_method`` names the one in use.
    extrapolation : Series
        The mean plug-in value of parts of the data, by their number of tuples.
    length, n_tuples, n_groups : int
        Only groups that have a tuple are counted.
    states : tuple
        The categories or bins.
    margins, units : str
        As used.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> turns = np.cumsum(np.random.default_rng(0).random(2000) < 0.3) % 2
    >>> result = gd.sequence_information(turns, random_seed=0, progressbar=False)
    >>> result.corrections.index.tolist()
    ['none', 'first_order', 'null', 'extrapolation']
    """

    total_correlation: float
    plugin: float
    se: float
    ci_lower: float
    ci_upper: float
    ci_prob: float
    normalized: float
    entropy: float
    joint_entropy: float
    excess: float
    p_value: float
    null: str
    null_draws: Floats
    correction: str
    corrections: pd.Series
    se_method: str
    standard_errors: pd.Series
    extrapolation: pd.Series
    length: int
    n_tuples: int
    n_groups: int
    states: tuple[Any, ...]
    margins: str
    units: str
    _table: pd.DataFrame

    def to_dataframe(self) -> pd.DataFrame:
        """Return the estimate, plug-in value, standard error and interval of each quantity.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> result = gd.sequence_information(list("LR") * 50, random_seed=0, progressbar=False)
        >>> result.to_dataframe()["plugin"].round(2).to_dict()
        {'total_correlation': 1.0, 'normalized': 1.0, 'entropy': 1.0, 'joint_entropy': 1.0}
        """
        return self._table.copy()

    def __repr__(self) -> str:
        groups = f" from {self.n_groups:,} groups" if self.n_groups > 1 else ""
        return (
            f"{self.n_tuples:,} tuples of {self.length} events{groups}, {len(self.states)} states, "
            f"{self.margins} margins, in {self.units}\n"
            f"{self._table.to_string(float_format='{:.4g}'.format, index_names=False)}\n"
            f"Correction: {self.correction}. Standard error: {self.se_method}. "
            f"Intervals: {100 * self.ci_prob:g}%.\n"
            f"Null: {self.null} ({len(self.null_draws):,} draws). "
            f"Excess {self.excess:.4g}, p = {self.p_value:.3g}."
        )


def sequence_information(
    values: Any,
    length: int = 2,
    groups: Any = None,
    bins: Any = None,
    random_seed: RandomSeed = None,
    *,
    tracks: Any = None,
    times: Any = None,
    data: Any = None,
    overlap: bool = True,
    min_gap: Any = None,
    max_gap: Any = None,
    margins: str | None = None,
    correction: str = "first_order",
    null: str = "shuffle",
    within: str = "groups",
    window: Any = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> SequenceEstimate:
    """Estimate and test the total correlation of ``length`` successive events.

    For pairs this is the mutual information. The estimate pools all animals, so differences
    between them add to it. The null keeps those differences: ``excess`` and ``p_value`` concern
    what is left, which is memory or drift. With a ``window`` they leave out slow drift too.

    Parameters
    ----------
    values, groups, bins, tracks, times, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    length : int
        The number of events in a tuple.
    random_seed : int or Generator, optional
        Gives the same result for any ``n_jobs``.
    overlap : bool
        Whether an event may be in more than one tuple.
    min_gap, max_gap : float or timedelta, optional
        Keep tuples in which every time between successive events is in this closed range.
    margins : {"pooled", "separate"}, optional
        One distribution for all positions of a tuple (Lahiri's equation 8), or one for each
        (equation 6). The default is pooled, unless the gaps are restricted.
    correction : {"first_order", "null", "extrapolation", "none"}
        Which gives ``total_correlation``; all are in ``corrections``. ``"null"`` subtracts the
        mean of resamples of all events, whatever ``within`` and ``window`` are.
    null : {"shuffle", "bootstrap"}
        Resample without or with replacement. Only the shuffle is an exact test.
    within : {"groups", "tracks", "all"}
        Which events may trade places under the null.
    window : float or timedelta, optional
        Also keep each event in its window of this much time, or of this many events if there
        are no ``times``. A window spans an animal's tracks only if ``times`` put them one after
        another.
    draws : int
        The number of resamples, for the null and for the bootstrap over groups.
    ci_prob : float, optional
        The probability of the intervals; ArviZ's default if not given.
    units : {"bits", "nats"}
        The unit of information.
    n_jobs : int, optional
        The number of joblib workers.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    SequenceEstimate

    Warns
    -----
    ReliabilityWarning
        If there are too few tuples for the bins, the corrections disagree by more than a
        standard error and 1%, or the null cannot test these data.

    See Also
    --------
    sequence_partition : Animals, drift and memory, each with an interval.

    Examples
    --------
    Thirty animals, each with its own bias and no memory, share information in pairs of turns.
    Shuffling within each animal leaves it all:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> rng = np.random.default_rng(1)
    >>> animal = np.repeat(np.arange(30), 200)
    >>> left = rng.random(6000) < rng.beta(2, 2, 30)[animal]
    >>> result = gd.sequence_information(left, groups=animal, random_seed=1, progressbar=False)
    >>> result.ci_lower > 0.005, result.p_value > 0.05
    (True, True)
    """
    scale, ci_prob, draws = nats_per(units), resolve_ci_prob(ci_prob), _nulls.check_draws(draws)
    check_choice("correction", correction, ("first_order", "null", "extrapolation", "none"))
    sequences = as_sequences(
        values, groups=groups, bins=bins, tracks=tracks, times=times, data=data
    )
    tuples = Tuples.choose(
        sequences, length, overlap=overlap, margins=margins, min_gap=min_gap, max_gap=max_gap
    )
    tested = _nulls.Null.of(tuples, null, within, window)
    sparse = tuples.warn_if_sparse()
    rng = np.random.default_rng(random_seed)

    requests = [(tested, draws)]
    if len((free := _nulls.Null.of(tuples, null)).bounds) < len(tested.bounds):
        requests.append((free, min(draws, _BIAS_DRAWS)))
    resampled = _nulls.simulate(requests, rng, n_jobs=n_jobs, progressbar=progressbar)
    null_draws, free_draws = resampled[0], resampled[-1]

    raw, corrected = tuples.tally.entropies(), _bias.first_order(tuples)
    plugin = float(raw.total_correlation)
    curve = _bias.extrapolate(tuples, rng)
    corrections = pd.Series(
        {
            "none": plugin,
            "first_order": corrected.total_correlation,
            "null": plugin - free_draws.mean(),
            "extrapolation": curve.limit,
        }
    )
    chosen = raw if correction == "none" else corrected
    estimates = chosen.quantities()
    estimates[:2] = corrections[correction], ratio(corrections[correction], chosen.ceiling)
    errors = _uncertainty.Errors.of(tuples, draws, rng, n_jobs=n_jobs, progressbar=progressbar)
    intervals = errors.intervals(estimates, tuples.tally, ci_prob)
    table = pd.DataFrame(
        np.c_[estimates, raw.quantities(), errors.se, intervals]
        / np.array([[scale], [1], [scale], [scale]]),
        index=pd.Index(QUANTITIES, name="quantity"),
        columns=["estimate", "plugin", "se", "ci_lower", "ci_upper"],
    )

    noise = max(errors.se[0], free_draws.std(ddof=1))
    simulation_error = np.hypot(curve.error, free_draws.std(ddof=1) / len(free_draws) ** 0.5)
    if not sparse:
        _warn_if_apart(corrections / scale, noise / scale, simulation_error / scale, units)
    _warn_about_null(tested, plugin, null_draws)
    first = table.iloc[0].to_dict()
    return SequenceEstimate(
        total_correlation=first["estimate"],
        plugin=first["plugin"],
        se=first["se"],
        ci_lower=first["ci_lower"],
        ci_upper=first["ci_upper"],
        ci_prob=ci_prob,
        normalized=float(estimates[1]),
        entropy=float(estimates[2] / scale),
        joint_entropy=float(estimates[3] / scale),
        excess=float(plugin - null_draws.mean()) / scale,
        p_value=_nulls.p_value(plugin, null_draws),
        null=tested.description,
        null_draws=null_draws / scale,
        correction=correction,
        corrections=(corrections / scale).rename("total_correlation"),
        se_method=errors.method,
        standard_errors=pd.Series({k: se[0] / scale for k, se in errors.all.items()}, name="se"),
        extrapolation=pd.Series(
            curve.means / scale, pd.Index(curve.sizes, name="n_tuples"), name="plugin"
        ),
        length=tuples.tally.cells.length,
        n_tuples=len(tuples),
        n_groups=tuples.n_animals,
        states=sequences.states,
        margins="pooled" if tuples.tally.cells.pooled else "separate",
        units=units,
        _table=table,
    )


def _warn_if_apart(corrections: pd.Series, se: float, simulation_error: float, units: str) -> None:
    corrected = corrections.drop("none")
    gap = corrected.max() - corrected.min() - 3 * simulation_error
    if gap > max(se, 0.01 * corrections["none"], 1e-12):
        listed = ", ".join(f"{name} {value:.4g}" for name, value in corrected.items())
        warn(
            f"The bias corrections disagree by more than the standard error of {se:.2g} {units}: "
            f"{listed}. The sample is too small for an expansion in 1/N, or the dependence is "
            "too strong for a correction that assumes none. Use a shorter length or fewer bins.",
            ReliabilityWarning,
        )


def _warn_about_null(null: _nulls.Null, observed: float, resampled: Floats) -> None:
    strata, events = len(null.bounds) - 1, int(null.bounds[-1])
    if len(resampled) >= 20 and np.abs(resampled - observed).max() < 1e-13:
        problem = (
            "never changed the information, so the test has no power. Each group or window is "
            "constant or too short."
        )
    elif null.replace and strata > 1 and strata * ((null.states - 1) / events) ** 0.5 > 0.5:
        # A stratum of n events gains a correlation of 1/n, beside an error of 1/√N.
        problem = (
            f"draws from about {events / strata:.0f} events at a time, whose chance differences "
            "add information: the excess is too low and the p-value too high. Use null='shuffle'."
        )
    elif len(resampled) >= 20 and observed < resampled.mean() - 4 * resampled.std() - 1e-13:
        problem = (
            "has far more information than the data, which a one-sided p-value does not show. "
            "Events that alternate within an animal cancel the likeness that comes from "
            "differences between animals. See gd.sequence_transitions(..., by_group=True)."
        )
    else:
        return
    warn(f"The null ({null.description}) {problem}", ReliabilityWarning)
