"""Partition MCMC over graphs: one chain, its warm-up and its draws."""

import numpy as np

from pm_gaussdep.structure.core.families import Flags, Floats, Scores
from pm_gaussdep.structure.core.moves import reverse_edges, update_blocks, update_edges
from pm_gaussdep.structure.core.partitions import Tables, build_tables

_CANDIDATES = 11
_BLOCK_SIZE = 7
_STAGES = 12
_STAGES_AT_FULL_HEAT = 3


class Chain:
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
        heats = np.ones(_STAGES_AT_FULL_HEAT)
        if anneal:
            coolest = min(0.5, 10 / self.scores.freedom.max())
            ladder = np.geomspace(coolest, 1, _STAGES - len(heats), endpoint=False)
            heats = np.concatenate([ladder, heats])
        self._blocks = None
        chances = self._sweep(5, heats[0])
        for heat in heats:
            self._adapt(chances, heat)
            chances = 0.3 * chances + 0.7 * self._sweep(max(1, sweeps // len(heats)), heat)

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

    def _sweep(self, sweeps: int, heat: float) -> Floats:
        """Apply every move ``sweeps`` times; return the mean conditional edge probabilities."""
        n_nodes = len(self._counts)
        state = (self._parents, self._counts, self._rng)
        size = min(_BLOCK_SIZE, n_nodes - 1)
        chances = np.zeros((n_nodes, n_nodes))
        for _ in range(sweeps):
            if self._blocks is not None:
                update_blocks(*self._blocks, size, -(-2 * n_nodes // size), *state)
            reverse_edges(self.scores, heat, *state)
            update_edges(self.scores, heat, *state, chances)
        return chances / sweeps

    def _adapt(self, chances: Floats, heat: float) -> None:
        """Choose each node's candidate parents, and how blocks grow, from edge probabilities."""
        n_nodes = len(chances)
        adjacent = chances + chances.T
        # Turning an edge makes a child a parent, and often that child's other parents too.
        spouses = np.minimum(chances @ chances.T, 1)
        nearby = np.minimum(adjacent @ adjacent, 1)
        merit = chances + 0.7 * chances.T + 0.15 * spouses + 0.05 * nearby
        merit = np.where(self.scores.allowed, merit + 10 * self.scores.required, -1.0)
        np.fill_diagonal(merit, -2.0)
        ranking = np.argsort(-merit.T.round(6), axis=1, kind="stable")
        candidates = np.sort(ranking[:, : min(_CANDIDATES, n_nodes - 1)], axis=1)
        affinity = adjacent + 0.2 * spouses + 0.01 / n_nodes
        self._blocks = build_tables(self.scores, candidates, heat), affinity


def run_chain(
    scores: Scores, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> tuple[Flags, Floats]:
    """Return one chain's graphs, and the edge probabilities from each of its halves."""
    chain = Chain(scores.writeable(), np.random.default_rng(seed))
    chain.warm_up(tune)
    graphs, chances = zip(*(chain.draw(n, thin) for n in (draws // 2, -(-draws // 2))), strict=True)
    return np.concatenate(graphs), np.array(chances)
