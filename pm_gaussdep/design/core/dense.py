"""The criteria for networks with loops, inputs, hidden causes or measurement noise."""

import numpy as np

from pm_gaussdep._shared.types import Array, Floats
from pm_gaussdep.network.core.dense import (
    DenseArrays,
    Models,
    Sums,
    add_design,
    new_sums,
    standardise,
    sweep,
)
from pm_gaussdep.network.core.information import ALIASED, kernel

CRITERIA = ("D", "A", "E", "target")
D, A, E, TARGET = range(len(CRITERIA))


@kernel
def dense_scores(arrays: tuple[Array, ...]) -> Floats:
    """Return the score of the base design plus each candidate, or NaN with no equilibrium."""
    models, wanted, criterion = Models(*arrays[:4]), arrays[4], arrays[5][0]
    designs = DenseArrays(*arrays[6:])
    result = np.full((len(models.sigma), len(designs.entries) - 2), np.nan)
    for draw in range(len(result)):
        base, marks = new_sums(designs), np.zeros(len(designs.source))
        for a in range(wanted.shape[1]):
            marks[designs.sizes[0] + a] = wanted[draw if len(wanted) > 1 else 0, a]
        if not add_design(base, np.int64(0), models, draw, designs):
            continue
        for design in range(1, len(designs.entries) - 1):
            sums = Sums(base[0].copy(), base[1].copy(), base[2].copy(), base[3].copy())
            if add_design(sums, design, models, draw, designs):
                matrix, units = standardise(sums, designs.child)
                result[draw, design - 1] = (
                    _precision(matrix, units, marks)
                    if criterion == TARGET
                    else _mean_eigenvalue(matrix, units, marks, criterion)
                )
    return result


@kernel
def _mean_eigenvalue(matrix: Floats, units: Floats, marks: Floats, criterion: int) -> float:
    """Return the criterion for the marked parameters, the others being a nuisance."""
    count, chosen = len(marks), 0
    pivots, among, places = np.zeros(count), np.zeros(count, np.bool_), np.zeros(count, np.int64)
    for wanted in (False, True):
        for a in range(count):
            among[a] = (marks[a] != 0) == wanted
        sweep(matrix, among, pivots, wanted and criterion != D)
    total = 0.0
    for a in range(count):
        if among[a]:
            if not pivots[a]:
                return 0.0
            square = units[a] ** 2
            total += np.log(pivots[a] / square) if criterion == D else -matrix[a, a] * square
            places[chosen], chosen = a, chosen + 1
    if criterion != E:
        return np.exp(total / chosen) if criterion == D else chosen / total
    cov = np.empty((chosen, chosen))
    for i in range(chosen):
        for k in range(chosen):
            cov[i, k] = -matrix[places[i], places[k]] * units[places[i]] * units[places[k]]
    return 1.0 / np.linalg.eigvalsh(cov)[-1]


@kernel
def _precision(matrix: Floats, units: Floats, gradient: Floats) -> float:
    """Return one over the variance of a target with this gradient, or 0 if it is not estimable."""
    count, variance, largest = len(gradient), 0.0, 0.0
    pivots = np.zeros(count)
    sweep(matrix, np.ones(count, np.bool_), pivots, np.bool_(True))
    for a in range(count):
        largest = max(largest, abs(gradient[a]) * units[a])
    for a in range(count):
        own, product = gradient[a] * units[a], 0.0
        for b in range(count):
            if pivots[b]:
                product += matrix[a, b] * gradient[b] * units[b]
        if pivots[a]:
            variance -= own * product
        elif abs(own - product) > ALIASED * largest or (gradient[a] and not units[a]):
            return 0.0
    return 1.0 / variance
