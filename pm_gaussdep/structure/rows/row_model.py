"""`RowModel`: acyclic graphs with the BGe score, as a `GraphModel`."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import batched
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import progress, spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.structure import protocol
from pm_gaussdep.structure.forecast import path_shares
from pm_gaussdep.structure.observations import ModelOfRows, Rows, read_rows, row_variables
from pm_gaussdep.structure.prior import Prior, check_acyclic
from pm_gaussdep.structure.protocol import Designs, Options, Pairs, Runner, Summary, Treatment
from pm_gaussdep.structure.rows import score
from pm_gaussdep.structure.rows.partitions import ExactPosterior, PartitionMCMC, run_chain
from pm_gaussdep.structure.rows.score import PATCHES, BGe, Mechanisms, Regressions, graph_scores
from pm_gaussdep.structure.storage import PAIR, Fit, Marginals, Stored, Variables, flatten

#: The prior scale and the group variance.
type Point = tuple[float, float]

_CANDIDATES_PER_TASK = 4
#: Gains above this share of the most that the sampled graphs can show are too low to compare.
_SATURATED = 0.9
#: A refit needs only coarse probabilities, and so runs one chain of this length.
_REFIT_DRAWS, _REFIT_TUNE = 400, 200
#: Shares of reversible edges from this many graphs have a standard error below 0.04.
_JUDGED_GRAPHS = 200
#: The hyperparameters, with the values that give the plain score; and their grids.
_PLAIN = {"prior_scale": 1.0, "group_variance": 0.0}
_SCALES, _VARIANCES = [3.0**k for k in range(-12, 24)], [0.0, *(2.0**k for k in range(-9, 21))]
#: Rounding swallows a prior below this share of a column's sum of squares.
_RESOLUTION = 1e-12
#: Where the search starts with groups: at 0, the first chain would take them for edges.
_FIRST_GROUP_VARIANCE = 0.25
#: The search sums over all graphs at every step up to this size; beyond, short chains serve.
_EXACT_NODES, _ROUNDS, _GRAPHS_PER_ROUND, _FIRST_SWEEPS, _LATER_SWEEPS = 12, 6, 30, 48, 12


class RowModel(ModelOfRows):
    """The row model behind a stored result."""

    refinements: ClassVar[tuple[str, ...]] = ("prior_scale",)
    feedback: ClassVar[bool] = False

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        released = PATCHES | {"hub_shape": 0.0} if "loud" in stored else {}
        self.hyperparameters = stored.attrs(_PLAIN | released)
        self._patched = stored.attrs(PATCHES) | {"noise_range": PATCHES["noise_range"]} != PATCHES
        # Format 1 has no list of refinements, and its prior has no shape.
        self._shaped = "prior_scale" in stored.attr("refinements", "")
        self._units = stored["baseline"], stored["scale"]

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Sample graphs, and then the parameters of each. The rows are stored with them."""
        values = experiment.block(slice(0, len(experiment.table)))
        data = read_rows(experiment, values, options.declared)
        data, prior = data.take(order := _canonical_order(data)), prior.take(order)
        regressions = Regressions(data, *data.units(), "prior_scale" in options.refinements)
        point = _fit_hyperparameters(regressions, prior, options, bool(data.groups.max() > 0))
        bge = BGe(regressions, point[1], regressions.scores(prior, *point))
        drawn, logs, marginals = _sample(bge, options)
        draws: Variables = {"weight": (PAIR, drawn.weight), "lp": ((), logs)}
        draws |= {"intercept": ("node", drawn.intercept), "sigma": ("node", drawn.sigma)}
        units = {"baseline": ("node", regressions.centre), "scale": ("node", regressions.scale)}
        attrs = dict[str, str | float](zip(_PLAIN, point, strict=True))
        attrs["refinements"] = " ".join(options.refinements) or "none"
        constants = row_variables(data, experiment) | units
        return Fit(prior, marginals, draws, constants, attrs, order=order)

    def _bge_of(self, data: Rows) -> BGe:
        """Return the score of some rows, under the units and the hyperparameters of the fit."""
        if self._patched:
            raise ModelError(
                "This result has the activity, measurement_noise or loud_rows of version 0.1. It "
                "gives its edges, effects and predictions, but to score, rank or cross-validate, "
                "learn the graph again."
            )
        regressions = Regressions(data, *self._units, self._shaped)
        scale, variance = self.stored.attrs(_PLAIN).values()
        return BGe(regressions, variance, regressions.scores(self.stored.prior, scale, variance))

    @cached_property
    def bge(self) -> BGe:
        """The score, built again from the stored rows."""
        return self._bge_of(self.data)

    @cached_property
    def mechanisms(self) -> Mechanisms:
        """The stored draws. Pickling may reorder other layouts, and so change the last digits."""
        return Mechanisms(*(np.ascontiguousarray(self.stored[k]) for k in Mechanisms._fields))

    @cached_property
    def summary(self) -> "AcyclicSummary":
        """The summary of the sampled graphs."""
        return AcyclicSummary(self.stored, self.data.touched)

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix."""
        check_acyclic(self.stored.columns, edges)
        prior = self.stored.prior
        lawful = ((prior.required <= edges) & (edges <= prior.allowed)).all()
        return float(graph_scores(self.bge.scores, edges[None])[0]) if lawful else -np.inf

    def predict(self, conditions: Treatment, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new group's, and single measurements: (3, draw, row, column)."""
        (count, width), patches = self.mechanisms.sigma.shape, None
        if self._patched:
            regressions = Regressions(self.data, *self._units, False)
            patches = score.Patches(self.stored, self.data, regressions, self._shaped)
        normal = np.random.default_rng(seed).standard_normal((2, count, 1, width))
        group, noise = normal[..., self.stored["rank"]]
        group *= np.sqrt(self.hyperparameters["group_variance"])
        results = np.empty((3, count, *conditions.held.shape))
        for batch in score.batches(count, width * max(width, len(conditions.held))):
            patch = partial(patches.terms, batch, conditions) if patches else None
            for result, own in zip(results, (0 * noise, group, group + noise), strict=True):
                result[batch] = self.mechanisms.take(batch).propagate(conditions, own[batch], patch)
        return results

    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""
        most = max(sum(entry.replicates for entry in design) for design in designs)
        Limit.REPLICATES.check(most, "Scale the candidates down.")
        graphs = self.stored["edge"] > 0
        truths = self.mechanisms.take(np.arange(simulations) * len(graphs) // simulations)
        shared = graphs, truths, self.stored["rank"]
        tasks = [(*shared, chunk, seed) for chunk in batched(designs, _CANDIDATES_PER_TASK)]
        gains = np.vstack(run(self.bge.gains, tasks)).T
        if gains.mean(axis=0).max() > _SATURATED * np.log(len(graphs)) > 0:
            warn(
                f"The best candidates would each single out one of the {len(graphs):,} sampled "
                "graphs, so their information is understated and their order is uncertain. "
                "Compare candidates with fewer replicates, or sample more graphs.",
                ReliabilityWarning,
            )
        return gains

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column).

        The hyperparameters stay those of the whole fit. Targets are held at the mean that they had.
        """
        rows, rng = self.left_out[1][number], np.random.default_rng(seed)
        bge, new = self._bge_of(self.data.select(~rows)), self.data.select(rows)
        if self.stored.attr("method", "") == "exact":
            graphs = ExactPosterior(bge.scores).draw(_REFIT_DRAWS, rng)
        else:
            (chain := PartitionMCMC(bge.scores.prior, rng)).warm_up(bge.scores, _REFIT_TUNE)
            graphs = chain.draw(_REFIT_DRAWS, thin=2)
        mean, spread = new.values.mean(axis=0), bge.group_variance / len(np.unique(new.groups))
        noise = rng.normal(0, np.sqrt(spread + 1 / rows.sum()), (_REFIT_DRAWS, 1, len(mean)))
        treatment = Treatment(new.touched[0] | new.inputs, mean, 0 * mean, 1)
        return bge.mechanisms(graphs, rng).propagate(treatment, noise)[:, 0]


class AcyclicSummary(Summary):
    """The `Summary` of acyclic graphs. ``touched`` marks the cells that were set or shifted."""

    acyclic = True

    def __init__(self, stored: Stored, touched: Flags) -> None:
        super().__init__(stored, touched.any(axis=0))
        self._targets = np.unique(touched[touched.any(axis=1)], axis=0)
        self.caveats = ["This model assumes that there are no loops and no hidden causes."]

    @cached_property
    def best(self) -> int:
        """The first draw of the highest posterior probability."""
        return int(np.argmax(self.stored["lp"] > self.stored["lp"].max() - 1e-6))

    @cached_property
    def reversible(self) -> Floats:
        """The share of the graphs with a pair in which no data could direct it."""
        graphs, prior = self.stored["edge"], self.stored.prior
        graphs = graphs[:: max(1, len(graphs) // _JUDGED_GRAPHS)] > 0
        fixed = _product(self._targets.T, ~self._targets) | ~prior.allowed | prior.required
        loose = sum(reversible_edges(graph, fixed | fixed.T).astype(int) for graph in graphs)
        return loose / np.maximum((graphs | graphs.mT).sum(axis=0), 1)

    def joined(self, threshold: float) -> Pairs:
        """Return the pairs above ``threshold`` in their likelier direction, likeliest first."""
        edges, rank, best = self.edges, self.stored["rank"], self.stored["edge"][self.best]
        # Equivalent directions tie but for rounding; the best graph settles those consistently.
        lead = np.where(np.abs(edges - edges.T) > 1e-7, edges - edges.T, 0.0)
        lead += 1e-8 * (best - best.T) + 1e-9 * np.sign(rank - rank[:, None])
        pairs = np.argwhere((lead > 0) & (self.adjacent > threshold)).tolist()
        pairs.sort(key=lambda ij: (-round(edges[*ij], 6), rank[ij[0]], rank[ij[1]]))
        return [(i, j) for i, j in pairs]


def reversible_edges(graph: Flags, fixed: Flags) -> Flags:
    """Return the undirected part of the graph's essential graph, as a symmetric matrix.

    ``fixed`` marks the pairs whose direction is known: by a constraint, or because some condition
    targets one of the two and not the other. Colliders are fixed as well, and Meek's four rules
    then find every direction that follows. All three arrays are (parent, child).
    """
    joined = graph | graph.T
    apart = ~joined & ~np.eye(len(graph), dtype=bool)
    directed = graph & (fixed | _product(apart, graph))
    while True:
        loose = joined & ~directed & ~directed.T
        forced = graph & loose & (_product(directed.T, apart) | _product(directed, directed))
        for tail, head in np.argwhere(graph & loose & ~forced):
            others = np.flatnonzero(loose[tail] & directed[:, head])
            two_ways = apart[others][:, others].any()
            starts = loose[tail] & apart[head]
            detour = (directed[starts].any(axis=0) & directed[:, head] & joined[tail]).any()
            forced[tail, head] = two_ways or detour
        if not forced.any():
            return loose
        directed |= forced


def _product(left: Flags, right: Flags) -> Flags:
    return left.astype(np.float32) @ right.astype(np.float32) > 0  # BLAS takes no booleans


def _canonical_order(data: Rows) -> Ints:
    """Order the nodes by the shape of their data, which units and labels do not change.

    Working in this order makes even the random parts of a result independent of the order in which
    the columns came.
    """
    centred = data.values - data.values.mean(axis=0)
    return np.argsort(np.log1p(centred**2 / centred.var(axis=0)).mean(axis=0), kind="stable")


def _sample(bge: BGe, options: Options) -> tuple[Mechanisms, Floats, Marginals]:
    """Return the mechanisms of sampled graphs, with the chains end to end, and their scores."""
    scores, count = bge.scores, options.chains * options.draws
    parameter_seed, seed = spawn_seeds(options.random_seed, 2)
    scale, rng = bge.regressions.scale, np.random.default_rng(parameter_seed)
    if options.method == "mcmc":
        [flat], error = protocol.sample_on(run_chain, (scores,), options, seed)
        graphs = flat.toarray().reshape(count, len(scale), -1)
        drawn, logs = bge.mechanisms(graphs, rng), graph_scores(scores, graphs)
        paths = path_shares(flatten(w * scale[:, None] / scale for w in drawn.weight))
        # Equivalent graphs tie but for rounding, which ranks would magnify.
        fits = (logs - logs.max()).round(4).reshape(options.chains, -1)
        return drawn, logs, protocol.pool_draws(flat, paths, error, fits)
    with progress(None, "Summing over graphs", options.progressbar):
        posterior = ExactPosterior(scores)
        edges, paths = np.maximum(posterior.marginals(), scores.prior.required)
    graphs = posterior.draw(count, np.random.default_rng(seed))
    marginals = Marginals(edges, paths, 0 * edges, r_hat=1.0, ess=float(count))
    return bge.mechanisms(graphs, rng), graph_scores(scores, graphs), marginals


def _fit_hyperparameters(
    regressions: Regressions, prior: Prior, options: Options, grouped: bool
) -> Point:
    """Maximise the evidence, summed over graphs, by a coordinate search on grids.

    The search uses neither the caller's seed nor method, so neither changes the posterior.
    """
    least = _RESOLUTION * (regressions.values**2).sum(axis=0).max()
    scales, variances = [k for k in _SCALES if k >= least], [options.group_variance or 0.0]
    point, scores = (max(scales[0], 1.0), variances[0]), partial(regressions.scores, prior)
    if grouped and options.group_variance is None:
        point, variances = (point[0], _FIRST_GROUP_VARIANCE), _VARIANCES
    climb = partial(_climb, scales if options.refinements else [point[0]], variances)
    if not options.refinements and len(variances) == 1:
        return point
    if len(prior.allowed) <= _EXACT_NODES:
        return climb(point, lambda *own: ExactPosterior(scores(*own)).log_total)

    def reweighted(*own: float) -> float:
        """Estimate the log evidence, up to a constant, from each node's sampled families."""
        return float(logsumexp(score.graph_evidence(scores(*own), graphs) - start, axis=1).sum())

    chain = PartitionMCMC(prior, np.random.default_rng(0))
    for done in range(_ROUNDS):
        now, before = scores(*point), point
        chain.warm_up(now, _LATER_SWEEPS if done else _FIRST_SWEEPS, anneal=not done)
        start = score.graph_evidence(now, graphs := chain.draw(_GRAPHS_PER_ROUND, thin=1))
        if (point := climb(point, reweighted)) == before:
            break
    return point


def _climb(
    scales: list[float], variances: list[float], point: Point, evidence: Callable[..., float]
) -> Point:
    """Step to the best neighbour on the two grids, until none is better."""

    @cache
    def value(own: Point) -> float:
        # The ratio of the groups' sd to the noise's is half-Cauchy.
        return evidence(*own) - abs(math.log(own[0], 3)) - math.log1p(own[1])

    while True:
        at, to = scales.index(point[0]), variances.index(point[1])
        near = [(scale, point[1]) for scale in scales[max(at - 1, 0) : at + 2]]
        near += [(point[0], variance) for variance in variances[max(to - 1, 0) : to + 2]]
        if value(best := max(near, key=value)) <= value(point):
            return point
        point = best
