"""Maximum likelihood and its errors: node by node in closed form, or else by quasi-Newton steps.

An error is that of the observed information or, where it is larger, the sandwich over `Units`.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from pm_gaussdep._shared.errors import (
    IdentifiabilityWarning,
    NotIdentifiedError,
    ReliabilityWarning,
    warn,
)
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep._shared.units import Units
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.experiment import Sample
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import explain_open, not_identified
from pm_gaussdep.network.likelihood import density
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.network.sufficient import (
    Family,
    Patterns,
    conditions_of,
    families,
    patterns,
    regressions,
    single_rows,
)

#: Starts for a likelihood that may have several maxima.
_STARTS = 10
#: A search has converged once no slope exceeds this, in units of about one standard error.
_FLAT = 0.02
_SEARCH = {"maxcor": 40, "ftol": 1e-14, "maxiter": 3000}
#: A sigma below this share of its node's residual spread is at the boundary, 0.
_BOUNDARY = 1e-3
#: Another maximum is a rival if its log-likelihood is this close and a weight is this many
#: standard errors away.
_RIVAL_GAP, _RIVAL_DISTANCE = 2.0, 4.0
#: The step of the differences that give the information, and the least curvature that they show.
_STEP, _NO_CURVATURE = 1e-4, 1e-7
#: Each row's scores cost the cube of the nodes. Past this work, or these many rows, neighbours are
#: pooled, though into no fewer runs than the last number.
_MOST_WORK, _MOST_RUNS, _FEWEST_RUNS = 10**8, 20_000, 500


class Estimates(NamedTuple):
    """The first three list the intercepts, the weights, the sigmas and then the correlations."""

    values: Floats
    errors: Floats
    #: The degrees of freedom of each error.
    freedom: Floats
    #: Shape ``(group, node)``: what each group adds to the intercepts.
    offset: Floats
    loglik: float
    #: The factor that takes each sigma from dividing by its rows to its degrees of freedom.
    unbiased: Floats


def widen(
    errors: Floats, freedom: Floats, influence: Floats, groups: Ints, columns: Iterable[Floats]
) -> tuple[Floats, Floats]:
    """Return the model's errors and degrees of freedom, or the sandwich's where that is larger.

    ``influence`` has shape ``(row, estimate)``, and the last two arguments go to `Units.find`.
    """
    units, squares = Units.find(influence, groups, columns), influence**2
    variance, own = squares.sum(axis=0), squares if units.kind == "rows" else units.sums(squares)
    shares = (own / variance.clip(1e-300)).clip(max=0.5)
    uneven = np.einsum("ij,ij->j", shares, shares)
    if units.kind == "rows":
        # Satterthwaite's degrees of freedom: under heavy tails a few rows make up the variance.
        fewer = 2 / (uneven - 1 / units.count).clip(1e-300)
    else:
        # A fit leans towards each unit by its share of the information, which hides that much of
        # its error. Unequal shares also count as fewer units (Bell and McCaffrey, 2002).
        sums, fewer = units.sums(influence) / (1 - shares), 1 / uneven.clip(1e-300) - 1
        variance = (sums**2).sum(axis=0)
        if units.kind == "runs":  # a cut may split rows that are alike, so neighbours covary
            variance += 2 * ((sums[1:] * sums[:-1]).sum(axis=0) + variance / units.count).clip(0)
        variance *= 1 - 1 / units.count
    freedom = np.where(variance > errors**2, np.minimum(fewer, freedom), freedom)
    return np.maximum(errors, np.sqrt(variance)), freedom


def regress(
    family: Family, centred: Floats, groups: Ints, origin: Floats | float = 0.0
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a node's estimates by least squares, their usual errors, and the results of `widen`.

    They list the intercept, the weights and the sigma. The intercept is the groups' average, with
    the parents at ``origin``. Each residual is enlarged for its leverage (HC2, of MacKinnon and
    White, 1985).
    """
    _, _, counts, means, factor = family
    present, rows, parents = counts > 0, len(centred), len(factor) - 1
    mean, freedom = means[present].mean(axis=0), rows - present.sum() - parents
    inverse = solve_triangular(factor[:-1, :-1], np.eye(parents))
    weights, spread = inverse @ factor[:-1, -1], abs(factor[-1, -1]) / np.sqrt(freedom)
    basis, shares = centred[:, :-1] @ inverse, 1 / counts[groups]
    room = 1 - shares - np.einsum("ij,ij->i", basis, basis)
    residuals = centred @ np.append(-weights, 1) / np.sqrt(np.where(room > 1e-9, room, np.inf))
    # Each estimate but the sigma is a weighted sum of the node's values.
    linear = np.empty((parents + 2, rows))
    linear[1:-1] = inverse @ basis.T
    linear[0] = shares / present.sum() - (mean[:-1] - origin) @ linear[1:-1]
    usual = spread * np.append(np.linalg.norm(linear[:-1], axis=1), (2 * freedom) ** -0.5)
    linear[-1] = residuals * (1 - shares) / (2 * spread * (rows - present.sum()))
    values = [mean[-1] - (mean[:-1] - origin) @ weights, *weights, spread * (freedom / rows) ** 0.5]
    influence = linear * residuals
    influence[-1] -= influence[-1].mean()
    found = widen(usual, np.full(len(usual), freedom), influence.T, groups, centred.T)
    return np.array(values), usual, *found


def fit_by_node(graph: Graph, sample: Sample) -> Estimates:
    """Regress each node on its parents, over the rows where it is free."""
    size, edges, groups = len(graph.nodes), len(graph.edges), sample.groups.codes
    found, offset = np.zeros((3, 2 * size + edges)), np.zeros((groups.max() + 1, size))
    mask, unbiased = sample.mask[:, :size], np.ones(size)
    for node, (family, rows, centred) in enumerate(
        regressions(graph.edge_table, sample.values, mask, groups)
    ):
        values, _, errors, freedom = regress(family, centred, groups[rows])
        found[:, [node, *(size + family.edges), size + edges + node]] = values, errors, freedom
        used = np.count_nonzero(family.counts) + len(family.edges)
        unbiased[node] = np.sqrt(len(rows) / (len(rows) - used))
        gaps = family.means @ np.append(-values[1:-1], 1) - values[0]
        offset[:, node] = np.where(family.counts > 0, gaps, 0.0)
    by_row = np.log(found[0, -size:]) + 0.5 * np.log(2 * np.pi) + 0.5
    loglik = float(-(~mask).sum(axis=0) @ by_row)
    return Estimates(found[0], found[1], found[2], offset, loglik, unbiased)


class Maximum(NamedTuple):
    """Where one search ended."""

    loglik: float
    point: Floats
    converged: bool


class Likelihood(NamedTuple):
    """The likelihood of a point: each group's intercepts, the weights, sigmas and correlations."""

    graph: Graph
    noise: Floats
    limits: Floats

    def split(self, point: Floats) -> list[Floats]:
        """Return views of a point's four parts."""
        lengths = [len(self.graph.links), len(self.noise), len(self.graph.edges)]
        return np.split(point, len(point) - np.cumsum(lengths)[::-1])

    def evaluate(self, point: Floats, data: Patterns) -> tuple[float, tuple[Ints, Floats], Floats]:
        """Return the total, each row's gradient in the intercepts, and each model's in the rest."""
        (levels, weights, sigma, rho), size = self.split(point), len(self.noise)
        own = np.tile(np.concatenate([weights, sigma, self.noise, rho]), (data.models[-1] + 1, 1))
        tables = self.graph.edge_table, self.graph.link_table, self.limits
        cells = data.groups[:, None] * size + np.arange(size)
        _, total, _, by_row, by_model = density(
            data.means, levels[cells], own, *data.summaries, *tables
        )
        known = len(weights) + size + np.arange(size)
        return total[0], (cells, by_row), np.delete(by_model, known, axis=1)

    def gradient(self, point: Floats, data: Patterns) -> tuple[float, Floats]:
        """Return the total and its gradient."""
        total, (cells, by_row), (rest,) = self.evaluate(point, data)
        by_level = np.bincount(cells.ravel(), by_row.ravel(), len(point) - len(rest))
        return total, np.append(by_level, rest)


def least_squares(graph: Graph, summaries: Sequence[Family]) -> tuple[Floats, Floats]:
    """Return each node's regression weights and residual sd, for columns of about unit spread."""
    weights, spread = np.zeros(len(graph.edges)), np.ones(len(graph.nodes))
    for node, (edges, columns, counts, _, factor) in enumerate(summaries):
        if counts.sum() > 2 * len(columns) + np.count_nonzero(counts) - 1:
            weights[edges] = np.linalg.lstsq(factor[:-1, :-1], factor[:-1, -1], rcond=1e-6)[0]
            spread[node] = max(abs(factor[-1, -1]) / np.sqrt(counts.sum()), 1e-7)
    return weights, spread


def find_maxima(
    likelihood: Likelihood, data: Patterns, start: Floats, units: Floats
) -> list[Maximum]:
    """Search from several starts, and return the best first.

    The data are centred, with about unit spread. `least_squares` gives the first ``start`` and the
    ``units`` of the search. The likelihood depends on the square of a sigma, so the search can end
    at 0 as at any other point.
    """
    graph, rows = likelihood.graph, data.counts.sum()

    def cost(point: Floats, wall: float) -> tuple[float, Floats]:
        total, gradient = likelihood.gradient(point * units, data)
        if np.isfinite(total) and np.isfinite(gradient).all():
            return total / -rows, gradient * units / -rows
        return wall, np.zeros(len(point))  # the line search backs away from this, not from infinity

    rng, maxima = np.random.default_rng(0), []
    hidden = graph.parents >= len(graph.columns)
    looped = np.zeros(len(graph.edges), dtype=bool)
    for loop in graph.loops():
        looped |= np.isin(graph.parents, loop) & np.isin(graph.children, loop)
    several = not graph.is_recursive
    options = _SEARCH | {"gtol": _FLAT / 1000 / np.sqrt(rows)}
    for attempt in range(_STARTS if several else 2):
        _, weights, spread, _ = likelihood.split(point := start.copy())
        shake = rng.normal(0, 0.5, len(weights))
        weights += shake * (attempt > 1)
        weights[(attempt == 1) & (looped | (not several))] = 0.0
        weights[hidden] = (shake * spread[graph.children])[hidden]
        for _ in range(40):
            if np.isfinite(first := cost(point / units, np.inf)[0]):
                break
            weights[looped] *= 0.7
        point = point / units
        for _ in range(3):  # a fresh memory of the curvature often frees a search that is stuck
            end = minimize(cost, point, (first + 1,), "L-BFGS-B", jac=True, options=options)
            point, slope = end.x, np.abs(end.jac).max() * np.sqrt(rows)
            if slope < _FLAT / 10:
                break
        maxima.append(Maximum(-end.fun * rows, _tidy(likelihood, point * units), slope < _FLAT))
    return sorted(maxima, key=lambda maximum: -maximum.loglik)


def _tidy(likelihood: Likelihood, point: Floats) -> Floats:
    """Make the sigmas positive, and the first weight of each hidden cause too."""
    graph, (_, weights, sigma, rho) = likelihood.graph, likelihood.split(point)
    for cause in range(len(graph.columns), len(graph.variables)):
        own = np.flatnonzero(graph.parents == cause)
        weights[own] *= np.copysign(1.0, weights[own[0]])
    rho *= np.sign(sigma)[graph.link_table].prod(axis=0)
    np.abs(sigma, out=sigma)
    return point


def _covariance(
    likelihood: Likelihood, data: Patterns, point: Floats, units: Floats
) -> tuple[Floats, Floats]:
    """Return a generalised inverse of the observed information, and the directions with none.

    Differences are taken in variances, since a sigma of 0 would hide what it shares with others.
    """
    squared = np.isin(range(len(point)), likelihood.split(np.arange(len(point), dtype=float))[2])
    steps = _STEP * np.where(squared, units**2, units)
    inside = np.where(squared, np.maximum(point**2, 2 * steps), point)

    def gradient(at: Floats) -> Floats:
        at = np.where(squared, np.sqrt(np.abs(at)), at)
        return likelihood.gradient(at, data)[1] / np.where(squared, 2 * at, 1)

    slopes = [gradient(inside - step) - gradient(inside + step) for step in np.diag(steps)]
    information = np.nan_to_num(np.array(slopes) / (2 * steps[:, None]))
    roots = np.sqrt(np.abs(information.diagonal()))
    roots = np.where(roots * steps > _STEP * _NO_CURVATURE, roots, 1 / steps)
    values, vectors = np.linalg.eigh((information + information.T) / (2 * roots * roots[:, None]))
    curved = np.abs(values) > _NO_CURVATURE
    vectors /= (roots * np.where(squared, 2 * point, 1))[:, None]
    return vectors[:, curved] / np.abs(values[curved]) @ vectors[:, curved].T, vectors[:, ~curved]


def _standardise(sample: Sample, size: int) -> tuple[Sample, Floats, Floats]:
    """Return the sample with levels of about mean 0 and sd 1, and each column's mean and scale.

    Counts stay as they are: a log rate has no units, and its mean goes into the gain.
    """
    levels, readout = sample.levels, sample.readout
    centre, scale = np.nanmean(levels, axis=0), np.nanstd(levels, axis=0)
    scale[:size][readout.counted] = 1.0
    values, counts = (levels - centre) / scale, readout.counted & ~sample.mask[:, :size]
    values[:, :size][counts] = sample.values[:, :size][counts]
    lower, upper = (readout.limits[:2] - centre[:size]) / scale[:size]
    gain = readout.gain * np.exp(centre[:size] * readout.counted)
    readout = Readout(lower, upper, gain, readout.depth)
    return sample._replace(values=values, readout=readout), centre, scale


def _in_data_units(graph: Graph, centre: Floats, scale: Floats, shares: Floats) -> Floats:
    """Return the matrix that takes a point to `Estimates.values`, less the nodes' means.

    An intercept is the groups' average, by their ``shares``, less its weights times the parents'
    means.
    """
    own, hidden = scale[: len(graph.nodes)], (0, len(graph.hidden))
    per_weight = own[graph.children] / np.pad(scale, hidden, constant_values=1)[graph.parents]
    rest = np.diag(np.concatenate([per_weight, own, np.ones(len(graph.links))]))
    matrix = block_diag(np.hstack([np.diag(own * share) for share in shares]), rest)
    weights = shares.size + np.arange(len(graph.edges))
    matrix[graph.children, weights] = -np.pad(centre, hidden)[graph.parents] * per_weight
    return matrix


def _influence(
    likelihood: Likelihood, sample: Sample, point: Floats, gains: Floats
) -> tuple[Floats, Ints]:
    """Return the scores of each row, or run of rows, times ``gains``, and each one's first row."""
    size, order = len(likelihood.noise), np.argsort(sample.groups.codes, kind="stable")
    runs = min(int(np.clip(_MOST_WORK // size**3, _FEWEST_RUNS, _MOST_RUNS)), len(order))
    run, depth = np.arange(len(order)) * runs // len(order), sample.readout.depth[order]
    rows = single_rows(sample.values[order], sample.mask[order, :size], run, depth)
    rows = rows._replace(groups=sample.groups.codes[order])
    _, (cells, by_row), by_run = likelihood.evaluate(point, rows)
    levels = len(point) - by_run.shape[1]
    by_level = sparse.csr_array((by_row.ravel(), (run.repeat(size), cells.ravel())), (runs, levels))
    firsts = order[np.searchsorted(run, np.arange(runs))]
    return by_level @ gains[:levels] + by_run @ gains[levels:], firsts


def fit_numerically(graph: Graph, sample: Sample, noise: Floats) -> Estimates:
    """Search for the maximum in standard units, and give it its errors in the data's."""
    size, groups = len(graph.nodes), sample.groups.codes
    mask = sample.mask[:, :size]
    seen = ~mask & ~np.isnan(sample.values[:, :size])
    present = Units(groups, "groups").sums(seen.astype(float)) > 0
    freedom = _check_enough_rows(graph, seen.sum(axis=0), present.sum(axis=0))
    sample, centre, scale = _standardise(sample, size)
    conditions = conditions_of(levels := sample.levels, mask, with_gaps=True)
    lost, problem = _check_identified(graph, conditions)

    likelihood = Likelihood(graph, noise / scale[:size], sample.readout.limits)
    data = patterns(sample.values, mask, groups, sample.readout)
    slopes, spread = least_squares(graph, list(families(graph.edge_table, levels, mask, groups)))
    by_group, ones = np.tile(spread, len(present)) * len(present) ** 0.5, np.ones(len(graph.links))
    start = np.concatenate([0 * by_group, slopes, spread, 0 * ones])
    units = np.concatenate([by_group, spread[graph.children], spread, ones])
    best, *others = find_maxima(likelihood, data, start, units)
    intercepts, _, sigma, _ = likelihood.split(point := best.point.copy())
    np.maximum(sigma, 1e-5 * spread, out=sigma)

    report = _in_data_units(graph, centre, scale, shares := present / present.sum(axis=0))
    cov, flat = _covariance(likelihood, data, point, units)
    owner = np.concatenate([np.arange(size), graph.children, np.arange(size), graph.link_table[0]])
    stretch, gains = np.sqrt(seen.sum(axis=0) / freedom)[owner], cov @ report.T
    errors = np.sqrt(np.einsum("ij,ji->i", report, gains)) * stretch
    # A sigma's error has those degrees of freedom twice: in its size, and in its own precision.
    errors[size + len(slopes) :][:size] *= stretch[:size]
    influence, rows = _influence(likelihood, sample, point, gains * stretch)
    errors, freedom = widen(errors, freedom[owner], influence, groups[rows], levels[rows].T)
    # An estimate is open if it moves along a flat direction by more than rounding would.
    slack = 0.01 * np.abs(report) @ np.linalg.norm(flat, axis=1) + 1e-3 * errors
    unseen = np.linalg.norm(report @ flat, axis=1) > slack
    unseen[size : size + len(lost)] |= lost
    errors[unseen] = np.inf

    rivals = np.zeros(len(errors), dtype=bool)
    for other in others:
        if other.converged and best.loglik - other.loglik < _RIVAL_GAP:
            rivals |= np.abs(report @ (other.point - best.point)) > _RIVAL_DISTANCE * errors
    doubts = best.converged, rivals[size : size + len(slopes)], sigma < _BOUNDARY * spread
    if unseen.any() and not problem:
        names = join_labels(compress(graph.estimate_labels, unseen))
        problem = f"The likelihood is flat along {names}."
    _warn_of_doubts(graph, problem, *doubts)
    intercepts = intercepts.reshape(present.shape)
    offset = (intercepts - (intercepts * shares).sum(axis=0)) * present * scale[:size]
    plain = seen & ~sample.readout.indirect(sample.values, mask)
    loglik = float(best.loglik - plain.sum(axis=0) @ np.log(scale[:size]))
    estimates = report @ point + np.pad(centre[:size], (0, len(report) - size))
    return Estimates(estimates, errors, freedom, offset, loglik, stretch[:size])


def _check_enough_rows(graph: Graph, seen: Ints, groups: Ints) -> Floats:
    """Return each node's residual degrees of freedom, and refuse any with none."""
    measured = graph.children[graph.parents < len(graph.columns)]
    used = np.bincount(measured, minlength=len(seen)) + groups.clip(1)
    for node in np.flatnonzero(seen <= used):
        raise NotIdentifiedError(
            f"The data cannot identify the parameters of {graph.nodes[node]!r}, which is free and "
            f"measured in {seen[node]} rows and needs {used[node] + 1}. Add rows, or use "
            "gd.GaussianNetwork, where such parameters keep their prior."
        )
    return (seen - used).astype(float)


def _check_identified(graph: Graph, conditions: Sequence[Condition]) -> tuple[Flags, str]:
    """Refuse a design that leaves open more than links and hidden causes' share of variance.

    Return which weights and sigmas are open, and words that say so.
    """
    lost = not_identified(graph, conditions)
    if not lost.any():
        return lost, ""
    hidden = graph.parents >= len(graph.columns)
    harmless = np.isin(graph.parameter_children, graph.children[hidden])
    harmless[: len(hidden)], harmless[len(hidden) + len(graph.nodes) :] = hidden, True
    if (lost != not_identified(graph, [c._replace(missing=()) for c in conditions])).any():
        names = join_labels(compress(graph.parameter_labels, lost))
        message = f"With these cells missing the data cannot identify {names}."
    else:
        message = f"The design {explain_open(graph, conditions, lost)}"
    if (lost & ~harmless).any():
        raise NotIdentifiedError(
            f"{message} In gd.GaussianNetwork what is open rests on its prior."
        )
    return lost, message


def _warn_of_doubts(
    graph: Graph, unidentified: str, converged: bool, rivals: Flags, at_zero: Flags
) -> None:
    """Warn if standard errors at the best maximum do not tell the whole uncertainty."""
    rivals, doubts = rivals & (graph.parents < len(graph.columns)), []
    if not converged:
        doubts.append("The search did not converge, as when a weight is barely identified.")
    if rivals.any():
        names = join_labels(compress(graph.edge_labels, rivals))
        doubts.append(
            f"Another maximum fits about as well, with quite different values of {names}."
        )
    if at_zero.any():
        doubts.append(
            f"The sigma of {join_labels(compress(graph.nodes, at_zero))} is estimated as 0, since "
            "hidden causes, measurement_sigma or counting account for all of its noise. For a "
            "cause of just two nodes, links= has no such limit."
        )
    if doubts:
        doubts.append("The errors may mislead: add data, or sample with gd.SEM.prior.")
    if unidentified:
        doubts.insert(0, f"{unidentified} The estimates of what is open are arbitrary.")
    if doubts:
        warn(" ".join(doubts), IdentifiabilityWarning if unidentified else ReliabilityWarning)
