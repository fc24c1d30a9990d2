"""One Markov chain of the response model: its warm-up, and its draws as a sparse matrix."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.structure.core.responses.moves import update_nodes
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.state import ALWAYS, Model, State, build_state

#: A sweep updates the next so many nodes at most, and half as many past this size.
_SWEEP, _LARGE = 64, 250
#: It goes round a small graph several times, since a chain there changes modes slowly but cheaply.
_MOST_PASSES = 4
#: The products are computed afresh after this many passes over all nodes, or this many updates.
_FRESH_PASSES, _FRESH_UPDATES = 8, 500
#: Warm-up raises the likelihood's power by stages, from where the largest response has this
#: squared z-score. Very precise data get more stages, so that each multiplies it by about this.
_STAGES, _FIRST_SQUARE, _MOST_RISE = 8, 30.0, 3.0
#: Sources that are always there start with this coefficient, since 0 would mean absent.
_START = 1e-8


class Run(NamedTuple):
    """What a chain returns."""

    #: One row for each draw, holding the flattened (node, source) coefficients but for misfits.
    draws: sparse.csr_array
    fits: Floats
    #: From each half of the chain, the probability of each source: (2, node, source).
    chances: Floats
    #: For each draw, the sum of the mean responses weighted by the given shares: (draw, node).
    sums: Floats


class Chain:
    """A chain that starts with no optional source. ``model`` may be replaced through `adopt`."""

    state: State

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._rng, self._updates = rng, 0
        self._order = rng.permutation(len(model.status))
        self._unrecorded = np.zeros((0, 0))
        self.adopt(model, np.zeros(model.status.shape))

    def adopt(self, model: Model, coefficients: Floats | None = None) -> None:
        """Go on under another model, keeping the coefficients that it allows."""
        kept = self.state.coefficients if coefficients is None else coefficients
        kept = np.where((model.status == ALWAYS) & (kept == 0), _START, kept * (model.status > 0))
        # A worker may be given read-only arrays, for which Numba would compile again.
        self.model = Model._make(
            [*(np.require(a, None, ["C", "W"]) for a in model[:-1]), model[-1]]
        )
        self.state, self._stale = build_state(self.model, kept), 0

    def advance(self, updates: int, heat: float = 1.0, chances: Floats | None = None) -> Floats:
        """Update so many nodes, adding to ``chances``; return the visits to each node."""
        size = len(self._order)
        nodes = self._order[np.arange(self._updates, self._updates + updates) % size]
        self._updates += updates
        chances = self._unrecorded if chances is None else chances
        period = max(_FRESH_PASSES * size, _FRESH_UPDATES)
        for start in range(0, updates, period):
            if self._stale >= period:
                self.state, self._stale = build_state(self.model, self.state.coefficients), 0
            part = nodes[start : start + period]
            update_nodes(self.model, self.state, part, heat, self._rng, chances)
            self._stale += len(part)
        return np.bincount(nodes, minlength=size).astype(float)

    def warm_up(self, updates: int) -> None:
        """Bring the likelihood in by stages, so that the strongest responses shape the graph."""
        model = self.model
        squares = model.responses**2 * np.outer(np.diag(model.precision), np.diag(model.design))
        first = _FIRST_SQUARE / max(squares.max(), _FIRST_SQUARE)
        stages = max(_STAGES, int(-np.log(first) / np.log(_MOST_RISE)))
        for heat in np.geomspace(first, 1, stages, endpoint=False):
            self.advance(updates // (2 * _STAGES), float(heat))
        self.advance(max(updates // 2, len(self._order)))


def sweep_length(size: int) -> int:
    """Return how many nodes a sweep updates."""
    return min(_MOST_PASSES * size, _SWEEP) if size <= _LARGE else _SWEEP // 2


def run_chain(
    model: Model, shares: Floats, tune: int, draws: int, thin: int, seed: np.random.SeedSequence
) -> Run:
    """Warm up for ``tune`` sweeps, and keep a draw after every ``thin`` more."""
    size, count = model.responses.shape
    chain, sweep, width = (
        Chain(model, np.random.default_rng(seed)),
        sweep_length(size),
        size + count,
    )
    chain.warm_up(tune * sweep)
    chances, visits = np.zeros((2, *model.status.shape)), np.zeros((2, size, 1))
    places, values, fits, sums = [], [], np.empty(draws), np.empty((draws, size))
    for draw in range(draws):
        half = 2 * draw // draws
        visits[half, :, 0] += chain.advance(thin * sweep, chances=chances[half])
        kept = chain.state.coefficients[:, :width]
        places.append(np.flatnonzero(kept != 0))
        values.append(kept[np.divmod(places[-1], width)])
        fits[draw], sums[draw] = chain.state.fit[0], chain.state.levels[:, :count] @ shares
    starts = np.cumsum([0, *map(len, places)])
    table = sparse.csr_array(
        (np.concatenate(values), np.concatenate(places), starts), shape=(draws, size * width)
    )
    # A short chain on a large graph may not reach a node in one of its halves.
    chances = np.where(visits > 0, chances[..., :width] / np.maximum(visits, 1), kept != 0)
    chances[:, model.status[:, :width] == ALWAYS] = 1.0
    return Run(table, fits, chances, sums)


def split_draws(draws: sparse.csr_array, screen: Screen) -> tuple[sparse.csr_array, ...]:
    """Return a run's flattened weights (parent, child) and pushes (condition, node).

    The weights are among the nodes and then the inputs, since an input's pushes are its edges.
    """
    size, conditions, cells = len(screen.scale), len(screen.targets), draws.tocoo()
    width = size + screen.n_inputs
    node, source = np.divmod(cells.col.astype(np.int64), width + conditions)
    is_push = (source >= size) & (source < size + conditions)
    parent = np.where(source < size, source, source - conditions)
    layouts = (
        (~is_push, parent * width + node, width**2),
        (is_push, (source - size) * size + node, conditions * size),
    )
    return tuple(
        sparse.csr_array((cells.data[own], (cells.row[own], at[own])), (draws.shape[0], length))
        for own, at, length in layouts
    )
