"""From many sampled graphs to one: the pairs to show, and those that stay undecided."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import xarray as xr

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.responses.posterior import ResponsePosterior
from pm_gaussdep.structure.rows import RowPosterior
from pm_gaussdep.structure.storage import read_draws

type Pairs = list[tuple[int, int]]

#: A direction is decided once it has this share of the pair's probability.
_DECIDED = 0.9
#: Another explanation of a response leaves an edge undecided if it has this probability.
_RIVAL = 0.1
#: Against a likely detour, the priors alone can make an edge quite probable, but not this much.
_SETTLED = 0.99


def _check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise ModelError(f"threshold is a probability, from 0 to 1, not {threshold!r}.")


class AcyclicSummary:
    """The summary of the row model's graphs. Nodes are positions."""

    def __init__(self, idata: xr.DataTree, model: RowPosterior) -> None:
        self._idata, self._model = idata, model
        self.edges = idata["graph"]["edge_probability"].to_numpy()
        self.adjacent = self.edges + self.edges.T
        self._graphs = read_draws(idata, "edge") > 0
        scores = idata["sample_stats"]["lp"].to_numpy().ravel()
        self.best = int(np.argmax(scores > scores.max() - 1e-6))

    @cached_property
    def reversible(self) -> Floats:
        """The share of the graphs with a pair in which no data could direct it."""
        return self._model.reversible(self._graphs)

    @cached_property
    def undecided(self) -> Flags:
        """The pairs whose direction is open."""
        split = np.maximum(self.edges, self.edges.T) < _DECIDED * self.adjacent
        return split | (self.reversible > 0.5)

    def shown(self, threshold: float) -> Pairs:
        """Return the edges of the summary graph, turned where they would close a cycle."""
        graph, pairs = nx.empty_graph(len(self.edges), nx.DiGraph), []
        for i, j in self._joined(threshold):
            pairs.append((j, i) if nx.has_path(graph, j, i) else (i, j))
            graph.add_edge(*pairs[-1])
        return pairs

    def open_pairs(self, threshold: float) -> Pairs:
        """Return the undecided pairs that are joined with a probability above ``threshold``."""
        return [pair for pair in self._joined(threshold) if self.undecided[pair]]

    def _joined(self, threshold: float) -> Pairs:
        """Return the pairs above ``threshold`` in their likelier direction, likeliest first."""
        _check_threshold(threshold)
        edges, rank = self.edges, self._idata["constant_data"]["rank"].to_numpy()
        # Equivalent directions tie but for rounding; the best graph settles those consistently.
        lead = np.where(np.abs(edges - edges.T) > 1e-7, edges - edges.T, 0.0)
        best = self._graphs[self.best].astype(int)
        lead += 1e-8 * (best - best.T) + 1e-9 * np.sign(rank - rank[:, None])
        pairs = np.argwhere((lead > 0) & (self.adjacent > threshold)).tolist()
        pairs.sort(key=lambda ij: (-round(edges[*ij], 6), rank[ij[0]], rank[ij[1]]))
        return [(i, j) for i, j in pairs]


class CyclicSummary:
    """The summary of the response model's graphs, in which both edges of a pair may be there."""

    def __init__(self, idata: xr.DataTree, model: ResponsePosterior) -> None:
        self._model, self._paths = model, idata["graph"]["ancestor_probability"].to_numpy()
        self.edges = edges = idata["graph"]["edge_probability"].to_numpy()
        present, width = model.weights != 0, len(edges)
        turned = present[:, np.arange(width**2).reshape(width, width).T.ravel()]
        both = (present * turned).sum(axis=0).reshape(width, width) / present.shape[0]
        self.adjacent = np.clip(edges + edges.T - both, np.maximum(edges, edges.T), 1)
        self.best = int(np.argmax(present @ (edges.ravel() - 0.5)))

    @cached_property
    def _tested(self) -> Flags:
        """Whether some perturbation shows the row's node acting alone on the column's."""
        model, width = self._model, len(self.edges)
        size, moved = len(model.screen.scale), np.vstack([model.effective, self._input_targets])
        touched = np.vstack([model.screen.targets > 0, self.edges[size:, :size] > _RIVAL])
        # Nodes that are only ever pushed together, in one ratio, cannot be told apart.
        pushes = moved * np.random.default_rng(0).uniform(1, 2, moved.shape)
        alone = np.diag(np.linalg.pinv(pushes) @ pushes) > 1 - 1e-6
        tested = np.ones((width, width), dtype=bool)
        tested[:size, :size] = alone[:, None] & (moved.T @ (1.0 - touched) > 0)
        return tested

    @cached_property
    def _input_targets(self) -> Flags:
        size = len(self._model.screen.scale)
        return self.edges[size:, :size] > _DECIDED

    @cached_property
    def _stray(self) -> Floats:
        """The probability that a reagent against the row's node pushes the column's directly."""
        model, stray = self._model, np.zeros(self.edges.shape)
        nominal, size = model.screen.targets > 0, len(model.screen.scale)
        for node in np.flatnonzero(model.effective.any(axis=0) * model.tuned.settings.off_target):
            # One reagent that surely does not push the other node settles the matter.
            own = model.effective[:, node]
            least = np.where(nominal[own], np.inf, model.push_probability[own]).min(axis=0)
            stray[node, :size] = np.where(np.isfinite(least), least, 0.0)
        return stray

    @cached_property
    def _detours(self) -> Floats:
        """Roughly, the probability that the row acts on the column through an untested parent."""
        return self._paths @ (self.edges * ~self._tested)

    @cached_property
    def reversible(self) -> Floats:
        """1 where only a new kind of experiment can decide the edge, and 0 elsewhere."""
        rivals = (self._stray > _RIVAL) | ((self._detours > _RIVAL) & (self.edges < _SETTLED))
        return ((~self._tested | rivals) & ~self._model.prior.required).astype(np.float64)

    @cached_property
    def undecided(self) -> Flags:
        """The edges that the design cannot decide, or whose direction is open."""
        split = np.maximum(self.edges, self.edges.T) < _DECIDED * self.adjacent
        return (split | (self.reversible > 0)) & self._model.prior.allowed

    def shown(self, threshold: float) -> Pairs:
        """Return the edges above ``threshold``, and the likelier edge of other pairs above it."""
        _check_threshold(threshold)
        edges = self.edges
        likelier = (edges > edges.T) | np.triu(edges == edges.T, 1)
        chosen: Ints = np.argwhere((edges > threshold) | (likelier & (self.adjacent > threshold)))
        return [(i, j) for i, j in chosen[np.argsort(-edges[*chosen.T], kind="stable")].tolist()]

    def open_pairs(self, threshold: float) -> Pairs:
        """Return the undecided edges that, with their rivals, are above ``threshold``."""
        stray = self._stray * self._model.prior.allowed
        pairs = [*self.shown(threshold), *map(tuple, np.argwhere(self.edges + stray > threshold))]
        return [pair for pair in dict.fromkeys(pairs) if self.undecided[pair]]

    def reason(self, parent: int, child: int, labels: Sequence[Hashable]) -> str:
        """Say why an edge is undecided."""
        if not self._tested[parent, child]:
            return f"needs a perturbation of {labels[parent]}"
        if self._stray[parent, child] > _RIVAL:
            return f"needs a second reagent against {labels[parent]}"
        if self.reversible[parent, child]:
            through = self._paths[parent] * self.edges[:, child] * ~self._tested[:, child]
            return f"needs a perturbation of {labels[through.argmax()]}, which may lie between"
        return "needs more replicates"
