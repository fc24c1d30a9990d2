"""The information that differences between animals would give without any memory."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index, repeated, suggest
from pm_gaussdep._shared.options import check_limit, nats_per, resolve_ci_prob
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.types import Floats, GroupsLike, RandomSeed, TableLike
from pm_gaussdep.sequences.core import uncertainty, variability
from pm_gaussdep.sequences.core.counts import BATCH_CELLS, ratio
from pm_gaussdep.sequences.core.layout import Events
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.events import EventsLike, as_events
from pm_gaussdep.sequences.inputs.layout import Duration, as_numbers
from pm_gaussdep.sequences.inputs.tuples import read_tuples

type Durations = Mapping[Any, Duration] | pd.Series

MAX_PAIR_CELLS = 50_000_000


@dataclass(frozen=True, repr=False, eq=False)
class SequenceVariability(Displayed):
    """What :func:`sequence_variability` finds. Information is in ``units``.

    Attributes
    ----------
    information, normalized : float
        Between successive events, if animals differ as these do and have no memory.
    se, ci_lower, ci_upper, ci_prob : float
        Of ``information``, by a bootstrap over the animals.
    plugin : float
        Lahiri's equation 23 with each animal's observed frequencies, whose sampling noise
        overstates the variability on short tracks.
    mean, sigma, sigma_plugin : Series
        Each state's mean probability, and its standard deviation between animals without and
        with that noise (equation 16).
    joint, conditional : DataFrame
        The predicted probabilities of pairs (equation 21), and of the next event given the
        last (equation 20).
    probabilities : DataFrame
        Each animal's observed frequencies.
    weights, n_events : Series
        Each animal's share of the pairs, and its number of events.
    units : str
        As asked for.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> result = gd.sequence_variability({"ann": list("LLLR"), "bob": list("RRRL")}, random_seed=0)
    >>> float(result.sigma_plugin["L"]), float(result.sigma["L"])
    (0.25, 0.0)
    """

    information: float
    normalized: float
    se: float
    ci_lower: float
    ci_upper: float
    ci_prob: float
    plugin: float
    mean: pd.Series
    sigma: pd.Series
    sigma_plugin: pd.Series
    joint: pd.DataFrame
    conditional: pd.DataFrame
    probabilities: pd.DataFrame
    weights: pd.Series
    n_events: pd.Series
    units: str
    _number_format = "{:.4f}"

    def to_dataframe(self) -> pd.DataFrame:
        """Return each state's ``mean``, ``sigma`` and ``sigma_plugin``.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> result = gd.sequence_variability([list("LLLL"), list("RRRR")], random_seed=0)
        >>> result.to_dataframe().loc["L"].round(2).to_dict()
        {'mean': 0.5, 'sigma': 0.5, 'sigma_plugin': 0.5}
        """
        return pd.concat([self.mean, self.sigma, self.sigma_plugin], axis=1)

    def _parts(self) -> Parts:
        return [
            f"Variability between {len(self.weights):,} groups alone gives {self.information:.4g} "
            f"{self.units} ({100 * self.ci_prob:g}% interval {self.ci_lower:.4g} to "
            f"{self.ci_upper:.4g}; {self.plugin:.4g} with sampling noise left in)",
            self.to_dataframe(),
        ]


def sequence_variability(
    values: EventsLike,
    groups: GroupsLike = None,
    bins: ArrayLike | None = None,
    random_seed: RandomSeed = None,
    *,
    tracks: GroupsLike = None,
    data: TableLike | None = None,
    durations: Durations | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> SequenceVariability:
    """Predict the information in pairs of events from differences between animals alone.

    These are Lahiri's equations 15 to 25, for any number of states. Animals × states² may be at
    most 50 million.

    Parameters
    ----------
    values, groups, bins, tracks, data
        The events, as :class:`Sequences` takes them; or ``values`` is a ``Sequences``.
    durations : dict or Series, optional
        How long each group was watched. Animals are then weighted by their rate of events
        (equations 24 and 25). By default they are weighted by their number of pairs, as they
        are in :func:`sequence_information`.
    random_seed, draws, ci_prob, units, n_jobs, progressbar
        As for :func:`sequence_information`; only the bootstrap is random.

    Returns
    -------
    SequenceVariability

    Examples
    --------
    Half the animals turn left 80% of the time, and half 20%:

    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> left = np.random.default_rng(0).random((2000, 10)) < np.tile([0.8, 0.2], 1000)[:, None]
    >>> result = gd.sequence_variability(list(left), random_seed=0, progressbar=False)
    >>> round(result.information, 1), round(float(result.sigma.iloc[0]), 2)
    (0.1, 0.3)
    """
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = Resampler(draws, random_seed, n_jobs, progressbar)
    events = as_events(values, groups, bins, tracks=tracks, data=data)
    counts, weights = _count_animals(events, durations)
    sizes = counts.sum(axis=1)
    frequencies = ratio(counts, sizes[:, None])
    used = weights > 0
    if (animals := int(used.sum())) < 2:
        raise DataError("Variability needs groups= with at least two animals that have a pair.")

    mean, covariance = variability.moments(counts[used], weights[used])
    joint = variability.pair_table(mean, covariance)
    raw_joint = (weights[:, None] * frequencies).T @ frequencies
    noisy_sigma = np.sqrt(weights @ (frequencies - mean) ** 2)
    found = variability.pair_entropies(joint)

    statistic = partial(variability.information, counts[used], weights[used])
    replicates = resampler.bootstrap(statistic, animals, BATCH_CELLS // max(animals, joint.size))
    information = max(float(found.total_correlation), 0.0)
    error = float(uncertainty.bootstrap_error(np.sqrt(replicates), animals))
    left_out = statistic(uncertainty.jackknife_weights(animals))
    ends = uncertainty.root_interval(information, error, left_out, ci_prob, animals - 1)
    lower, upper = np.minimum(ends, np.log(len(mean))) / scale

    state = label_index(events.states, "state")
    following, group = state.rename("next_state"), label_index(events.layout.group_labels, "group")
    return SequenceVariability(
        information=information / scale,
        normalized=float(found.normalized),
        se=float(uncertainty.bootstrap_error(replicates, animals)) / scale,
        ci_lower=float(lower),
        ci_upper=float(upper),
        ci_prob=ci_prob,
        plugin=float(variability.pair_entropies(raw_joint).total_correlation) / scale,
        mean=pd.Series(mean, state, name="mean"),
        sigma=pd.Series(np.sqrt(np.diag(covariance)), state, name="sigma"),
        sigma_plugin=pd.Series(noisy_sigma, state, name="sigma_plugin"),
        joint=pd.DataFrame(joint, state, following),
        conditional=pd.DataFrame(ratio(joint, joint.sum(axis=1, keepdims=True)), state, following),
        probabilities=pd.DataFrame(np.where(sizes[:, None], frequencies, np.nan), group, state),
        weights=pd.Series(weights, group, name="weight"),
        n_events=pd.Series(sizes.astype(int), group, name="n_events"),
        units=units,
    )


def _count_animals(events: Events, durations: Durations | None) -> tuple[Floats, Floats]:
    """Return each animal's count of each state, and its weight."""
    animals, states = max(len(events.layout.group_labels), 1), len(events.states)
    check_limit("groups times states squared", animals * states**2, MAX_PAIR_CELLS, "Use bins=.")
    tuples = read_tuples(events, 2)
    group = tuples.layout.group.astype(np.int64)
    cells = (group * states + tuples.codes)[tuples.present]
    counts = np.bincount(cells, minlength=animals * states).reshape(animals, states).astype(float)
    if durations is None or animals == 1:
        weights = np.bincount(group[tuples.starts], minlength=animals).astype(float)
    else:
        sizes = counts.sum(axis=1)
        if (sizes == 1).any():
            lone = [events.layout.group_labels[animal] for animal in np.flatnonzero(sizes == 1)]
            warn(f"The groups {join_labels(lone)} have one event, and get no weight.", DataWarning)
        weights = (sizes > 1) * sizes / _read_durations(durations, events.layout.group_labels)
    return counts, weights / weights.sum()


def _read_durations(durations: Durations, groups: tuple[Hashable, ...]) -> Floats:
    if not isinstance(durations, Mapping | pd.Series) or repeated(durations.keys()):
        raise DataError("durations must be a dict or Series with one entry for each group's label.")
    labels, values = list(durations.keys()), [value for _, value in durations.items()]
    places = find_labels(labels, groups)
    if absent := [groups[at] for at in np.flatnonzero(places < 0)]:
        hint = suggest(absent[0], labels)
        raise DataError(f"durations has no entry for the groups {join_labels(absent)}.{hint}")
    column = pd.Series([values[at] for at in places], label_index(groups))
    found = as_numbers(column, "durations")
    if (found <= 0).any():
        raise DataError(f"durations must be positive; see {join_labels(column.index[found <= 0])}.")
    return found
