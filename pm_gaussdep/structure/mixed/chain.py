"""The mixed model's Markov chain: the rows that it works on, and all moves but a node's own.

The rows of each *cell*, which is one condition in one group, are split into their mean and their
deviations from it. The cell's random effect only lowers the weight of the mean. The deviations of
one pattern of set nodes are rotated into a few rows with the same cross-products, so that the cost
does not grow with the data. Everything is in standard units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.special import logit

from pm_gaussdep._shared.matrices import combine
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.structure.forecast import hidden_responses
from pm_gaussdep.structure.mixed.regressions import Density, State, noise_density, update_nodes
from pm_gaussdep.structure.prior import EDGES_PER_NODE, Prior
from pm_gaussdep.structure.storage import flatten

#: The prior variance of a weight.
WEIGHT_VARIANCE = 0.5
#: In a series, this share of links are hidden drivers with a memory. The weight by which one end's
#: past then predicts the other end is absent as often as not, and otherwise has this variance.
DRIVER_SHARE, DRIVEN_VARIANCE = 0.2, 0.025
#: There is a hidden factor for every so many nodes, up to a limit.
_NODES_PER_FACTOR, _MOST_FACTORS = 3, 4
#: The precisions of a factor's loadings and of the groups' effects are χ²(1) over these.
FACTOR_SPREAD, GROUP_SPREAD = 0.001, 0.1
#: The variances that a cell's effect may have, over that of a row. Its sd is half-Cauchy, with
#: one scale for a treated cell, and another for a cell that is a whole group.
CELL_VARIANCES, _CELL_SCALES = np.geomspace(1e-5, 1e4, 64), np.array([[0.05], [1.0]])
CELL_PRIOR = np.log(CELL_VARIANCES) / 2 - np.log(_CELL_SCALES**2 + CELL_VARIANCES)
#: The share of linked pairs is beta-distributed, with this first shape.
LINK_SHAPE = 2.0
#: Warm-up starts with the weight of this many rows beyond the columns, and anneals for this share.
_FIRST_ROWS, _ANNEALED = 30, 0.7
#: The factors keep their first variance for this share of warm-up, or edges would starve them.
_FIRST_VARIANCE, _HELD = 0.1, 0.25
#: The cells' effects keep theirs for this share, or they would take up every response.
_CELLS_HELD = 0.1
#: An update looks at about this many columns at random, at so many of the most correlated, and at
#: those that were joined to the node in warm-up, whose chance fades and grows at these rates.
_STRANGERS, _CORRELATED, _MEMORY, _FRESH = 6, 3, 0.97, 0.3
#: How many times a sweep tries to trade a factor against the noise.
_TRADES = 2


class Gaps(NamedTuple):
    """The levels that were not read exactly."""

    #: As (row, node): which they are, and what was read.
    hidden: Flags
    readings: Floats
    readout: Readout
    #: What turns standard units into those of the readout.
    centre: Floats
    scale: Floats


class Cells(NamedTuple):
    """The data, sorted into cells."""

    #: As (row, column), the nodes and then the inputs; and each row's cell.
    values: Floats
    cell: Ints
    #: Each cell's free nodes, and the kind of its effect: a row of `CELL_PRIOR`, or -1 for none.
    free: Flags
    kind: Ints
    #: As (cell, term): the intercept, then the pushes, and then the groups with several cells.
    design: Floats
    #: The node of each push.
    pushed: Ints
    #: The columns and the terms at which the baseline is taken, and whether that is a new group.
    reference: Floats
    new_group: bool
    gaps: Gaps | None


class Traces(NamedTuple):
    """A chain's draws, one to a row. The sparse ones are flattened (parent, child) matrices."""

    weights: sparse.csr_array
    correlations: sparse.csr_array
    #: The covariance of an untreated row. This has a single row, the mean over the draws.
    covariance: Floats
    #: What the inputs do beyond the graph, as `hidden_responses` gives it, also in a single row.
    hidden: Floats
    #: Each node's level with no target, the sd of its own noise, and the factors' share beside it.
    baseline: Floats
    sigma: Floats
    factor_share: Floats
    #: The variances of the effects of treatments and of groups, and the share of linked pairs.
    hyper: Floats
    #: The log density of the rows, with what is imputed, and of the noise's parameters.
    fit: Floats


class Chain:
    """A chain that starts with only the required edges.

    The variance of the groups may be ``fixed``. The first inputs are the nodes at so many ``lags``.
    """

    def __init__(
        self, cells: Cells, prior: Prior, fixed: float | None, rng: Generator, lags: int = 0
    ) -> None:
        self.cells, self.rng, self.values, self.fit = cells, rng, cells.values.copy(), np.nan
        size, width, pushes = cells.free.shape[1], cells.values.shape[1], len(cells.pushed)
        self.size, self.width, self.known = size, width, width + cells.design.shape[1]
        self.factors = min(size // _NODES_PER_FACTOR, _MOST_FACTORS)
        self.sources = sources = self.known + self.factors
        self.groups, self._fixed = slice(width + 1 + pushes, self.known), fixed
        self.sizes, self._unit = np.bincount(cells.cell).astype(float), np.eye(size)
        self._averages = sparse.diags_array(1 / self.sizes).tocsc()[:, cells.cell]
        free, self.pattern = np.unique(cells.free, axis=0, return_inverse=True)
        starts = self._lay_out(free)

        log_odds = np.full((size, sources), np.inf)
        edges = np.where(prior.required, np.inf, np.where(prior.allowed, prior.log_odds, -np.inf))
        log_odds[:, :width] = edges[:, :size].T
        log_odds[:, width + 1 : self.groups.start][cells.pushed != np.arange(size)[:, None]] *= -1
        counts = np.bincount(self.pattern, self.sizes)
        closeness = np.abs(np.corrcoef(self.values.T + 1e-9 * rng.random(self.values.T.shape)))
        near = (-closeness).argsort(axis=1).argsort(axis=1) <= _CORRELATED
        visits = _STRANGERS / width + (near | near.T)[:size]
        limits = width, prior.max_parents, visits, np.zeros((size, size))
        self.density = Density(starts, free, counts, log_odds.copy(), *limits)
        self._log_odds, self._lags, self.driven = log_odds, lags, np.zeros(log_odds.shape, bool)
        variance, coefficients = np.full(log_odds.shape, WEIGHT_VARIANCE), np.zeros(log_odds.shape)
        variance[:, width : self.groups.start] = 100 * (1 + np.abs(cells.values).max()) ** 2
        variance[:, self.known :] = _FIRST_VARIANCE
        coefficients[:, :width] = 1e-8 * prior.required[:, :size].T  # 0 would mean absent
        table, gram = np.zeros((sources + size, starts[-1])), np.zeros((sources + size,) * 2)
        self.state = State(table, gram, coefficients, variance, *np.tile(np.eye(size), (3, 1, 1)))
        self.cell_variance = np.array([0, 1.0 if fixed is None else fixed, 0])
        self.load(self.values)
        self.finish(factors=False)

    def _lay_out(self, free: Flags) -> Ints:
        """Give each pattern its rows: the means, the rotated deviations, and those left empty.

        Rotation leaves all further rows empty but for their imputed values, whose cross-products
        are Wishart. One row for each imputed value holds Bartlett's factor of those.
        """
        cells = np.bincount(self.pattern)
        freedom = np.bincount(self.pattern, self.sizes).astype(int) - cells
        self._latents = self.factors + int((~free).sum(axis=1).max())
        kept = np.minimum(freedom, self.width)
        empty = np.minimum(freedom - kept, self._latents)
        starts = np.append(0, np.cumsum(cells + kept + empty))
        self._mean_rows = np.empty(len(self.pattern), int)
        self._rotated, bartlett = [], []
        for k, first in enumerate(starts[:-1] + cells):
            self._mean_rows[self.pattern == k] = np.arange(starts[k], first)
            members = np.flatnonzero(self.pattern[self.cells.cell] == k)
            self._rotated.append((members, slice(first, first + kept[k])))
            for a in range(empty[k]):
                bartlett.append((a, first + kept[k] + a, freedom[k] - kept[k] - a))
        self._bartlett = np.array(bartlett, int).reshape(-1, 3).T
        self._upper = np.ones((self._latents, starts[-1]))
        self._upper[:, self._bartlett[1]] = np.arange(self._latents)[:, None] > self._bartlett[0]
        # As (pattern, slot, node): which node's noise each further imputed value is.
        slots = np.arange(1, 1 + self._latents - self.factors)[:, None]
        self._slots = 1.0 * (((~free).cumsum(axis=1)[:, None] == slots) & ~free[:, None])
        self._set_rows = np.nonzero(np.repeat(self._slots, np.diff(starts), axis=0))
        return starts

    def load(self, values: Floats) -> None:
        """Take the means and the deviations from these rows."""
        means = self._averages @ values
        deviations = values - means[self.cells.cell]
        self._means = np.hstack([means, self.cells.design]).T
        self._within = np.zeros((self.known, self.known))
        for members, rows in self._rotated:
            scatter = deviations[members].T @ deviations[members]
            squares, axes = np.linalg.eigh(scatter)
            rotated = (axes * np.sqrt(squares.clip(0)))[:, ::-1]
            self.state.table[: self.width, rows] = rotated[:, : rows.stop - rows.start]
            self._within[: self.width, : self.width] += scatter
        self._weigh_means()

    def _weigh_means(self) -> None:
        # Annealing pretends that there are fewer rows, and leaves the cells' effects as they are.
        between = self.density.heat * self.cell_variance[self.cells.kind]
        self._weights = 1 / (1 / self.sizes + between)
        rows = self._means * np.sqrt(self._weights)
        self.state.table[: self.known, self._mean_rows] = rows
        self.state.gram[: self.known, : self.known] = self._within + rows @ rows.T

    def sweep(self, warmth: float = 1.0) -> None:
        """Make every move once. ``warmth`` is the share of warm-up that is done."""
        state, rng = self.state, self.rng
        if self.cells.gaps is not None:
            self._impute_levels(self.cells.gaps)
        self._impute_noise()
        update_nodes(self.density, state, rng.permutation(self.size), rng)
        # The rest have the factors integrated out, and so see each node's noise plus its factors.
        mixing = np.hstack([state.coefficients[:, self.known :], self._unit])
        scatter = mixing @ state.gram[self.known :, self.known :] @ mixing.T
        self._leftover = state.gram[self.size : self.known, self.known :] @ mixing.T
        self.fit = self._trade(scatter, _TRADES * (warmth > _HELD) * bool(self.factors))
        if warmth >= _CELLS_HELD and (self.cells.kind >= 0).any():
            self._update_cell_variances(mixing @ state.table[self.known :, self._mean_rows])
        self.finish(warmth > _HELD)

    def warm_up(self, sweeps: int) -> None:
        """Bring the likelihood in gradually, and learn which pairs to look at."""
        first, visits = min(1.0, (_FIRST_ROWS + self.width) / len(self.values)), self.density.visits
        known = 0 * visits
        for done in range(1, sweeps + 1):
            heat = first ** max(1 - done / sweeps / _ANNEALED, 0)
            self.density = self.density._replace(visits=visits + known, heat=heat)
            self._weigh_means()
            self.sweep(done / sweeps)
            joined = self.state.coefficients[:, : self.width] != 0
            joined[:, : self.size] |= joined[:, : self.size].T | (self.state.noise != 0)
            known = _MEMORY * known + _FRESH * joined

    def _equations(self) -> Floats:
        """Return what turns the known columns into each node's noise plus its factors."""
        return np.eye(self.size, self.known) - self.state.coefficients[:, : self.known]

    def _impute_noise(self) -> None:
        """Draw the factors, and the noise that each set node would have had, in every row."""
        state, rng, (starts, free, *_), factors = self.state, self.rng, self.density, self.factors
        if not self._latents:
            return
        loadings = state.coefficients[:, self.known :].T
        slopes = np.concatenate([-loadings * free[:, None], self._slots], axis=1)
        pulls = slopes @ state.precision
        # A slot that a pattern does not need gets a standard normal, which nothing uses.
        own = np.hstack([np.ones((len(free), factors)), 1 - self._slots.sum(axis=2)])
        covariance = np.linalg.inv(pulls @ slopes.mT + own[:, None] * np.eye(self._latents))
        gains, roots = -covariance @ pulls * free[:, None], np.linalg.cholesky(covariance)
        residuals = combine(self._equations(), state.table, 0, starts[-1])
        latents = rng.standard_normal(self._upper.shape) * self._upper
        latents[*self._bartlett[:2]] = np.sqrt(rng.chisquare(self._bartlett[2]))
        for gain, root, rows in zip(gains, roots, map(slice, starts, starts[1:]), strict=False):
            latents[:, rows] = gain @ residuals[:, rows] + root @ latents[:, rows]
        rows, slots, nodes = self._set_rows
        state.table[self.sources + nodes, rows] = latents[factors + slots, rows]
        state.table[self.known : self.sources] = latents[:factors]
        products = latents[:factors] @ state.table[: self.sources].T
        state.gram[self.known : self.sources, : self.sources] = products
        state.gram[: self.sources, self.known : self.sources] = products.T

    def _trade(self, scatter: Floats, tries: int) -> float:
        """Try to rescale a factor's loadings, and return the log density of the noise.

        Given the factors' scores, loadings and noise hold each other in place. These Metropolis
        steps do without the scores. One kind rescales a whole factor. The other rescales each
        loading, and changes Ω so that the variances and the linked pairs' covariances stay.
        """
        state, rng, rows = self.state, self.rng, self.density.heat * len(self.values)
        loadings, scatter = state.coefficients[:, self.known :], self.density.heat * scatter

        def log_density(loadings: Floats, noise: Floats) -> float:
            """Integrate out the variances of the loadings too."""
            cost = (1 + self.size) * np.log(FACTOR_SPREAD + (loadings**2).sum(axis=0)).sum() / 2
            return noise_density(noise, loadings @ loadings.T, scatter, rows) - float(cost)

        now = log_density(loadings, state.noise)
        for k in range(tries):
            new, steps = loadings.copy(), rng.standard_normal(self.size if k % 2 else 1)
            steps *= rows ** (-rng.random() / 2)
            new[:, int(rng.random() * self.factors)] *= np.exp(steps)
            noise = state.noise + k % 2 * (state.noise != 0) * (loadings @ loadings.T - new @ new.T)
            found = log_density(new, noise)
            if found - now + steps.sum() * self.size / len(steps) > -rng.standard_exponential():
                loadings[:], state.noise[:], now = new, noise, found
        return now

    def finish(self, factors: bool = True) -> None:
        """Draw the scales, those of the ``factors`` too, and compute the inverses afresh."""
        state, rng, size = self.state, self.rng, self.size
        links, pairs = (np.count_nonzero(state.noise) - size) / 2, size * (size - 1) / 2
        unlinked = LINK_SHAPE * max((size - 1) / EDGES_PER_NODE, 1)
        self.link_share = rng.beta(LINK_SHAPE + links, unlinked + pairs - links)
        self.density.link_odds[:] = logit(self.link_share)
        if self._lags:
            self._update_drivers()
        systems = [state.noise, self._unit - state.coefficients[:, :size].T]
        state.precision[:], state.effects[:] = np.linalg.inv(systems)
        if factors:
            squares = FACTOR_SPREAD + (state.coefficients[:, self.known :] ** 2).sum(axis=0)
            state.variance[:, self.known :] = squares / rng.chisquare(1 + size, self.factors)
        offsets = state.coefficients[:, self.groups]
        drawn = (GROUP_SPREAD + (offsets**2).sum()) / rng.chisquare(1 + offsets.size)
        own = drawn if offsets.any() else WEIGHT_VARIANCE  # at the start, none is drawn yet
        state.variance[:, self.groups] = own if self._fixed is None else max(self._fixed, 1e-12)

    def _update_drivers(self) -> None:
        """Draw which links are hidden drivers with a memory.

        Each end's past then tells of the driver, and so predicts the other end. Those weights are
        likely and small, and are no edges. While a link is a driver, it stays.
        """
        state, size, past = self.state, self.size, slice(self.size, self.size * (1 + self._lags))
        weights, odds = state.coefficients[:, past], self._log_odds[:, past]
        # The log prior of each weight beside a driver, over that without. A constraint holds both.
        squares = weights**2 * (1 / WEIGHT_VARIANCE - 1 / DRIVEN_VARIANCE)
        slabs = (np.log(WEIGHT_VARIANCE / DRIVEN_VARIANCE) + squares) / 2
        gains = np.logaddexp(0, np.where(weights, -odds, odds)) - np.log(2) + slabs * (weights != 0)
        gains = np.where(free := np.isfinite(odds), gains, 0).reshape(size, -1, size).sum(axis=1)
        drawn = np.triu(self.rng.logistic(logit(DRIVER_SHARE) + gains + gains.T) > 0, 1)
        drivers = (drawn | drawn.T) & (state.noise != 0)
        self.driven[:, past] = driven = np.tile(drivers, self._lags) & free
        self.density.link_odds[:] += np.where(drivers, np.inf, np.log1p(-DRIVER_SHARE))
        self.density.log_odds[:, past] = np.where(driven, 0, odds)
        state.variance[:, past] = np.where(driven, DRIVEN_VARIANCE, WEIGHT_VARIANCE)

    def hidden(self, covariance: Floats) -> Floats:
        """Return the inputs' `hidden_responses`, given the covariance of an untreated row.

        They are what a regression finds in the noise and the factors, and the drivers' weights.
        """
        state, terms, inputs = self.state, slice(self.size, self.known), self.width - self.size
        products = state.gram[terms, terms]
        inverse = np.linalg.inv(products + 1e-9 * np.diag(1 + products.diagonal()))[:inputs]
        driven = (state.coefficients * self.driven)[:, self.size : self.width].T
        gaps = (inverse @ self._leftover + driven) @ state.effects
        return hidden_responses(gaps, inverse.diagonal(), np.ones(inputs), covariance)

    def _update_cell_variances(self, means: Floats) -> None:
        """Draw the variances of the cells' effects, given their weighted mean residuals."""
        rng, kind = self.rng, self.cells.kind
        squares = (np.linalg.solve(self.covariance(), means) * means).sum(axis=0)
        spreads = 1 / (self.density.heat * self.sizes) + CELL_VARIANCES[:, None]
        fits = -(squares / self._weights / spreads + len(means) * np.log(spreads)) / 2
        for k in range(2 if self._fixed is None else 1):
            noisy = fits @ (kind == k) + CELL_PRIOR[k] + rng.gumbel(size=len(fits))
            self.cell_variance[k] = CELL_VARIANCES[noisy.argmax()]
        self._weigh_means()

    def covariance(self) -> Floats:
        """Return the covariance of the noise plus the factors."""
        loadings = self.state.coefficients[:, self.known :]
        return self.state.noise + loadings @ loadings.T

    def _impute_levels(self, gaps: Gaps) -> None:
        """Draw each cell's effect, and then the hidden levels of one node after another."""
        rng, values, cell, free = self.rng, self.values, self.cells.cell, self.density.free
        covariance, equations = self.covariance(), self._equations()
        both = free[:, None] & free[:, :, None]
        precisions = np.linalg.inv(np.where(both, covariance, np.eye(self.size))) * both
        residuals = values @ equations[:, : self.width].T
        residuals += (self.cells.design @ equations[:, self.width :].T)[cell]
        shares = 1 - (self._weights / self.sizes)[:, None]
        errors = rng.standard_normal(self.cells.free.shape) @ np.linalg.cholesky(covariance).T
        errors *= np.sqrt(shares.clip(0) / self.sizes[:, None])
        residuals -= (shares * (self._averages @ residuals) + errors)[cell]
        for node in np.flatnonzero(gaps.hidden.any(axis=0)).tolist():
            rows, slopes = np.flatnonzero(gaps.hidden[:, node]), equations[:, node]
            pulls, old = (precisions @ slopes)[self.pattern[cell[rows]]], values[rows, node]
            variance = 1 / (pulls @ slopes)
            mean = old - np.einsum("rn,rn->r", residuals[rows], pulls) * variance
            centre, scale = gaps.centre[node], gaps.scale[node]
            normal = centre + scale * old, centre + scale * mean, scale * np.sqrt(variance)
            new = gaps.readout.redraw(node, rows, gaps.readings[rows, node], *normal, rng)
            new = (new - centre) / scale
            values[rows, node] = new
            residuals[np.ix_(rows, slopes != 0)] += np.outer(new - old, slopes[slopes != 0])
        self.load(values)


def run_chain(
    cells: Cells,
    prior: Prior,
    group_variance: float | None,
    lags: int,
    tune: int,
    draws: int,
    thin: int,
    seed: np.random.SeedSequence,
) -> Traces:
    """Warm up for ``tune`` sweeps, and keep a draw after every ``thin`` more."""
    chain = Chain(cells, prior, group_variance, np.random.default_rng(seed), lags)
    chain.warm_up(tune)
    state, size, width, kept = chain.state, chain.size, chain.width, []
    present = [(cells.kind == 0).any(), (cells.kind == 1).any(), chain.groups.start < chain.known]
    covariance, matrices = np.zeros((size, size)), np.zeros((2, width, width))
    hidden = np.zeros((2, width - size, size))

    def graphs() -> Iterator[Floats]:
        for _ in range(draws):
            for _ in range(thin):
                chain.sweep()
            total, sigma = chain.covariance(), np.sqrt(state.noise.diagonal())
            covariance[:] += (own := state.effects.T @ total @ state.effects) / draws
            hidden[:] += chain.hidden(own) / draws if width > size else 0
            equations = (state.coefficients * ~chain.driven)[:, : chain.known]
            baseline = equations @ cells.reference @ state.effects
            scales = present * np.r_[chain.cell_variance[:2], state.variance[0, chain.known - 1]]
            hyper = scales[0], max(scales[1:]), chain.link_share
            fit = chain.fit - len(cells.values) * np.linalg.slogdet(state.effects)[1]
            kept.append((baseline, sigma, 1 - sigma**2 / total.diagonal(), hyper, fit))
            matrices[0, :, :size] = equations[:, :width].T
            matrices[1, :size, :size] = state.noise / np.outer(sigma, sigma) * (1 - np.eye(size))
            yield matrices

    flat, rest = flatten(graphs()), map(np.array, zip(*kept, strict=True))
    return Traces(flat[:, : width**2], flat[:, width**2 :], covariance[None], hidden[None], *rest)
