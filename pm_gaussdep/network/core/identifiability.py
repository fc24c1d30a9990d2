"""What a design can identify, from the rank of its information at generic parameters."""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.fisher import PackedDesigns
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.information import ALIASED
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.slepian_bangs import DenseDesigns, information_matrix

#: An eigenvalue below this share of an information's largest entry is rounding error.
_NULL = 1e-11


def generic_case(
    graph: Graph, designs: Sequence[Sequence[Condition]], noisy: bool = False
) -> tuple[Parameters, Floats | None, list[list[Condition]]]:
    """Return parameters, noise and the designs on their scale, singular only if all would be.

    Moving and stretching one node's levels keeps every linear dependence among the levels. An
    input that some condition leaves at 0 is only stretched.
    """
    rng, size, columns = np.random.default_rng(0), len(graph.nodes), len(graph.columns)
    inner = graph.parents < size
    # The weights from nodes into any node sum to less than 1, so there is always an equilibrium.
    parents = np.where(inner, np.bincount(graph.children, inner, size)[graph.children], 1)
    weights = rng.uniform(0.5, 1.0, len(graph.edges)) / parents
    if not graph.is_plain:
        weights *= rng.choice([-1, 1], len(weights)) * np.where(
            inner, 1, rng.uniform(0.5, 1.5, len(weights))
        )
    low, high, unnamed = np.full(columns, np.inf), np.full(columns, -np.inf), np.zeros(columns)
    for targets, values, _ in (condition for design in designs for condition in design):
        low[targets] = np.minimum(low[targets], values.min(axis=0))
        high[targets] = np.maximum(high[targets], values.max(axis=0))
        unnamed[size:] += 1
        unnamed[targets] -= 1
    span = np.where(unnamed > 0, np.maximum(abs(low), abs(high)), high - low)
    low, span = np.where(unnamed > 0, 0.0, low), np.where(span > 0, span, 1.0)
    scaled = [
        [c._replace(values=(low[c.targets] - c.values) / span[c.targets]) for c in design]
        for design in designs
    ]
    sigma, intercepts, noise = rng.uniform(0.5, 1.5, (3, size))
    draws = Parameters(intercepts, weights, sigma).as_rows()
    return draws, noise[None] / 3 if noisy else None, scaled


def not_identified(
    graph: Graph,
    conditions: Sequence[Condition],
    noisy: bool = False,
    seen: Flags | None = None,
    intercepts: str = "shared",
) -> Flags:
    """Mark the weights and sigmas that a design cannot identify, whatever their values."""
    draws, noise, designs = generic_case(graph, [conditions], noisy)
    if graph.is_plain and not noisy and seen is None:
        return np.isinf(PackedDesigns.build(graph, designs, intercepts).variances(draws)[0])
    return np.isinf(DenseDesigns.build(graph, designs, intercepts, seen).variances(draws, noise)[0])


def never_identified(graph: Graph) -> Flags:
    """Mark the weights and sigmas that no design can identify.

    Setting enough nodes shows every weight from a node or an input, and the covariance that the
    sigmas and hidden causes give together. So what remains is open in the factor model alone.
    """
    lost = np.zeros(len(graph.edges) + len(graph.nodes), dtype=bool)
    if graph.hidden:
        own = np.flatnonzero(graph.parents >= len(graph.columns))
        children = np.unique(graph.children[own])
        nodes, edges = tuple(graph.nodes[j] for j in children), tuple(graph.edges[e] for e in own)
        factors = Graph(nodes, edges, np.arange(len(nodes)), hidden=graph.hidden)
        watch = Condition(np.empty(0, dtype=np.int64), np.empty((1, 0)), 2)
        lost[np.append(own, len(graph.edges) + children)] = not_identified(factors, [watch])
    return lost


def complete_design(
    graph: Graph,
    conditions: Sequence[Condition],
    options: Sequence[Condition],
    wanted: Flags,
    noisy: bool,
    intercepts: str,
) -> tuple[list[int], Flags]:
    """Choose options that identify what they can of the ``wanted`` weights and sigmas.

    Return their positions, of which none can be spared, and the wanted ones that stay open.
    """
    draws, noise, (base, options) = generic_case(graph, [conditions, options], noisy)

    def information(design: Sequence[Condition]) -> Floats:
        own = None if noise is None else noise[0]
        matrix = information_matrix(graph, draws.take(0), own, design, intercepts=intercepts)
        return matrix / (matrix.max() or 1.0)

    basis = _null_space(information(base))
    gains = [basis.T @ information([option]) @ basis for option in options]

    def still_open(chosen: Sequence[int]) -> tuple[Flags, int]:
        null = basis @ _null_space(sum((gains[at] for at in chosen), 0 * gains[0]))
        moves = np.linalg.norm(null[len(graph.nodes) :], axis=1) > 10 * ALIASED
        return moves & wanted, null.shape[1]

    alone = [still_open([at]) for at in range(len(options))]
    ranked = sorted(range(len(options)), key=lambda at: (alone[at][0].sum(), alone[at][1]))
    hopeless, chosen, (lost, nullity) = still_open(ranked)[0], list[int](), still_open([])
    for at in ranked:
        if (lost == hopeless).all():
            break
        if (trial := still_open([*chosen, at]))[1] < nullity:
            chosen, (lost, nullity) = [*chosen, at], trial
    for at in chosen[::-1]:
        if (still_open(fewer := [other for other in chosen if other != at])[0] == lost).all():
            chosen = fewer
    return sorted(chosen), lost


def _null_space(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values < _NULL]
