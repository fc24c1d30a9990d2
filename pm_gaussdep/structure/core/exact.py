"""Exact edge and ancestor probabilities, and independent draws of graphs."""

from itertools import pairwise

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core import partitions
from pm_gaussdep.structure.core.families import Scores

_SETS_PER_CALL = 2048  # compiled code returns this often, so that Ctrl-C is heard


class ExactPosterior:
    """The posterior over all graphs, summed in time 3**nodes and memory nodes * 2**nodes."""

    def __init__(self, scores: Scores) -> None:
        n_nodes = len(scores.gram)
        nodes = np.arange(n_nodes)
        others = np.array([np.delete(nodes, node) for node in nodes])
        self._tables = partitions.build_tables(scores, others)
        self._block = partitions.new_block(self._tables, nodes, 1 << nodes)
        self._spans = list(pairwise([*range(0, 1 << n_nodes, _SETS_PER_CALL), 1 << n_nodes]))
        for start, stop in reversed(self._spans):
            partitions.fill_totals(self._block, start, stop)
        #: The log of the total posterior weight of all graphs.
        self.log_total = float(self._block.totals[0]) + self._tables.offset

    def marginals(self) -> Floats:
        """Return the probabilities of edges, and those of directed paths; rows are the causes."""
        n_nodes = len(self._block.nodes)
        marginals, closed = np.zeros((2, n_nodes, n_nodes)), np.zeros(1 << n_nodes)
        closed[0] = 1.0
        for start, stop in self._spans:
            partitions.add_marginals(self._block, closed, marginals, start, stop)
        return marginals.clip(0, 1)

    def draw(self, draws: int, rng: np.random.Generator) -> Flags:
        """Draw adjacency matrices, of shape (draw, parent, child)."""
        n_nodes = len(self._block.nodes)
        subsets = np.empty((draws, n_nodes), np.int64)
        for chosen in subsets:
            while not partitions.draw_block(self._tables, self._block, rng, chosen):
                pass
        graphs = np.zeros((draws, n_nodes, n_nodes), bool)
        bits = subsets[:, :, None] >> np.arange(n_nodes - 1) & 1
        graphs[:, self._tables.candidates, self._block.nodes[:, None]] = bits
        return graphs
