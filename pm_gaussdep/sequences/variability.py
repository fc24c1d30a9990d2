"""Information that is not memory: what differences between animals, and drift, account for.

`sequence_partition` measures each cause by nested shuffles. `sequence_variability` predicts the
part due to animals from their frequencies of states, by the equations of Lahiri (2011).
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Column
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_dict, find_labels, join_labels, label_index, suggest
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.results import nats_per, resolve_ci_prob
from pm_gaussdep._shared.types import Floats, RandomSeed
from pm_gaussdep.sequences import uncertainty
from pm_gaussdep.sequences.entropies import BATCH_CELLS, Entropies, entropy, ratio
from pm_gaussdep.sequences.events import (
    Duration,
    EventsLike,
    Reading,
    Sequences,
    as_sequences,
    numbers_or_seconds,
)
from pm_gaussdep.sequences.nulls import read_null, simulate
from pm_gaussdep.sequences.tuples import read_tuples

type Durations = Mapping[Any, Duration] | pd.Series

#: Each resample of the animals is scored on this many shuffles of each kind.
_KEPT_SHUFFLES = 20


def sequence_partition(
    values: EventsLike,
    length: int = 2,
    *,
    lag: int = 1,
    window: Duration | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Split the pooled total correlation into animal differences, drift and memory.

    Each part is the information lost from one shuffle to a freer one. Shuffling within an
    animal's windows removes ``memory``; within the animal, ``drift``; and over all events,
    ``animals``, which leaves only bias. The parts add up to the ``total``.

    Parameters
    ----------
    values : array-like, label, or Sequences
        The events, as :class:`Sequences` takes them, or already read.
    length : int
        The number of events in a tuple.
    window : float or timedelta, optional
        A length of time, or a number of events if there are no ``times``. Slower change counts
        as drift and faster change as memory. By default the data choose it. What the
        trials share at each time, such as the answer to a stimulus, is drift however fast it is.
    lag, draws, ci_prob, units, random_seed, n_jobs, progressbar
        As for :func:`sequence_information`.
    **reading
        ``groups``, ``bins``, ``tracks``, ``times``, ``data`` and ``labels``, as for
        :class:`Sequences`.

    Returns
    -------
    DataFrame
        A row for each part and the total, with ``estimate``, ``se``, ``ci_lower``, ``ci_upper``,
        and the part's ``share`` of the total with ``share_lower`` and ``share_upper``. Errors
        come from a bootstrap over the groups, or over blocks of a lone sequence. Shares are NaN
        unless the total's interval is above 0. ``attrs["null"]`` names the shuffle for memory.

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
    >>> parts = gd.sequence_partition(animals, random_seed=0, progressbar=False)
    >>> parts.index.tolist()
    ['animals', 'drift', 'memory', 'total']
    >>> bool(parts.loc["drift", "share"] > 0.8)
    True
    """
    scale, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    resampler = uncertainty.Resampler(draws, random_seed, n_jobs, progressbar)
    tuples = read_tuples(as_sequences(values, reading), length, lag)
    grouped = tuples.n_animals > 1
    cluster = tuples.animals if grouped else tuples.blocks()
    if (clusters := int(cluster[-1]) + 1) == 1:
        raise DataError("There is only one tuple, which cannot be split. Use a shorter length.")

    # Each part is what the next stage has over the stage of its name; the data come last.
    within = {"animals": "all", "drift": "groups", "memory": None}
    stages = {
        part: read_null(tuples, resampler, within[part], window if part == "memory" else None)
        for part in list(within)[not grouped :]
    }
    shuffled = simulate(list(stages.values()), resampler).mean(axis=1)
    levels = np.r_[shuffled, tuples.counts.entropies().total_correlation]
    estimate = _steps(levels)

    tables = [(tuples.counts.cells, tuples.counts.by(cluster))]
    for null in stages.values():
        counted = map(null.count, null.resamples(resampler.rng, _KEPT_SHUFFLES))
        tables += [(each.cells, each.by(cluster)) for each in counted]
    resampled, left_out = map(_levels, uncertainty.bootstrap(tables, resampler))
    replicates, left_out = _steps(resampled), left_out if grouped else left_out[:0]

    critical = uncertainty.critical_value(ci_prob, clusters - 1)
    se = uncertainty.bootstrap_error(replicates, clusters)
    ends = estimate[:, None] + critical * se[:, None] * [-1, 1]
    # The first part and the total are informations less their bias, not differences of two.
    for part, level in ((0, 1), (-1, -1)):
        error = uncertainty.root_error(levels[level], se[part], resampled=True)
        around = uncertainty.root_interval(
            levels[level], error, left_out[:, level], ci_prob, clusters - 1
        )
        most = max(tuples.counts.cells.most_information, levels[level])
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
    table.attrs.update(units=units, ci_prob=ci_prob, null=stages["memory"].description)
    return table


def _levels(found: Floats) -> Floats:
    """Return the information of each stage and then of the data, as ``(resample, level)``.

    ``found`` has shape ``(resample, table, quantity)``. The first table is that of the data, and
    each stage's shuffles follow it.
    """
    shape = (len(found), found.shape[1] // _KEPT_SHUFFLES, _KEPT_SHUFFLES)
    return np.c_[found[:, 1:, 0].reshape(shape).mean(axis=-1), found[:, 0, 0]]


def _steps(levels: Floats) -> Floats:
    """Return the rises along the last axis, and then their sum."""
    return np.concatenate([np.diff(levels), levels[..., -1:] - levels[..., :1]], axis=-1)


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
    *,
    durations: Durations | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **reading: Unpack[Reading],
) -> SequenceVariability:
    """Predict the information in pairs of events from differences between animals alone.

    These are Lahiri's equations 15 to 25, for any number of states. There is a
    [limit](limits.md) on animals × states².

    Parameters
    ----------
    values : array-like, label, or Sequences
        The events, as :class:`Sequences` takes them, or already read.
    durations : dict or Series, optional
        How long each group was watched. Animals are then weighted by their rate of events
        (equations 24 and 25). By default they are weighted by their number of pairs, as they
        are in :func:`sequence_information`. An animal with one event has no weight.
    draws, ci_prob, units, random_seed, n_jobs, progressbar
        As for :func:`sequence_information`; only the bootstrap is random.
    **reading
        ``groups``, ``bins``, ``tracks``, ``times``, ``data`` and ``labels``, as for
        :class:`Sequences`.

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
    resampler = uncertainty.Resampler(draws, random_seed, n_jobs, progressbar)
    events = as_sequences(values, reading)
    counts, weights = _count_states(events, durations)
    sizes = counts.sum(axis=1)
    frequencies = ratio(counts, sizes[:, None])
    used = weights > 0
    if (animals := int(used.sum())) < 2:
        raise DataError("Variability needs groups= with at least two animals that have a pair.")

    mean, covariance = _moments(counts[used], weights[used])
    joint = _pair_table(mean, covariance)
    raw_joint = (weights[:, None] * frequencies).T @ frequencies
    noisy_sigma = np.sqrt(weights @ (frequencies - mean) ** 2)
    found = _pair_entropies(joint)

    statistic = partial(_reweighted_information, counts[used], weights[used])
    step = BATCH_CELLS // max(animals, joint.size)
    replicates, left_out = resampler.bootstrap(statistic, animals, step)
    information = max(float(found.total_correlation), 0.0)
    error = float(uncertainty.bootstrap_error(np.sqrt(replicates), animals))
    ends = uncertainty.root_interval(information, error, left_out, ci_prob, animals - 1)
    lower, upper = np.minimum(ends, np.log(len(mean))) / scale

    state = label_index(events.states, "state")
    following, group = state.rename("next_state"), label_index(events.groups, "group")
    return SequenceVariability(
        information=information / scale,
        normalized=float(found.normalized),
        se=float(uncertainty.bootstrap_error(replicates, animals)) / scale,
        ci_lower=float(lower),
        ci_upper=float(upper),
        ci_prob=ci_prob,
        plugin=float(_pair_entropies(raw_joint).total_correlation) / scale,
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


def _count_states(events: Sequences, durations: Durations | None) -> tuple[Floats, Floats]:
    """Return counts of shape ``(animal, state)``, and the animals' weights, which add up to 1."""
    animals, states = max(len(events.groups), 1), len(events.states)
    Limit.ARRAY.check(animals * states**2, "Merge states or bins.", "groups × states²")
    tuples = read_tuples(events, 2)
    group, counts = tuples.timeline.group, np.zeros((animals, states))
    np.add.at(counts, (group, tuples.codes), tuples.present)
    if durations is None or animals == 1:
        weights = np.bincount(group[tuples.starts], minlength=animals).astype(float)
    else:
        sizes = counts.sum(axis=1)
        weights = (sizes > 1) * sizes / _read_durations(durations, events.groups)
    return counts, weights / weights.sum()


def _read_durations(durations: Durations, groups: tuple[Hashable, ...]) -> Floats:
    """Return each group's duration. Entries for other groups are allowed."""
    if not isinstance(by_group := as_dict(durations), Mapping):
        raise DataError("durations must be a dict or Series with one entry for each group's label.")
    labels, values = list(by_group), list(by_group.values())
    positions = find_labels(labels, groups)
    if absent := [groups[at] for at in np.flatnonzero(positions < 0)]:
        hint = suggest(absent[0], labels)
        raise DataError(f"durations has no entry for the groups {join_labels(absent)}.{hint}")
    cells = pd.Series([values[at] for at in positions], label_index(groups))
    found = numbers_or_seconds(Column(cells, "durations"))
    if len(wrong := cells.index[~(found > 0)]):
        raise DataError(f"durations must be positive; see {join_labels(wrong)}.")
    return found


def _moments(counts: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the animals' true probabilities, for batches of weights.

    Two different events of an animal estimate a product of its probabilities without bias.
    ``counts`` has shape ``(animal, state)``, and ``weights`` ``(..., animal)``.
    """
    sizes, identity = counts.sum(axis=1), np.eye(counts.shape[1])
    weights = weights / weights.sum(axis=-1, keepdims=True)
    mean = (weights / sizes) @ counts
    pairs = counts[:, :, None] * (counts[:, None, :] - identity)
    products = np.tensordot(weights / (sizes * (sizes - 1)), pairs, 1)
    # Differences between animals cannot have a negative variance; an estimate of it can.
    spreads, axes = np.linalg.eigh(products - mean[..., :, None] * mean[..., None, :])
    spreads[spreads < 1e-15] = 0
    return mean, (axes * spreads[..., None, :]) @ axes.swapaxes(-1, -2)


def _pair_table(mean: Floats, covariance: Floats) -> Floats:
    """Return the ``(..., state, next_state)`` probabilities of pairs (equation 21)."""
    joint = np.maximum(mean[..., :, None] * mean[..., None, :] + covariance, 0)
    return joint / joint.sum(axis=(-2, -1), keepdims=True)


def _pair_entropies(joint: Floats) -> Entropies:
    """Return the entropies of ``(..., state, next_state)`` probabilities."""
    margins = np.stack([joint.sum(axis=-1), joint.sum(axis=-2)], axis=-2)
    return Entropies(entropy(joint).sum(axis=-1), entropy(margins))


def _reweighted_information(counts: Floats, weights: Floats, copies: Floats) -> Floats:
    """Return equation 23 for each row of ``copies``, which says how often each animal counts."""
    joint = _pair_table(*_moments(counts, copies * weights))
    return _pair_entropies(joint).total_correlation.clip(min=0)
