"""The natural size of each θ, and θ as partial correlations."""

from collections.abc import Mapping, Sequence

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Factor, Table, multiply

#: A function's spread is measured on at least this many rows, and copies of each observed value.
_ROWS, _COPIES = 2**17, 8
_CHUNK = 2**20

#: For each measurement with gaps, the slot of its value, which is 0 at a gap, and of their flag.
type Gaps = Mapping[int, int]


def term_scales(table: Table, gaps: Gaps) -> Floats:
    """Return 1 over the standard deviation of what is not additive in each term, at θ = 0."""
    variance = [
        _function_variance(table, k) if term.function else _product_variance(table, k, gaps)
        for k, term in enumerate(table.terms)
    ]
    return np.array([value**-0.5 if value > 0 else 1.0 for value in variance])


def _product_variance(table: Table, k: int, gaps: Gaps) -> float:
    """Sum the variances of the interactions of two or more factors."""
    constant, single, joint = 1.0, 0.0, 0.0
    for factors in table.parts(table.terms[k]).values():
        square, variance = _moments(table.values, factors, gaps)
        joint = joint * (square + variance) + single * variance
        constant, single = constant * square, single * square + constant * variance
    return joint


def _moments(values: Floats, factors: Sequence[Factor], gaps: Gaps) -> tuple[float, float]:
    """Return the squared mean and the variance that one variable's factors count as having.

    A level counts as a fair coin, or a rare one would make a huge log odds ratio seem moderate.
    So does a gap in a measurement, but its θ must also make up for the 0 that stands there.
    """
    if all(level is not None for _, level in factors):
        return 0.25, 0.25
    for slot, flag in gaps.items():
        if list(factors) == [(flag, None)]:
            square, variance = _moments(values, [(slot, None)], gaps)
            return (variance / (4 * variance + square),) * 2
    flags = [gaps[slot] for slot, _ in factors if slot in gaps]
    feature = multiply(values, factors)[~values[:, flags].any(axis=1)]
    return feature.mean() ** 2, feature.var()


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


def partial_correlations(table: Table, thetas: Floats, scales: Floats, gaps: Gaps) -> Floats:
    """Return each θ as the partial correlation of Gaussian columns with the table's variances.

    Products of two variables fill a precision matrix, whose diagonal those variances then fix.
    Any other term counts as a pair of columns on its own, with θ in units of its scale. A
    measurement counts as having its mean at its gaps.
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
    features, basis = [multiply(table.values, factors) for factors in nodes], np.eye(len(nodes))
    for slot, flag in gaps.items():
        value, gap = nodes.get(((slot, None),)), nodes.get(((flag, None),))
        if value is not None and gap is not None:
            mean = features[value][features[gap] == 0].mean()
            features[value], basis[value, gap] = features[value] + mean * features[gap], -mean
    basis *= [feature.std() for feature in features]
    size = max(_CHUNK // len(nodes) ** 2, 1)
    for start in range(0, len(thetas), size):
        own = thetas[start : start + size, pairs]
        coupling = np.zeros((len(own), len(nodes), len(nodes)))
        coupling[:, first, second] = coupling[:, second, first] = own
        coupling = basis.T @ coupling @ basis
        standard, root = coupling[:, first, second], np.sqrt(_unit_diagonal(coupling))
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
