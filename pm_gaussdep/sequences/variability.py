"""The information that differences between animals would give without any memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, DataWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index, repeated, suggest
from pm_gaussdep._shared.options import check_limit, nats_per, resolve_ci_prob
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.sequences.core import nulls as _nulls
from pm_gaussdep.sequences.core import uncertainty as _uncertainty
from pm_gaussdep.sequences.core.counts import BATCH_CELLS, Entropies, entropy, ratio
from pm_gaussdep.sequences.core.layout import Floats, as_numbers
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.events import Sequences, as_sequences

MAX_PAIR_CELLS = 50_000_000


@dataclass(frozen=True, repr=False, eq=False)
class SequenceVariability:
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

    def __repr__(self) -> str:
        return (
            f"Variability between {len(self.weights):,} groups alone gives {self.information:.4g} "
            f"{self.units} ({100 * self.ci_prob:g}% interval {self.ci_lower:.4g} to "
            f"{self.ci_upper:.4g}; {self.plugin:.4g} with sampling noise left in)\n"
            f"{self.to_dataframe().to_string(float_format='{:.4f}'.format)}"
        )


def sequence_variability(
    values: Any,
    groups: Any = None,
    bins: Any = None,
    random_seed: RandomSeed = None,
    *,
    tracks: Any = None,
    data: Any = None,
    durations: Mapping[Any, Any] | pd.Series | None = None,
    draws: int = 1000,
    ci_prob: float | None = None,
    units: str = "bits",
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> SequenceVariability:
    """Predict the information in pairs of events from differences between animals alone.

    These are Lahiri's equations 15 to 25, for any number of states.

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
    scale, ci_prob, draws = nats_per(units), resolve_ci_prob(ci_prob), _nulls.check_draws(draws)
    sequences = as_sequences(values, groups=groups, bins=bins, tracks=tracks, data=data)
    counts, weights = _count_animals(sequences, durations)
    sizes = counts.sum(axis=1)
    frequencies = ratio(counts, sizes[:, None])
    used = weights > 0
    if (animals := int(used.sum())) < 2:
        raise DataError("Variability needs groups= with at least two animals that have a pair.")

    mean, covariance = _moments(counts[used], weights[used])
    joint = _pair_table(mean, covariance)
    raw_joint = (weights[:, None] * frequencies).T @ frequencies
    found = _entropies(joint)

    step = max(1, BATCH_CELLS // max(animals, joint.size))
    batches = np.diff([*range(0, draws, step), draws])
    seeds = spawn_seeds(random_seed, len(batches))
    tasks = [(counts[used], weights[used], *task) for task in zip(batches, seeds, strict=True)]
    shown = progressbar and len(tasks) > 1
    replicates = np.concatenate(
        run_tasks(_replicates, tasks, n_jobs=n_jobs, progressbar=shown, description="Bootstrap")
    )
    information = max(float(found.total_correlation), 0.0)
    error = float(_uncertainty.bootstrap_error(np.sqrt(replicates), animals))
    others = _uncertainty.jackknife_weights(animals)
    left_out = _information(counts[used], others * weights[used]) if len(others) else np.empty(0)
    ends = _uncertainty.root_interval(information, error, left_out, ci_prob, animals - 1)
    lower, upper = np.minimum(ends, np.log(len(mean))) / scale

    state = label_index(sequences.states, "state")
    following, group = state.rename("next_state"), label_index(sequences.groups, "group")
    return SequenceVariability(
        information=information / scale,
        normalized=float(found.normalized),
        se=float(_uncertainty.bootstrap_error(replicates, animals)) / scale,
        ci_lower=float(lower),
        ci_upper=float(upper),
        ci_prob=ci_prob,
        plugin=float(_entropies(raw_joint).total_correlation) / scale,
        mean=pd.Series(mean, state, name="mean"),
        sigma=pd.Series(np.sqrt(np.diag(covariance)), state, name="sigma"),
        sigma_plugin=pd.Series(
            np.sqrt(weights @ (frequencies - mean) ** 2), state, name="sigma_plugin"
        ),
        joint=pd.DataFrame(joint, state, following),
        conditional=pd.DataFrame(ratio(joint, joint.sum(axis=1, keepdims=True)), state, following),
        probabilities=pd.DataFrame(frequencies, group, state).mask(
            pd.Series(sizes == 0, group), axis=0
        ),
        weights=pd.Series(weights, group, name="weight"),
        n_events=pd.Series(sizes.astype(int), group, name="n_events"),
        units=units,
    )


def _count_animals(sequences: Sequences, durations: Any) -> tuple[Floats, Floats]:
    """Return each animal's count of each state, and its weight."""
    animals, states = max(len(sequences.groups), 1), len(sequences.states)
    check_limit("groups times states squared", animals * states**2, MAX_PAIR_CELLS, "Use bins=.")
    tuples = Tuples.choose(sequences, 2)
    group = tuples.layout.group.astype(np.int64)
    cells = (group * states + tuples.codes)[tuples.present]
    counts = np.bincount(cells, minlength=animals * states).reshape(animals, states).astype(float)
    if durations is None or animals == 1:
        weights = np.bincount(group[tuples.starts], minlength=animals).astype(float)
    else:
        sizes = counts.sum(axis=1)
        if (sizes == 1).any():
            lone = [sequences.groups[animal] for animal in np.flatnonzero(sizes == 1)]
            warn(f"The groups {join_labels(lone)} have one event, and get no weight.", DataWarning)
        weights = (sizes > 1) * sizes / _read_durations(durations, sequences.groups)
    return counts, weights / weights.sum()


def _read_durations(durations: Any, groups: tuple[Any, ...]) -> Floats:
    if not isinstance(durations, Mapping | pd.Series) or repeated(durations.keys()):
        raise DataError("durations must be a dict or Series with one entry for each group's label.")
    by_group = dict(durations.items())
    if absent := [group for group in groups if group not in by_group]:
        hint = suggest(absent[0], by_group)
        raise DataError(f"durations has no entry for the groups {join_labels(absent)}.{hint}")
    column = pd.Series([by_group[group] for group in groups], label_index(groups))
    found = as_numbers(column, "durations")
    if (found <= 0).any():
        raise DataError(f"durations must be positive; see {join_labels(column.index[found <= 0])}.")
    return found


def _moments(counts: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the animals' true probabilities, for batches of weights.

    Two different events of an animal estimate a product of its probabilities without bias.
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
    """Equation 21."""
    joint = np.maximum(mean[..., :, None] * mean[..., None, :] + covariance, 0)
    return joint / joint.sum(axis=(-2, -1), keepdims=True)


def _entropies(joint: Floats) -> Entropies:
    margins = np.stack([joint.sum(axis=-1), joint.sum(axis=-2)], axis=-2)
    return Entropies(entropy(joint.reshape(*joint.shape[:-2], -1)), entropy(margins))


def _replicates(
    counts: Floats, weights: Floats, draws: int, seed: np.random.SeedSequence
) -> Floats:
    copies = _uncertainty.bootstrap_weights(np.random.default_rng(seed), draws, len(weights))
    return _information(counts, copies * weights)


def _information(counts: Floats, weights: Floats) -> Floats:
    return _entropies(_pair_table(*_moments(counts, weights))).total_correlation.clip(min=0)
