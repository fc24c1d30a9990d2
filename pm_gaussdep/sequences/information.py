"""The information that successive events share, corrected for bias and tested."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice, nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import ColumnLike, Floats, GroupsLike, RandomSeed, TableLike
from pm_gaussdep.sequences.by_group import information_by_group
from pm_gaussdep.sequences.core import bias, nulls, uncertainty
from pm_gaussdep.sequences.core.counts import QUANTITIES, ratio
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.events import EventsLike, as_events
from pm_gaussdep.sequences.inputs.layout import Duration
from pm_gaussdep.sequences.inputs.nulls import read_null, warn_about_null
from pm_gaussdep.sequences.inputs.tuples import read_gaps, read_tuples, warn_if_sparse


@dataclass(frozen=True, repr=False, eq=False)
class SequenceEstimate(Displayed):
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
    length, lag, n_tuples, n_groups : int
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
    states: tuple[Hashable, ...]
    margins: str
    units: str
    _table: pd.DataFrame
    lag: int = 1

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

    def _parts(self) -> Parts:
        groups = f" from {self.n_groups:,} groups" if self.n_groups > 1 else ""
        apart = f" at lag {self.lag}" if self.lag > 1 else ""
        return [
            f"{self.n_tuples:,} tuples of {self.length} events{apart}{groups}, "
            f"{len(self.states)} states, {self.margins} margins, in {self.units}",
            self._table.rename_axis(index=None, columns=None),
            f"Correction: {self.correction}. Standard error: {self.se_method}. "
            f"Intervals: {100 * self.ci_prob:g}%.\n"
            f"Null: {self.null} ({len(self.null_draws):,} draws). "
            f"Excess {self.excess:.4g}, p = {self.p_value:.3g}.",
        ]


@overload
def sequence_information(
    values: EventsLike, *args: Any, by_group: Literal[True], **options: Any
) -> pd.DataFrame: ...
@overload
def sequence_information(
    values: EventsLike, *args: Any, by_group: Literal[False] = False, **options: Any
) -> SequenceEstimate: ...
def sequence_information(  # type: ignore[misc]  # the overloads abbreviate these arguments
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
    by_group: bool = False,
    overlap: bool = True,
    min_gap: Duration | None = None,
    max_gap: Duration | None = None,
    margins: str | None = None,
    correction: str = "first_order",
    null: str = "shuffle",
    within: str = "groups",
    window: Duration | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> SequenceEstimate | pd.DataFrame:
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
    lag : int
        How far apart the events of a tuple are; 2 skips every other one. The events between
        them must be unbroken too, and within any limits on the gaps.
    by_group : bool
        Whether to analyse each animal alone, with the bins of all, and return a table.
    overlap : bool
        Whether an event may be in more than one tuple.
    min_gap, max_gap : float or timedelta, optional
        Keep tuples in which every time between successive events is in this closed range. Selecting
        by gaps can bias the events chosen: a short gap may tend to follow a left turn, say. So each
        position of a tuple then has its own frequencies, and a shuffle swaps only events that were
        selected alike.
    margins : {"pooled", "separate"}, optional
        One distribution for all positions of a tuple (Lahiri's equation 8), or one for each
        (equation 6). The default is pooled, unless the gaps are restricted.
    correction : {"first_order", "null", "extrapolation", "none"}
        Which gives ``total_correlation``; all are in ``corrections``. ``"null"`` subtracts the
        mean of resamples of all events, whatever ``within`` and ``window`` are.
    null : {"shuffle", "bootstrap"}
        Resample without or with replacement. Only the shuffle is an exact test. Keep the bootstrap,
        which the paper uses, for ``within="all"``: within short tracks it is far too conservative,
        and warns.
    within : {"groups", "tracks", "all"}
        Which events may trade places under the null.
    window : float or timedelta, optional
        Also keep each event in its window of this much time, or of this many events if there are no
        ``times``. A window spans an animal's tracks only if ``times`` put them one after another.
        Without ``times``, or if the clock restarts, each track has its own windows. A timedelta
        counts in seconds.
    draws : int
        The number of resamples, for the null and for the bootstrap over groups. The limit is 10
        million.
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
    SequenceEstimate or DataFrame
        With ``by_group``, a row for each group, with ``n_tuples``, ``total_correlation``,
        ``plugin``, ``se``, ``ci_lower``, ``ci_upper``, ``normalized``, ``excess`` and ``p_value``.
        The p-values are not adjusted for their number. A group with no tuple gets NaN.

    Warns
    -----
    ReliabilityWarning
        If there are too few tuples for the bins, the corrections disagree by more than a
        standard error and 1%, or the null cannot test these data.

    See Also
    --------
    sequence_partition : Animals, drift and memory, each with an interval.

    Notes
    -----
    The bootstrap needs independent animals. If a few of them differ much, its upper limits are
    high. The interval for a single sequence assumes that it is stationary.

    Time and memory are linear in the events. Tuples × length may be at most a billion. Only tuples
    that occur are stored, but past 65,535 possible tuples each shuffle sorts, which is much slower.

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
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    check_choice("correction", correction, ("first_order", "null", "extrapolation", "none"))
    events = as_events(values, groups, bins, tracks=tracks, times=times, data=data)
    allowed = read_gaps(events.layout, min_gap, max_gap)
    tuples = read_tuples(events, length, overlap, margins, allowed, lag)
    if by_group:
        options = (null, within, window)
        return information_by_group(tuples, correction, options, resampler, ci_prob, units)
    tested, free = read_null(tuples, null, within, window), read_null(tuples, null, "all")
    sparse = warn_if_sparse(tuples)

    requests = [(tested, resampler.draws)]
    if len(free.bounds) < len(tested.bounds):
        requests.append((free, min(resampler.draws, nulls.BIAS_DRAWS)))
    resampled = nulls.simulate(requests, resampler)
    null_draws, free_draws = resampled[0], resampled[-1]

    raw, corrected = tuples.tally.entropies(), bias.first_order(tuples)
    plugin = float(raw.total_correlation)
    curve = bias.extrapolate(tuples, resampler.rng)
    corrections = pd.Series(
        [plugin, corrected.total_correlation, plugin - free_draws.mean(), curve.limit],
        ["none", "first_order", "null", "extrapolation"],
    )
    chosen = raw if correction == "none" else corrected
    estimates = chosen.quantities()
    estimates[:2] = corrections[correction], ratio(corrections[correction], chosen.ceiling)
    errors = uncertainty.Errors(tuples, resampler)
    intervals = errors.intervals(estimates, ci_prob)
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
    warn_about_null(tested, plugin, null_draws)
    first = {name: float(table[name].iloc[0]) for name in table.columns}
    return SequenceEstimate(
        total_correlation=first.pop("estimate"),
        **first,
        ci_prob=ci_prob,
        normalized=float(estimates[1]),
        entropy=float(estimates[2] / scale),
        joint_entropy=float(estimates[3] / scale),
        excess=float(plugin - null_draws.mean()) / scale,
        p_value=nulls.p_value(plugin, null_draws),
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
        states=events.states,
        margins="pooled" if tuples.tally.cells.pooled else "separate",
        units=units,
        _table=table,
        lag=tuples.lag,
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
