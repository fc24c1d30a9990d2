"""Exact edge and ancestor probabilities, and independent draws of graphs."""

from itertools import pairwise

import numpy as np

from pm_gaussdep.structure.core.families import Flags, Floats, Scores
from pm_gaussdep.structure.core.partitions import (
    add_marginals,
    block_sums,
    build_tables,
    draw_block,
    fill_totals,
)

_SETS_PER_CALL = 2048  # compiled code returns this often, so that Ctrl-C is heard


class ExactPosterior:
    """The posterior over all graphs, summed in time 3**nodes and memory nodes * 2**nodes."""

    def __init__(self, scores: Scores) -> None:
        n_nodes = len(scores.gram)
        self._block = np.arange(n_nodes)
        self._above = 1 << self._block
        others = np.array([np.delete(self._block, node) for node in self._block])
        self._tables = build_tables(scores, others)
        self._sums = block_sums(self._tables, self._block, self._above)
        self._totals = np.zeros(1 << n_nodes)
        self._spans = list(pairwise([*range(0, 1 << n_nodes, _SETS_PER_CALL), 1 << n_nodes]))
        for start, stop in reversed(self._spans):
            fill_totals(self._sums, self._totals, start, stop)

    @property
    def log_total(self) -> float:
        """The log of the total posterior weight of all graphs."""
        return float(self._totals[0]) + self._tables.offset

    def marginals(self) -> tuple[Floats, Floats]:
        """Return the probability of every edge and of every directed path; rows are the causes."""
        edges, ancestors = np.zeros((2, len(self._block), len(self._block)))
        closed = np.zeros_like(self._totals)
        closed[0] = 1.0
        for start, stop in self._spans:
            add_marginals(self._sums, self._totals, closed, edges, ancestors, start, stop)
        return edges.clip(0, 1), ancestors.clip(0, 1)

    def draw(self, draws: int, rng: np.random.Generator) -> Flags:
        """Draw adjacency matrices, of shape (draw, parent, child)."""
        n_nodes = len(self._block)
        subsets = np.empty((draws, n_nodes), np.int64)
        state = (self._tables, self._block, self._above, self._sums, self._totals, rng)
        for chosen in subsets:
            while not draw_block(*state, chosen):
                pass
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        graphs[:, self._tables.candidates, self._block[:, None]] = (
            subsets[:, :, None] >> np.arange(n_nodes - 1) & 1
        )
        return graphs
