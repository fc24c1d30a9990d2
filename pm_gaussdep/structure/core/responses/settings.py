"""The response model's hyperparameters, and the arrays that they give its kernels."""

from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.records import Prior
from pm_gaussdep.structure.core.responses.screen import Nuisance, Screen
from pm_gaussdep.structure.core.responses.state import ALWAYS, OPTIONAL, Model

#: The prior expects this many targets of an input, and this many stray ones of a reagent.
_INPUT_TARGETS, _STRAY_TARGETS = 1.5, 0.5
#: The shape of the beta prior on an input's share of nodes: so small that it may reach them all.
_INPUT_SHAPE = 0.5
#: A covariate that moves this share of the nodes, and at least so many, by so many standard
#: errors, has these odds of pushing each node itself.
_MOST, _MANY, _MOVED, _COVARIATE_ODDS = 0.8, 6, 3.0, 100.0
#: A nominal push has a prior this many times wider than the change that was seen in its target.
_FREE_PUSH = 3.0
#: Prior log odds are held within this, so that the odds are numbers.
_SUREST = 300
#: A misfit is modelled where its variance is this share of the noise's, and in so many of a
#: node's responses at most.
_LEAST_MISFIT, _MOST_MISFITS = 0.1, 32


class Settings(NamedTuple):
    """The numbers that a pilot run chooses, in standard units."""

    #: The prior standard deviation of a weight.
    weight_scale: float = 0.5
    #: By what share of itself a weight varies from one perturbation to another.
    misfit: float = 0.0
    #: The variance of a group's and of a treatment's own effect, over that of the noise.
    group_variance: float = 0.0
    treatment_variance: float = 0.0
    #: What predictions add to the latter, for responses too faint for the graph to hold.
    spare_variance: float = 0.0
    #: The shape of the beta prior on each node's share of children; 0 if all have the same.
    hub_shape: float = 0.0
    #: 1 if a reagent may push other nodes than its targets.
    off_target: float = 0.0


class Tuned(NamedTuple):
    """All that the posterior is conditional on, beside the data and the prior over graphs."""

    settings: Settings
    #: The covariance S of one row about its mean.
    noise: Floats
    #: As (perturbation, node), the variance of the misfit when `Settings.misfit` is 1.
    exposure: Floats

    def nuisance(self, screen: Screen, left_out: Ints | None = None) -> Nuisance:
        """Return the screen's nuisance under these variances."""
        variances = self.settings.group_variance, self.settings.treatment_variance
        return Nuisance(screen, *variances, left_out)


def nominal_targets(screen: Screen) -> Flags:
    """Return which nodes each perturbation is known to push."""
    return np.pad(screen.targets > 0, [(0, screen.n_inputs), (0, 0)])


def build_model(screen: Screen, prior: Prior, tuned: Tuned, left_out: Ints | None = None) -> Model:
    """Return the likelihood and the prior, without the means of any treatments ``left_out``.

    ``prior`` covers the nodes and then the inputs, whose edges are their pushes.
    """
    settings, noise, exposure = tuned
    responses, design = tuned.nuisance(screen, left_out).responses()
    (count, size), nominal = responses.shape, nominal_targets(screen)
    is_input = np.arange(count) >= len(screen.targets)
    errors = np.diag(noise) / np.diag(design)[:, None]
    # What was not measured to within the data's own spread says nothing of a push's size.
    unit = np.where(is_input, _inverse_spread(screen, count), 1.0)[:, None]
    seen = np.where(errors < 1e4 * unit, responses**2, 0.0) + np.minimum(errors, unit)

    edges = np.where(prior.required, ALWAYS, OPTIONAL * prior.allowed)[:, :size]
    pushes = np.where(nominal, ALWAYS, OPTIONAL * bool(settings.off_target))
    edges, pushes[is_input] = edges[:size], edges[size:]
    strongest = np.where(nominal | is_input[:, None], seen, 0).max(axis=1, keepdims=True)
    unknown = strongest * np.where(is_input, 1.0, settings.weight_scale**2)[:, None]
    misfit = settings.misfit**2 * exposure
    share = np.where(nominal, 0.0, misfit / errors)
    enough = np.maximum(np.sort(share, axis=0)[-min(_MOST_MISFITS, count)], _LEAST_MISFIT)
    status = np.vstack([edges, pushes, ALWAYS * (share >= enough)]).astype(np.int8)
    slab = np.full((size, size), settings.weight_scale**2)
    variance = np.vstack([slab, np.where(nominal, _FREE_PUSH**2 * seen, unknown), misfit])

    edge_odds = np.exp(prior.log_odds[:size, 0].clip(-_SUREST, _SUREST))
    push_odds = np.where(is_input, _INPUT_TARGETS, _STRAY_TARGETS) / (size - 1)
    # Only a node's own perturbation can show it to be a hub.
    hubs = nominal.any(axis=0) / settings.hub_shape if settings.hub_shape else 0.0
    # Left to the sparse prior, two nodes that follow a covariate alike would seem to be joined.
    everywhere = (responses**2 > _MOVED**2 * errors).sum(axis=1) >= max(_MOST * size, _MANY)
    push_odds[is_input] = np.where(
        everywhere[is_input] & _is_covariate(screen), _COVARIATE_ODDS, push_odds[is_input]
    )
    odds = np.concatenate([edge_odds, push_odds, np.zeros(count)])
    shared = np.where(is_input & (push_odds < _COVARIATE_ODDS), push_odds / _INPUT_SHAPE, 0.0)
    cohesion = [edge_odds * hubs, shared, np.zeros(count)]
    precision = np.linalg.inv(noise)
    return Model(
        responses.T.copy(),
        precision @ responses.T,
        (precision + precision.T) / 2,
        design,
        status.T.copy(),
        variance.T.copy(),
        odds,
        np.concatenate(cohesion),
        (status == OPTIONAL).sum(axis=1),
        int(prior.max_parents),
    )


def _is_covariate(screen: Screen) -> Flags:
    """Return which inputs vary within treatments, as only those with many values do."""
    inputs = len(screen.counts) + np.arange(screen.n_inputs)
    sums, squares = screen.gram[inputs, : len(screen.counts)], screen.gram[inputs, inputs]
    return squares - sums**2 @ (1 / screen.counts) > 1e-10 * squares


def _inverse_spread(screen: Screen, count: int) -> Floats:
    """Return one over the variance of each perturbation's column."""
    products, rows = screen.perturbations @ screen.gram, screen.counts.sum()
    mean = products[:, screen.treatments].sum(axis=1) / rows
    squares = (screen.perturbations * products).sum(axis=1).reshape(count) / rows
    return 1 / (squares - mean**2)
