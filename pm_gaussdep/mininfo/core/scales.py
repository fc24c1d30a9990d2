"""The natural size of each θ, and θ as partial correlations."""

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Factor, Table, multiply

#: A function's spread is measured on at least this many rows, and copies of each observed value.
_ROWS, _COPIES = 2**17, 8
_CHUNK = 2**20


def term_scales(table: Table) -> Floats:
    """Return 1 over the standard deviation of what is not additive in each term, at θ = 0."""
    variance = [
        _function_variance(table, k) if term.function else _product_variance(table, k)
        for k, term in enumerate(table.terms)
    ]
    return np.array([value**-0.5 if value > 0 else 1.0 for value in variance])


def _product_variance(table: Table, k: int) -> float:
    """Sum the variances of the interactions of two or more factors.

    A level counts as a fair coin, or a rare one would make a huge log odds ratio seem moderate.
    """
    constant, single, joint = 1.0, 0.0, 0.0
    for factors in table.parts(table.terms[k]).values():
        feature = multiply(table.values, factors)
        is_level = all(level is not None for _, level in factors)
        square, variance = (0.25, 0.25) if is_level else (feature.mean() ** 2, feature.var())
        joint = joint * (square + variance) + single * variance
        constant, single = constant * square, single * square + constant * variance
    return joint


def _function_variance(table: Table, k: int) -> float:
    """Shuffle many copies of the table, and remove each variable's effect by backfitting."""
    rng, copies = np.random.default_rng(0), max(_ROWS // table.n_rows, _COPIES)
    rows = np.zeros((table.n_variables, copies * table.n_rows), dtype=np.int32)
    codes, used = table.distinct[1], np.flatnonzero(table.involves[k])
    for j in used:  # sorted first, so that the order of the rows does not matter
        rows[j] = rng.permutation(np.repeat(np.argsort(codes[j]), copies))
    residual, groups = table.evaluate(rows, [k])[0], [codes[j][rows[j]] for j in used]
    for group in groups * 8:
        residual -= (np.bincount(group, residual) / np.bincount(group))[group]
    fitted = sum(group.max() for group in groups)
    return residual @ residual / max(len(residual) - fitted, len(residual) / 2)


def partial_correlations(table: Table, thetas: Floats, scales: Floats) -> Floats:
    """Return each θ as the partial correlation of Gaussian columns with the table's variances.

    Products of two variables fill a precision matrix, whose diagonal those variances then fix.
    Any other term counts as a pair of columns on its own, with θ in units of its scale.
    """
    common = thetas / scales
    result = 2 * common / (1 + np.sqrt(1 + 4 * common**2))
    nodes: dict[tuple[Factor, ...], int] = {}
    edges = {
        k: [nodes.setdefault(factors, len(nodes)) for factors in parts.values()]
        for k, term in enumerate(table.terms)
        if len(parts := table.parts(term)) == 2
    }
    if not edges:
        return result
    pairs, (first, second) = list(edges), np.transpose(list(edges.values()))
    spread = np.array([multiply(table.values, factors).std() for factors in nodes])
    size = max(_CHUNK // len(nodes) ** 2, 1)
    for start in range(0, len(thetas), size):
        standard = thetas[start : start + size, pairs] * spread[first] * spread[second]
        coupling = np.zeros((len(standard), len(nodes), len(nodes)))
        coupling[:, first, second] = coupling[:, second, first] = standard
        root = np.sqrt(_unit_diagonal(coupling))
        result[start : start + size, pairs] = standard / root[:, first] / root[:, second]
    return result


def _unit_diagonal(coupling: Floats) -> Floats:
    """Return each d for which diag(d) - coupling is the inverse of a correlation matrix.

    It minimises Σ d - log det, which is self-concordant, so damped Newton steps always converge.
    """
    diagonal, identity = 1 + np.abs(coupling).sum(axis=-1), np.eye(coupling.shape[-1])
    for _ in range(10_000):
        cov = np.linalg.inv(diagonal[..., None] * identity - coupling)
        gap = np.diagonal(cov, axis1=1, axis2=2) - 1
        step = np.linalg.solve(cov**2, gap[..., None])[..., 0]
        decrement = np.sqrt(np.abs((step * gap).sum(axis=1, keepdims=True)))
        diagonal += step / (1 + decrement)
        if decrement.max() < 1e-6:
            break
    return diagonal
