"""Partition MCMC over graphs: one chain, its warm-up and its draws."""

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.families import Scores
from pm_gaussdep.structure.core.moves import reverse_edges, update_blocks, update_edges
from pm_gaussdep.structure.core.partitions import Tables, build_tables

# These settings change how fast the chain mixes, and never the posterior that it samples.
#: A block step reads tables of 2**candidates parent sets, and takes 3**size steps.
_CANDIDATES, _BLOCK_SIZE = 11, 7
#: Warm-up's first stages raise the likelihood's power from the weight of a few rows towards 1.
_ANNEALED_STAGES, _FULL_STAGES, _FIRST_ROWS, _MOST_FIRST_BETA = 9, 3, 10, 0.5
#: The sweeps before there are any blocks, and what a stage keeps of earlier edge probabilities.
_FIRST_SWEEPS, _MEMORY = 5, 0.3
#: A node's merit as a candidate, where a parent's is 1. Turning an edge makes a child a parent,
#: and often that child's other parents (spouses) too.
_CHILD, _SPOUSE, _TWO_AWAY, _REQUIRED = 0.7, 0.15, 0.05, 10
#: What draws a node into a block, where a neighbour has 1. Unrelated nodes share the second.
_SPOUSE_AFFINITY, _STRANGER_AFFINITY = 0.2, 0.01


class PartitionMCMC:
    """A Markov chain over graphs, started from the required edges alone.

    ``scores`` may be replaced between runs; ``warm_up`` then adapts the moves to them.
    """

    def __init__(self, scores: Scores, rng: np.random.Generator) -> None:
        self.scores = scores
        self._rng = rng
        self._parents = np.ascontiguousarray(np.argsort(~scores.required.T, axis=1, kind="stable"))
        self._counts = scores.required.sum(axis=0)
        self._blocks: tuple[Tables, Floats] | None = None

    def warm_up(self, sweeps: int, *, anneal: bool = True) -> None:
        """Bring the likelihood in by stages, learning which nodes to update together."""
        betas = np.ones(_FULL_STAGES)
        if anneal:
            first = min(_MOST_FIRST_BETA, _FIRST_ROWS / self.scores.freedom.max())
            ladder = np.geomspace(first, 1, _ANNEALED_STAGES, endpoint=False)
            betas = np.concatenate([ladder, betas])
        self._blocks = None
        chances = self._sweep(_FIRST_SWEEPS, betas[0])
        for beta in betas:
            self._adapt(chances, beta)
            latest = self._sweep(max(1, sweeps // len(betas)), beta)
            chances = _MEMORY * chances + (1 - _MEMORY) * latest

    def draw(self, draws: int, thin: int) -> tuple[Flags, Floats]:
        """Return adjacency matrices (draw, parent, child) and the estimated edge probabilities."""
        n_nodes = len(self._counts)
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        chances = np.zeros((n_nodes, n_nodes))
        for graph in graphs:
            chances += self._sweep(thin, 1.0)
            children, slots = np.nonzero(np.arange(n_nodes) < self._counts[:, None])
            graph[self._parents[children, slots], children] = True
        return graphs, chances / draws

    def _sweep(self, sweeps: int, beta: float) -> Floats:
        """Apply every move ``sweeps`` times; return the mean conditional edge probabilities."""
        n_nodes = len(self._counts)
        state = (self._parents, self._counts), self._rng
        chances = np.zeros((n_nodes, n_nodes))
        for _ in range(sweeps):
            if self._blocks is not None:
                update_blocks(*self._blocks, min(_BLOCK_SIZE, n_nodes - 1), *state)
            reverse_edges(self.scores, beta, *state)
            update_edges(self.scores, beta, *state, chances)
        return chances / sweeps

    def _adapt(self, chances: Floats, beta: float) -> None:
        """Choose each node's candidate parents, and how blocks grow, from edge probabilities."""
        n_nodes = len(chances)
        adjacent = chances + chances.T
        spouses = np.minimum(chances @ chances.T, 1)
        nearby = np.minimum(adjacent @ adjacent, 1)
        merit = chances + _CHILD * chances.T + _SPOUSE * spouses + _TWO_AWAY * nearby
        merit = np.where(self.scores.allowed, merit + _REQUIRED * self.scores.required, -1.0)
        np.fill_diagonal(merit, -2.0)
        ranking = np.argsort(-merit.T.round(6), axis=1, kind="stable")  # rounding breaks no ties
        candidates = np.sort(ranking[:, : min(_CANDIDATES, n_nodes - 1)], axis=1)
        affinity = adjacent + _SPOUSE_AFFINITY * spouses + _STRANGER_AFFINITY / n_nodes
        self._blocks = build_tables(self.scores, candidates, beta), affinity


def run_chain(
    scores: Scores, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> tuple[Flags, Floats]:
    """Return one chain's graphs, and the edge probabilities from each of its halves."""
    chain = PartitionMCMC(scores.writeable(), np.random.default_rng(seed))
    chain.warm_up(tune)
    graphs, chances = zip(*(chain.draw(n, thin) for n in (draws // 2, -(-draws // 2))), strict=True)
    return np.concatenate(graphs), np.array(chances)
