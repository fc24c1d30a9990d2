"""The tabulated normaliser as a function of θ: a surface near the data, and stored draws beyond."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Array, Floats, Ints
from pm_gaussdep.mininfo.core.newton import Expansion
from pm_gaussdep.mininfo.core.reweighting import WeightedDraws, reweight_draws
from pm_gaussdep.mininfo.core.surface import Surface, evaluate_surface
from pm_gaussdep.mininfo.core.swaps import FAST_MATH

#: Where stored draws are worth fewer independent ones than this, they are not trusted.
MIN_EFFECTIVE_DRAWS = 15


class Potential(NamedTuple):
    """Ψ at one θ, and its gradient, which is the mean of the sums."""

    value: float
    mean: Floats


@dataclass(frozen=True)
class Tabulation:
    """Ψ for one table, relative to its observed sums and to Ψ(0).

    A surface of radius 0 is not used. Beyond ``low`` and ``high`` nothing is trusted: all weight
    may rest on many copies of the most extreme table that was seen, and the effective number of
    draws would not show it.
    """

    draws: WeightedDraws
    surface: Surface
    information: Floats
    low: Floats
    high: Floats

    @property
    def centre(self) -> Floats:
        """A point where the likelihood is high."""
        return self.surface.centre

    @property
    def exact(self) -> bool:
        """Whether every arrangement was enumerated."""
        return bool(np.isinf(self.high).all())

    @property
    def rough(self) -> bool:
        """Whether no θ but 0 is trusted."""
        return bool((self.low == self.high).all())

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """The arguments of `evaluate_potential` after θ, read-only as a graph's constants are."""
        centre, root, powers, coefficients, *numbers = self.surface
        draws = self.draws.sums, self.draws.log_weights, self.draws.redundancy
        parts = (centre, root, powers, coefficients, numbers, *draws)
        arrays = tuple(np.array(part, order="C") for part in parts)
        for array in arrays:
            array.flags.writeable = False
        return arrays

    def reweight(self, theta: Floats) -> Potential:
        """Return Ψ and its gradient at θ."""
        values, means = evaluate_potential(np.array(theta, dtype=float, ndmin=2), *self.arrays)
        return Potential(values[0], means[0])

    def expand(self, theta: Floats) -> Expansion:
        """Return the log-likelihood -Ψ at θ, its gradient, and roughly the information."""
        if not self.surface.radius:
            return self.draws.expand(theta)
        value, mean = self.reweight(theta)
        return -value, -mean, self.information

    def on_surface(self, theta: Floats) -> bool:
        """Return whether θ lies where the polynomial alone gives Ψ."""
        return bool(np.linalg.norm(self.surface.root @ (theta - self.centre)) < self.surface.radius)

    def trusts(self, theta: Floats) -> bool:
        """Return whether Ψ can be relied on at θ."""
        if not ((self.low <= theta) & (theta <= self.high)).all():
            return False
        if self.on_surface(theta) or not theta.any():
            return True
        return self.draws.reweight(theta).effective_draws >= MIN_EFFECTIVE_DRAWS

    def levelled(self) -> "Tabulation":
        """Return the same function shifted to be 0 at 0, as Ψ is."""
        shift = self.reweight(np.full(len(self.centre), np.finfo(float).tiny)).value
        draws = replace(self.draws, log_weights=self.draws.log_weights - shift)
        surface = self.surface._replace(level=self.surface.level - shift)
        return replace(self, draws=draws, surface=surface)


@compiled(nogil=True, fastmath=FAST_MATH, error_model="numpy")
def evaluate_potential(
    thetas: Floats,
    centre: Floats,
    root: Floats,
    powers: Ints,
    coefficients: Floats,
    numbers: Floats,
    sums: Floats,
    log_weights: Floats,
    redundancy: Floats,
) -> tuple[Floats, Floats]:
    """Return Ψ and its gradient at each row of ``thetas``.

    Off the surface, both its tangent and the stored draws err low, so the higher is taken. The
    draws fade in over one standard error, which keeps Ψ continuous.
    """
    (count, n_terms), radius, level = thetas.shape, numbers[0], numbers[1]
    values, means = np.empty(count), np.empty((count, n_terms))
    z, slope, drawn = np.empty(n_terms), np.empty(n_terms), np.empty(n_terms)
    for row in range(count):
        square = size = 0.0
        for j in range(n_terms):
            z[j] = 0.0
            for k in range(n_terms):
                z[j] += root[j, k] * (thetas[row, k] - centre[k])
            square, size = square + z[j] ** 2, size + abs(thetas[row, j])
        distance, share, pull = math.sqrt(square), 0.0, 0.0
        value = level + evaluate_surface(z, distance, powers, coefficients, radius, slope)
        if distance >= radius:
            other = reweight_draws(sums, log_weights, redundancy, thetas[row], drawn)[0]
            beyond = min(distance - radius, 1.0)
            if radius == 0:
                value, share = other, 1.0
            elif other > value:
                share = beyond**2 * (3 - 2 * beyond)
                pull = 6 * beyond * (1 - beyond) * (other - value) / distance
                value += share * (other - value)
        values[row] = value if size != 0 else 0.0
        for k in range(n_terms):
            means[row, k] = share * drawn[k] if share else 0.0
        for j in range(n_terms if radius else 0):
            for k in range(n_terms):
                means[row, k] += ((1 - share) * slope[j] + pull * z[j]) * root[j, k]
    return values, means
