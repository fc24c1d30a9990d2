"""`RowModel`: acyclic graphs with the BGe score, as a `GraphModel`.

Arguments and answers are in the user's order and units. Inside, the columns are in the canonical
order of `_canonical_order`, and values are in standard units.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import batched
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import progress, spawn_seeds
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.structure import protocol
from pm_gaussdep.structure.forecast import path_shares
from pm_gaussdep.structure.observations import ModelOfRows, Rows, read_rows, row_variables
from pm_gaussdep.structure.prior import Prior, check_acyclic
from pm_gaussdep.structure.protocol import Designs, Options, Pairs, Runner, Summary
from pm_gaussdep.structure.rows import mechanisms
from pm_gaussdep.structure.rows.partitions import ExactPosterior, PartitionMCMC, run_chain
from pm_gaussdep.structure.rows.score import (
    BGe,
    Regressions,
    RowHyperparameters,
    distinct_families,
    graph_scores,
    node_evidence,
)
from pm_gaussdep.structure.storage import DRAW, PAIR, Fit, Marginals, Stored, flatten

_CANDIDATES_PER_TASK = 4
#: Gains above this share of the most that the sampled graphs can show are too low to compare.
_SATURATED = 0.9
#: A refit needs only coarse probabilities, and so runs one chain of this length.
_REFIT_DRAWS, _REFIT_TUNE = 400, 200
#: Shares of reversible edges from this many graphs have a standard error below 0.04.
_JUDGED_GRAPHS = 200
_GRIDS: dict[str, tuple[float, ...]] = {
    "group_variance": (0.0, *(2.0**power for power in range(-9, 21))),
    "prior_scale": tuple(3.0**power for power in range(-12, 24)),
}
#: Where the search starts with groups: at 0, the first chain would take them for edges.
_FIRST_GROUP_VARIANCE = 0.25
#: The search sums over all graphs at every step up to this size; beyond, short chains serve.
_EXACT_NODES, _ROUNDS, _GRAPHS_PER_ROUND, _FIRST_SWEEPS, _LATER_SWEEPS = 12, 6, 30, 48, 12


class RowModel(ModelOfRows):
    """The row model behind a stored result. Column ``k`` of `bge` is the user's ``order[k]``."""

    refinements: ClassVar[tuple[str, ...]] = ("prior_scale",)
    feedback: ClassVar[bool] = False

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        self.rank, self.order = stored["rank"], np.argsort(stored["rank"])
        # Format 1 has no list of refinements, and its prior has no shape.
        self._shaped = "prior_scale" in stored.attr("refinements", "")
        self.hyper = RowHyperparameters(**stored.attrs(RowHyperparameters()._asdict()))
        names = (*RowHyperparameters._fields, "hub_shape") if "loud" in stored else _GRIDS
        self.hyperparameters = stored.attrs({k: getattr(self.hyper, k, 0.0) for k in names})

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Sample graphs, and then the parameters of each. The rows are stored with them."""
        data = read_rows(experiment, experiment.block(slice(0, len(experiment.table))))
        data = data.take(order := _canonical_order(data))
        bge = _fit_hyperparameters(data, prior.take(order), options)
        graphs, drawn, marginals = _sample(bge, options)
        slopes, intercepts, sigma = drawn
        centre, scale, chains = bge.regressions.centre, bge.regressions.scale, options.chains
        weights = (slopes * (scale / scale[:, None])).reshape(chains, -1, *graphs.shape[1:])
        intercepts = centre + scale * intercepts.reshape(weights.shape[:3]) - centre @ weights
        groups = row_variables(data, experiment)
        groups["constant_data"] |= {"baseline": ("node", centre), "scale": ("node", scale)}
        groups["sample_stats"] = {
            "lp": (DRAW, graph_scores(bge.scores, graphs).reshape(chains, -1))
        }
        groups["posterior"] = {
            "weight": ((*DRAW, *PAIR), weights),
            "intercept": ((*DRAW, "node"), intercepts),
            "sigma": ((*DRAW, "node"), scale * sigma.reshape(intercepts.shape)),
        }
        attrs = {name: getattr(bge.hyper, name) for name in _GRIDS}
        attrs["refinements"] = " ".join(options.refinements) or "none"
        return Fit(order, bge.prior, marginals, groups, attrs, {})

    @cached_property
    def bge(self) -> BGe:
        """The score, built again from the stored rows."""
        stored, order = self.stored, self.order
        units = stored["baseline"][order], stored["scale"][order]
        loud = stored["loud"] > 0 if "loud" in stored else None
        regressions = Regressions(self.data.take(order), *units, self._shaped, loud)
        return BGe(regressions, stored.prior.take(order), self.hyper)

    @cached_property
    def summary(self) -> "AcyclicSummary":
        """The summary of the sampled graphs."""
        return AcyclicSummary(self.stored, self.data.touched)

    def testable(self) -> Flags:
        """Return all rows."""
        return np.ones(len(self.data.values), dtype=bool)

    def canonical[T: np.generic](self, draws: NDArray[T]) -> NDArray[T]:
        """Put draws of shape (draw, node) or (draw, parent, child) in canonical order."""
        return draws[:, *np.ix_(*[self.order] * (draws.ndim - 1))]

    def read_mechanisms(self, draws: Ints | slice) -> mechanisms.Mechanisms:
        """Return some of the stored draws, in standard units."""

        def read(name: str) -> Floats:
            return self.canonical(self.stored[name][draws])

        centre, scale, weights = (
            self.bge.regressions.centre,
            self.bge.regressions.scale,
            read("weight"),
        )
        intercepts = (read("intercept") + centre @ weights - centre) / scale
        coefficients = weights * scale[:, None]
        if self.hyper.paired:
            activity = read("activity")
            weights -= activity * self.bge.regressions.activity_slopes(self.hyper)
            pairs = np.stack([weights * scale[:, None], activity], axis=2)
            coefficients = pairs.reshape(len(weights), -1, len(scale))
        # Pickling may reorder other layouts, and so change the last digits on a worker.
        parts = coefficients / scale, intercepts, read("sigma") / scale
        return mechanisms.Mechanisms(*map(np.ascontiguousarray, parts))

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix."""
        check_acyclic(self.stored.columns, edges)
        graphs, scores = self.canonical(edges[None]), self.bge.scores
        if (graphs & ~scores.allowed).any() or (scores.required & ~graphs).any():
            return -np.inf
        return float(graph_scores(scores, graphs)[0])

    def predict(self, mask: Flags, values: Floats, shifts: Floats, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new group's, and single measurements: (3, draw, row, column)."""
        bge, mask, values = self.bge, self.canonical(mask), self.canonical(values)
        centre, scale = bge.regressions.centre, bge.regressions.scale
        n_draws, n_nodes = self.stored["sigma"].shape
        Limit.ARRAY.check(n_draws * mask.size, "Ask for fewer conditions.", "predicted values")
        levels = np.where(mask, bge.regressions.standardize(values), 0.0)
        shifts = self.canonical(shifts) / scale
        group, noise = np.random.default_rng(seed).standard_normal((2, n_draws, 1, n_nodes))
        group *= np.sqrt(self.hyper.group_variance)
        results = np.empty((3, n_draws, *mask.shape))
        for batch in mechanisms.batches(n_draws, n_nodes * max(n_nodes, len(mask))):
            drawn = self.read_mechanisms(batch)
            sources = (0 * noise[batch], group[batch], group[batch] + noise[batch])
            for result, source in zip(results, sources, strict=True):
                result[batch] = mechanisms.propagate(bge, drawn, mask, levels, source, shifts)[0]
        results *= scale
        results += centre
        results[:, :, mask] = values[mask]
        return results[..., self.rank]

    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""
        most = max(sum(c.replicates for c in design) for design in designs)
        Limit.REPLICATES.check(most, "Scale the candidates down.")
        moved = (
            [c._replace(targets=self.rank[c.targets], shifts=c.shifts[self.order]) for c in design]
            for design in designs
        )
        graphs = self.canonical(self.stored["edge"] > 0)
        drawn = self.read_mechanisms(np.arange(simulations) * len(graphs) // simulations)
        shared = self.bge, distinct_families(graphs), drawn
        tasks = [(*shared, chunk, seed) for chunk in batched(moved, _CANDIDATES_PER_TASK)]
        gains = np.vstack(run(mechanisms.information_gains, tasks)).T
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

        The hyperparameters stay those of the whole fit.
        """
        data, held = self.data.take(self.order), self.left_out[1][number]
        units = self.bge.regressions.centre, self.bge.regressions.scale
        bge = BGe(Regressions(data.select(~held), *units, self._shaped), self.bge.prior, self.hyper)
        rng = np.random.default_rng(seed)
        if self.stored.attr("method", "") == "exact":
            graphs = ExactPosterior(bge.scores).draw(_REFIT_DRAWS, rng)
        else:
            chain = PartitionMCMC(bge.scores.writeable(), rng)
            chain.warm_up(_REFIT_TUNE)
            graphs = chain.draw(_REFIT_DRAWS, thin=2)
        return mechanisms.draw_means(bge, graphs, data.select(held), rng)[:, self.rank]


class AcyclicSummary(Summary):
    """The `Summary` of acyclic graphs. ``touched`` marks the cells that were set or shifted."""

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

    def reasons(self, pairs: Pairs) -> dict[str, Array]:
        """Return how often each pair is reversible."""
        return {"reversible": super().reasons(pairs)["reversible"]}

    def _turnable(self, parent: int, child: int, threshold: float) -> bool:
        return True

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


def _sample(bge: BGe, options: Options) -> tuple[Flags, mechanisms.Mechanisms, Marginals]:
    """Return graphs (draw, parent, child) with the chains end to end, and their parameters."""
    scores, count = bge.scores, options.chains * options.draws
    parameter_seed, seed = spawn_seeds(options.random_seed, 2)
    size, rng = len(scores.gram), np.random.default_rng(parameter_seed)
    if options.method == "mcmc":
        [flat], error = protocol.sample_on(run_chain, (scores,), options, seed)
        graphs = flat.toarray().reshape(count, size, size)
        drawn = mechanisms.draw_mechanisms(bge, graphs, rng)
        logs = graph_scores(scores, graphs).reshape(options.chains, -1)
        # Equivalent graphs tie but for rounding, which ranks would magnify.
        fits, paths = (logs - logs.max()).round(4), path_shares(flatten(drawn.coefficients), size)
        return graphs, drawn, protocol.pool_draws(flat, paths, error, fits)
    with progress(2, "Summing over graphs", options.progressbar) as advance:
        posterior = ExactPosterior(scores)
        advance()
        edges, ancestors = posterior.marginals()
        advance()
    edges[scores.required] = ancestors[scores.required] = 1.0
    graphs = posterior.draw(count, np.random.default_rng(seed))
    marginals = Marginals(edges, ancestors, 0 * edges, r_hat=1.0, ess=float(count))
    return graphs, mechanisms.draw_mechanisms(bge, graphs, rng), marginals


def _fit_hyperparameters(data: Rows, prior: Prior, options: Options) -> BGe:
    """Maximise the evidence, summed over graphs, by a coordinate search on grids.

    The search uses neither the caller's seed nor method, so neither changes the posterior.
    """
    regressions = Regressions(data, *data.units(), "prior_scale" in options.refinements)
    grouped = bool(data.groups.max() > 0) and options.group_variance is None
    names, least = (
        [*["group_variance"] * grouped, *options.refinements],
        regressions.least_prior_scale,
    )
    hyper = RowHyperparameters(
        min(scale for scale in _GRIDS["prior_scale"] if scale >= max(least, 1)),
        _FIRST_GROUP_VARIANCE if grouped else options.group_variance or 0.0,
    )
    scores = partial(regressions.scores, prior=prior)
    if len(prior.allowed) <= _EXACT_NODES or not names:
        hyper = _climb(hyper, names, lambda point: ExactPosterior(scores(point)).log_total, least)
        return BGe(regressions, prior, hyper)
    chain = PartitionMCMC(scores(hyper), np.random.default_rng(0))

    def reweighted(point: RowHyperparameters) -> float:
        """Estimate the log evidence, up to a constant, from each node's sampled families."""
        return float(logsumexp(node_evidence(scores(point), sampled) - start, axis=1).sum())

    for done in range(_ROUNDS):
        chain.scores, before = scores(hyper), hyper
        chain.warm_up(_LATER_SWEEPS if done else _FIRST_SWEEPS, anneal=not done)
        sampled = distinct_families(chain.draw(_GRAPHS_PER_ROUND, thin=1))
        start = node_evidence(chain.scores, sampled)
        if (hyper := _climb(hyper, names, reweighted, least)) == before:
            break
    return BGe(regressions, prior, hyper)


def _climb(
    hyper: RowHyperparameters,
    names: list[str],
    evidence: Callable[[RowHyperparameters], float],
    least_scale: float,
) -> RowHyperparameters:
    """Step to the best neighbour on the grids of ``names``, until none is better."""

    @cache
    def value(point: RowHyperparameters) -> float:
        # The ratio of the groups' sd to the noise's is half-Cauchy.
        cost = abs(math.log(point.prior_scale, 3)) + math.log1p(point.group_variance)
        return evidence(point) - cost if point.prior_scale >= least_scale else -math.inf

    while names:
        points = []
        for name in names:
            here = _GRIDS[name].index(getattr(hyper, name))
            points += [
                hyper._replace(**{name: k}) for k in _GRIDS[name][max(here - 1, 0) : here + 2]
            ]
        if value(best := max(points, key=value)) <= value(hyper):
            break
        hyper = best
    return hyper
