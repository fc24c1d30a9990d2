"""Choosing the hyperparameters by stochastic EM, in a pilot run that all chains share.

Each round draws graphs given the present estimates, and then sets each estimate to what best fits
those draws. Responses are (perturbation, node), weights (parent, child), both in standard units.
"""

from collections.abc import Callable, Collection

import numpy as np
from scipy.special import betaln, erfcx, softmax

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.responses import equations
from pm_gaussdep.structure.responses.equations import Density, Estimates, Hyperparameters, State
from pm_gaussdep.structure.responses.gibbs import Chain, sweep_length
from pm_gaussdep.structure.responses.screen import REPLICATED, SET, Nuisance, Screen

REFINEMENTS: tuple[str, ...] = ("misfit", "treatment_variance", "hubs")
ROUNDS = 8
#: The pilot's chains, the states of each that a round looks at, and its passes of warm-up. A lone
#: chain may settle on one explanation, and fit the misfits so that it stays the best.
_PILOT, _LARGE_PILOT, _LARGE = (8, 2, 32), (1, 2, 16), 200
#: The passes between two states. A pass visits every node, and is at least one sweep.
_PASSES = 2
#: A refinement must raise the log-likelihood by this much.
_EVIDENCE = 2.0
_MISFITS = np.concatenate([[0], np.geomspace(0.02, 1, 30)])
_VARIANCES = np.concatenate([[0], np.geomspace(1e-4, 1e6, 101)])
_SHAPES = np.array([0.25, 0.5, 1, 2, 4])
#: The default scale of the weights counts as this many edges.
_PRIOR_EDGES = 5
#: The typical column's share of noise counts as this many rows of each column.
_PRIOR_ROWS = 10
#: With fewer replicates than this, the first guess at the noise also uses typical responses.
_ENOUGH_REPLICATES, _MEDIAN_SQUARE = 30, 0.455
#: In finding the perturbation that moves a node most, its own counts this many times over.
_OWN_PERTURBATION = 4


def run_pilot(
    screen: Screen,
    prior: Prior,
    given: Hyperparameters,
    wanted: Collection[str],
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Estimates:
    """Fit the noise, the scale of the weights, and what is ``wanted``; the rest stay as given."""
    size, nominal = len(screen.scale), equations.nominal_targets(screen)
    estimates = _first_guess(screen, given, "group_variance" in wanted)
    count, repeats, warm_up = _PILOT if size <= _LARGE else _LARGE_PILOT
    density, states = equations.build_density(screen, prior, estimates), count * repeats
    chains, one_pass = [Chain(density, rng) for _ in range(count)], max(size, sweep_length(size))
    for chain in chains:
        chain.warm_up(warm_up * one_pass)
    covariates = len(screen.counts) + np.flatnonzero(screen.is_covariate)
    terms = len(screen.counts) + len(covariates)
    replicated = bool(np.median(screen.counts) >= REPLICATED * terms / len(screen.counts))
    # Replicates alone give the noise, if there are some. What the graph leaves over would do so
    # too, and a response that moves the nodes as their noise does could then pass for noise.
    apart = {"treatment_variance": _VARIANCES[-1]} if replicated else {}
    flat = covariates.tolist() * replicated
    freedom = screen.counts.sum() - (terms if replicated else 1)
    effects = {"group_variance": screen.groups, "treatment_variance": screen.treatments}
    for _ in range(ROUNDS):
        hyper = estimates.hyper
        nuisance = estimates._replace(hyper=hyper._replace(**apart)).nuisance(screen, flat)
        scatter, exposure, misses, draws = np.zeros((size, size)), np.zeros(nominal.shape), [], []
        for chain in chains * repeats:
            chain.advance(_PASSES * one_pass)
            weights = chain.state.coefficients[:, :size].T.copy()
            means = equations.mean_responses(chain.state)
            scatter += nuisance.residual_scatter(means) / states
            exposure += _exposure(weights, _pushed(chain.state, len(nominal)), nominal) / states
            misses.append(_misfit_scores(density, chain.state, estimates, nominal))
            draws.append((weights, means))

        found = {"weight_scale": _weight_scale([weights for weights, _ in draws], nominal)}
        if "misfit" in wanted:
            found["misfit"] = _misfit(np.mean(misses, axis=0), replicated)
        if "hubs" in wanted:
            degrees = np.array([(weights != 0).sum(axis=1) for weights, _ in draws])
            found["hub_shape"] = _hub_shape(density, degrees, nominal.any(axis=0))
        for name, columns in effects.items():
            if name in wanted:
                others = estimates._replace(hyper=hyper._replace(**{name: 0.0})).nuisance(screen)
                some = [means for _, means in draws[:: max(1, states // 4)]]
                found[name] = _variance(screen, others, columns, some, density.precision)
        estimates = Estimates(hyper._replace(**found), _shrink(screen, scatter, freedom), exposure)
        density = equations.build_density(screen, prior, estimates)
        for chain in chains:
            chain.adopt(density)
        advance()
    if "misfit" in wanted and estimates.hyper.misfit:
        spare = _spare_variance(screen, estimates, draws[-1][1])
        estimates = estimates._replace(hyper=estimates.hyper._replace(spare_variance=spare))
    return estimates


def _spare_variance(screen: Screen, estimates: Estimates, means: Floats) -> float:
    """Return the posterior mean, under a flat prior, of what treatments vary beyond replicates.

    Where the responses are not linear, or there are no replicates to show that they are, faint
    responses everywhere cannot be ruled out.
    """
    between, within = len(screen.counts) - 1, screen.counts.sum() - len(screen.counts)
    if not between or not within:
        return 0.0
    own = Nuisance(screen, estimates.hyper.group_variance, _VARIANCES[-1])
    scatters = (nuisance.residual_scatter(means) for nuisance in (estimates.nuisance(screen), own))
    total, inside = (np.mean(np.diag(part) / np.diag(estimates.noise)) for part in scatters)
    excess = (total - inside) / between - inside / within
    error = np.sqrt(2 * (1 / between + 1 / within) / len(screen.scale))
    mean = excess + error * np.sqrt(2 / np.pi) / erfcx(-excess / error / np.sqrt(2))
    return float(mean / np.median(screen.counts))


def _first_guess(screen: Screen, given: Hyperparameters, grouped: bool) -> Estimates:
    """Take the noise from replicates, and where those are few from the typical response."""
    plain = Nuisance(screen, 0.0, 0.0)
    pooled, design = plain.responses()
    freedom = max(screen.counts.sum() - len(design) - 1, 0)
    if len(screen.groups) and freedom - len(screen.groups) >= _ENOUGH_REPLICATES:
        loose = Nuisance(screen, _VARIANCES[-1], 0.0)
        scatter = loose.residual_scatter(loose.responses()[0])
        freedom -= len(screen.groups)
    else:
        scatter = plain.residual_scatter(pooled)
    typical = np.median(pooled**2 * np.diag(design)[:, None], axis=0) / _MEDIAN_SQUARE
    borrowed = np.clip(_ENOUGH_REPLICATES - freedom, 0, len(design))
    noise = _shrink(screen, scatter + np.diag(borrowed * typical), freedom + borrowed)
    if grouped:
        means = np.where(equations.nominal_targets(screen), pooled, 0.0)
        gaps = plain.absorb(plain.residual_products(means))[screen.groups]
        gaps /= np.diag(screen.gram)[screen.groups, None]
        given = given._replace(group_variance=float(np.median(gaps**2 / np.diag(noise))))
    return Estimates(given, noise, np.zeros(pooled.shape))


def _shrink(screen: Screen, scatter: Floats, freedom: float) -> Floats:
    """Return the covariance, with correlations shrunk as by Schäfer and Strimmer (2005).

    Each log variance moves towards the median, by at most two of its standard errors.
    """
    size, treated = len(scatter), screen.condition >= 0
    # A cell that was set has no noise, and so adds nothing to its column's scatter.
    lost = (screen.counts[treated] - 1) @ (screen.targets[screen.condition[treated]] == SET)
    squares = np.maximum(np.diag(scatter), 1e-12 * screen.counts.sum())
    correlation = scatter / np.sqrt(np.outer(squares, squares))
    pairs = correlation[~np.eye(size, dtype=bool)] ** 2
    share = ((1 - pairs) ** 2).sum() / max(freedom * pairs.sum(), 1e-300)
    correlation *= 1 - np.clip(share, size / (size + freedom), 1)
    np.fill_diagonal(correlation, 1.0)
    freedoms = np.maximum(freedom - lost - 2, 1)
    logs, error = np.log(squares / freedoms), np.sqrt(2 / freedoms)
    pull = (np.median(logs) - logs) * _PRIOR_ROWS / (_PRIOR_ROWS + freedoms)
    spread = np.exp((logs + np.clip(pull, -2 * error, 2 * error)) / 2)
    return correlation * np.outer(spread, spread)


def equation_gaps(
    misses: Floats, design: Floats, weights: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Return how far each response lies from its node's equation, and the variance of that.

    ``misses`` is Y - M. Each perturbation is judged given the others, which share its controls.
    """
    system, precisions = np.eye(len(weights)) - weights, np.diag(design)[:, None]
    errors = ((noise @ system) * system).sum(axis=0) / precisions
    return design @ misses @ system / precisions, errors


def _anchors(means: Floats, nominal: Flags) -> Flags:
    """Mark, for each node, the perturbation that moves it most, with a preference for its own."""
    best = np.argmax(np.abs(means) * np.where(nominal, _OWN_PERTURBATION, 1), axis=0)
    return np.arange(len(means))[:, None] == best


def _pushed(state: State, count: int) -> Floats:
    """Return the responses that the pushes and the graph give, without any misfit."""
    size = len(state.table)
    return (state.table[:, -size:] @ state.coefficients[:, size : size + count]).T


def _exposure(weights: Floats, means: Floats, nominal: Flags) -> Floats:
    """Sum the squares of what each parent passes on, except under its anchor.

    A weight is the slope under the parent's anchor, so it cannot misfit there. Nor can an input
    misfit: it may push any node, and a misfit would hide such a push.
    """
    passed = np.where(_anchors(means, nominal), 0, means**2) @ weights**2
    return passed * (nominal.any(axis=1, keepdims=True) & ~nominal)


def _misfit_scores(density: Density, state: State, estimates: Estimates, nominal: Flags) -> Floats:
    """Return the log-likelihood of each misfit, from the gaps that the equations leave.

    An edge from a perturbation's own target may have taken the place of a misfit, so such edges
    are taken out and summed over.
    """
    size, count = density.responses.shape
    weights, means = state.coefficients[:, :size].T, equations.mean_responses(state)
    misses = density.responses.T - means
    gaps, errors = equation_gaps(misses, density.design, weights, estimates.noise)
    direct = np.where(nominal & _anchors(means, nominal), means, 0.0)
    optional = density.status[:, :size].T == equations.OPTIONAL
    gaps += state.coefficients[:, size + count :].T + direct @ (weights * optional)
    exposure = _exposure(weights, _pushed(state, count), nominal)
    cells = exposure > 0.1 * errors
    slab = (direct**2 @ optional)[cells] * estimates.hyper.weight_scale**2
    odds = density.odds[0]
    totals, squares = errors[cells] + _MISFITS[:, None] ** 2 * exposure[cells], gaps[cells] ** 2
    without, with_edge = (-(squares / v + np.log(v)) / 2 for v in (totals, totals + slab))
    return np.logaddexp(without, np.log(odds) + with_edge).sum(axis=1)


def _misfit(scores: Floats, replicated: bool) -> float:
    """Return the likeliest misfit, or without replicates its posterior mean under a flat prior.

    Without them, a lack of evidence for a misfit does not show that the responses are linear.
    """
    if replicated:
        return _best(_MISFITS, scores)
    return float(softmax(scores + np.log(np.gradient(_MISFITS))) @ _MISFITS)


def _best(values: Floats, scores: Floats) -> float:
    """Return the value with the best score, or the first unless it is beaten clearly."""
    return float(values[scores.argmax() if scores.max() > scores[0] + _EVIDENCE else 0])


def _weight_scale(draws: list[Floats], nominal: Flags) -> float:
    """Return the root mean square of the weights out of targets, shrunk towards the default."""
    weights = np.array(draws)[:, nominal.any(axis=0)]
    prior = _PRIOR_EDGES * len(draws)
    squares = (weights**2).sum() + prior * Hyperparameters().weight_scale ** 2
    return float(np.sqrt(squares / (np.count_nonzero(weights) + prior)))


def _hub_shape(density: Density, degrees: Ints, targeted: Flags) -> float:
    """Return the beta-binomial shape that best fits out-degrees (draw, node), or 0 for none."""
    size = len(targeted)
    required = (density.status[:, :size] > equations.OPTIONAL).sum(axis=0)
    chosen, possible = (degrees - required)[:, targeted], density.optional_nodes[:size][targeted]
    odds, shapes = density.odds[:size][targeted], _SHAPES[:, None, None]
    even = chosen * np.log(odds) - possible * np.log1p(odds)
    uneven = betaln(shapes + chosen, shapes / odds + possible - chosen)
    uneven -= betaln(shapes, shapes / odds)
    return _best(np.append(0, _SHAPES), np.append(even[None], uneven, 0).sum(axis=2).mean(axis=1))


def _variance(
    screen: Screen, others: Nuisance, columns: Ints, draws: list[Floats], precision: Floats
) -> float:
    """Return the likeliest variance of the random effects of these columns of the design."""
    sizes, axes = np.linalg.eigh(others.absorb(screen.gram[:, columns])[columns])
    sizes, squares = np.where(sizes > 1e-9 * screen.counts.sum(), sizes, 0), np.zeros(len(sizes))
    for means in draws:
        scores = axes.T @ others.absorb(others.residual_products(means))[columns]
        squares += (sizes > 0) * ((scores @ precision) * scores).sum(axis=1) / len(draws)
    spread = 1 + _VARIANCES[:, None] * sizes
    gains = _VARIANCES[:, None] * squares / spread - len(precision) * np.log(spread)
    return _best(_VARIANCES, gains.sum(axis=1) / 2)
