"""The information that successive events share, corrected for bias and tested."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import check_choice
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import Floats, RandomSeed
from pm_gaussdep._shared.units import FEWEST
from pm_gaussdep.sequences import uncertainty
from pm_gaussdep.sequences.entropies import QUANTITIES, ratio
from pm_gaussdep.sequences.events import Duration, EventsLike, Reading, as_sequences
from pm_gaussdep.sequences.nulls import Null, read_null, simulate, warn_if_powerless
from pm_gaussdep.sequences.tuples import Tuples, read_tuples
from pm_gaussdep.sequences.uncertainty import Resampler

_CORRECTIONS = ("none", "first_order", "null", "extrapolation")
#: The attributes of each animal's estimate that go into the table by group.
_BY_GROUP = "n_tuples total_correlation plugin se ci_lower ci_upper normalized excess p_value"
#: Enough resamples for a mean whose error adds 1% to the variance of the estimate.
_BIAS_DRAWS = 100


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
        At least ``1 / (draws + 1)``. Unless all events trade places, it is two-sided, because
        alternation can leave less information than the null has.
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
    lag: int
    n_tuples: int
    n_groups: int
    states: tuple[Hashable, ...]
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


def sequence_information(
    values: EventsLike,
    length: int = 2,
    *,
    lag: int = 1,
    by_group: bool = False,
    overlap: bool = True,
    min_gap: Duration | None = None,
    max_gap: Duration | None = None,
    margins: str | None = None,
    correction: str | None = None,
    null: str = "shuffle",
    within: str | None = None,
    window: Duration | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **reading: Unpack[Reading],
) -> SequenceEstimate | pd.DataFrame:
    """Estimate and test the total correlation of ``length`` successive events.

    For pairs this is the mutual information. The estimate pools all animals, so differences
    between them add to it. The null keeps those differences, slow drift, and whatever the
    trials share at each time. ``excess`` and ``p_value`` concern what is left, which is memory.

    Parameters
    ----------
    values : array-like, label, or Sequences
        The events, as :class:`Sequences` takes them, or already read.
    length : int
        The number of events in a tuple.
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
    correction : {"first_order", "null", "extrapolation", "none"}, optional
        Which gives ``total_correlation``; all are in ``corrections``. ``"null"`` subtracts the
        mean of resamples of all events, whatever ``within`` and ``window`` are. That is the default
        with under five tuples for each possible one, and the extrapolation is with more. The
        default's interval reaches as far as that of either.
    null : {"shuffle", "bootstrap"}
        Resample without or with replacement. Only the shuffle is an exact test. The bootstrap,
        which the paper uses, draws within groups by default, and is refused if they are small.
    within : {"groups", "tracks", "times", "all"}, optional
        Let all events of an animal, of a track or of a time trade places, or all events. Only a
        ``window`` then allows for drift. Without ``times``, an event's time is its place in its
        track. Tracks that do not run at the same time are aligned by their first events.
    window : float or timedelta, optional
        Keep each event in its window of this much time, or of this many events if there are no
        ``times``. A window spans an animal's tracks only if ``times`` put them one after another.
        A timedelta counts in seconds. By default the length of each track and the strength of the
        memory choose a number of events, which the result's ``null`` reports.
    draws : int
        The number of resamples, for the null and for the bootstrap over groups.
    ci_prob : float, optional
        The probability of the intervals; ArviZ's default if not given.
    units : {"bits", "nats"}
        The unit of information.
    random_seed : int or Generator, optional
        Gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers.
    progressbar : bool
        Whether to show progress.
    **reading
        ``groups``, ``bins``, ``tracks``, ``times``, ``data`` and ``labels``, as for
        :class:`Sequences`.

    Returns
    -------
    SequenceEstimate or DataFrame
        With ``by_group``, a row for each group, with ``n_tuples``, ``total_correlation``,
        ``plugin``, ``se``, ``ci_lower``, ``ci_upper``, ``normalized``, ``excess`` and ``p_value``.
        The p-values are not adjusted for their number. A group with no tuple gets NaN.

    Warns
    -----
    ReliabilityWarning
        If no shuffle changes the information, so that the test has no power.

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
    ci_prob, units = resolve_ci_prob(ci_prob), check_choice("units", units, ("bits", "nats"))
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    check_choice("correction", correction or "none", _CORRECTIONS)
    events = as_sequences(values, reading, by_group)
    in_range = events._timeline.gaps_in_range(min_gap, max_gap)
    whole = read_tuples(events, length, lag, overlap, in_range, margins)
    parts = dict(whole.split()) if by_group else {0: whole}
    nulls = [read_null(tuples, resampler, within, window, null) for tuples in parts.values()]
    found = [
        _estimate(*each, correction, resampler, ci_prob, units)
        for each in zip(parts.values(), nulls, simulate(nulls, resampler), strict=True)
    ]
    if not by_group:
        warn_if_powerless(found[0].plugin, found[0].null_draws)
        return found[0]
    rows = [{name: getattr(each, name) for name in _BY_GROUP.split()} for each in found]
    table = pd.DataFrame(rows, list(parts)).reindex(range(len(events.groups)))
    table["n_tuples"] = table["n_tuples"].fillna(0).astype(int)
    table.attrs.update(units=units, ci_prob=ci_prob)
    return table.set_axis(label_index(events.groups, "group"))


class Corrected:
    """The quantities of some tuples less their bias, with errors and intervals, in nats.

    Attributes
    ----------
    totals, name
        The total correlation under each correction, and the one in use.
    curve
        The plug-in value of parts of the data, from which the extrapolation comes.
    errors, method
        The standard errors of the quantities by each method, and the one in use. That is the
        bootstrap over animals, or else the serial error. A few animals can agree by chance, and
        then it is the larger.
    table
        The estimate, plug-in value, standard error and interval of each of the ``QUANTITIES``.
    """

    def __init__(
        self, tuples: Tuples, resampler: Resampler, ci_prob: float, name: str | None = None
    ) -> None:
        free = read_null(tuples, resampler, "all")
        floor = simulate([free], resampler, min(resampler.draws, _BIAS_DRAWS)).mean()
        counts, animals = tuples.counts, tuples.n_animals
        raw, corrected = counts.entropies(), uncertainty.first_order(tuples)
        plugin = raw.quantities()
        self.curve, limit = uncertainty.extrapolate(tuples, resampler.rng)
        totals = [plugin[0], corrected.total_correlation, plugin[0] - floor, limit]
        self.totals = pd.Series(totals, _CORRECTIONS, float, "total_correlation")
        # The shuffle is right for independent events at any size, and the extrapolation for any
        # dependence, given enough tuples.
        self.name = name or ("null" if tuples.is_sparse else "extrapolation")
        chosen = raw if name == "none" else corrected

        def quantities(correction: str) -> Floats:
            total = min(self.totals[correction], max(raw.ceiling, chosen.ceiling))
            return np.r_[total, ratio(total, chosen.ceiling), chosen.quantities()[2:]]

        self.errors, self.method = uncertainty.delta_method(counts), "serial"
        degrees, left_out = animals - 1 or np.inf, np.empty((0, 1, len(QUANTITIES)))
        if animals > 1:
            tables = [(counts.cells, counts.by(tuples.animals))]
            replicates, left_out = uncertainty.bootstrap(tables, resampler)
            self.errors["bootstrap"] = uncertainty.bootstrap_error(replicates[:, 0], animals)
            if animals >= FEWEST or self.errors["bootstrap"][0] >= self.errors["serial"][0]:
                self.method = "bootstrap"
        se = self.errors[self.method]
        reach = uncertainty.critical_value(ci_prob, degrees) * np.c_[-se, se]
        for row, most in enumerate([counts.cells.most_information, 1.0]):
            error = uncertainty.root_error(plugin[row], se[row], resampled=self.method != "serial")
            ends = uncertainty.root_interval(
                plugin[row], error, left_out[:, 0, row], ci_prob, degrees
            )
            reach[row] = np.minimum(ends, max(most, plugin[row])) - plugin[row]
        rivals = [quantities(each) for each in ([name] if name else ["null", "extrapolation"])]
        ends = np.c_[np.fmin.reduce(rivals), np.fmax.reduce(rivals)] + reach
        self.table = np.c_[quantities(self.name), plugin, se, ends]


def _estimate(
    tuples: Tuples,
    null: Null,
    null_draws: Floats,
    correction: str | None,
    resampler: Resampler,
    ci_prob: float,
    units: str,
) -> SequenceEstimate:
    """Correct the plug-in estimate, and compare it with the ``null_draws``, which are in nats."""
    found, scale = Corrected(tuples, resampler, ci_prob, correction), nats_per(units)
    table, plugin = found.table / [[scale], [1], [scale], [scale]], float(found.totals["none"])
    columns = ["estimate", "plugin", "se", "ci_lower", "ci_upper"]
    return SequenceEstimate(
        **dict(zip(QUANTITIES, table[:, 0].tolist(), strict=True)),
        **dict(zip(columns[1:], table[0, 1:].tolist(), strict=True)),
        ci_prob=ci_prob,
        excess=float(plugin - null_draws.mean()) / scale,
        p_value=null.p_value(plugin, null_draws),
        null=null.description,
        null_draws=null_draws / scale,
        correction=found.name,
        corrections=found.totals / scale,
        se_method=found.method,
        standard_errors=pd.Series({k: se[0] / scale for k, se in found.errors.items()}, name="se"),
        extrapolation=found.curve.rename("plugin") / scale,
        length=tuples.counts.cells.length,
        lag=tuples.lag,
        n_tuples=len(tuples),
        n_groups=tuples.n_animals,
        states=tuples.states,
        margins="pooled" if tuples.counts.cells.pooled else "separate",
        units=units,
        _table=pd.DataFrame(table, pd.Index(QUANTITIES, name="quantity"), columns),
    )
