"""What a design can identify, from the rank of its information at generic parameters."""

from collections.abc import Callable, Sequence
from itertools import combinations, compress
from math import comb
from typing import Any

import numpy as np
from scipy.optimize import milp

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.fisher import ALIASED, PackedDesigns
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.slepian_bangs import DenseDesigns, information_matrix, needs_dense

#: An eigenvalue below this share of an information's largest entry is rounding error.
_NULL = 1e-11


def generic_case(
    graph: Graph, designs: Sequence[Sequence[Condition]], noisy: bool = False
) -> tuple[Models, list[list[Condition]]]:
    """Return one model and the designs on their scale, singular only if all would be.

    Moving and stretching one node's levels keeps every linear dependence among the levels. An
    input that some condition leaves at 0 is only stretched.
    """
    rng, size, columns = np.random.default_rng(0), len(graph.nodes), len(graph.columns)
    inner = (graph.parents < size) | np.isin(
        graph.parents, range(columns - len(graph.past), columns)
    )
    # The weights from nodes into any node sum to less than 1, so there is always an equilibrium.
    parents = np.where(inner, np.bincount(graph.children, inner, size)[graph.children], 1)
    copies = [len(graph.slots) if varies else 1 for varies in graph.varying]
    weights = rng.uniform(0.5, 1.0, shape := (copies[0], len(graph.edges))) / parents
    if not graph.is_plain:
        weights *= rng.choice([-1, 1], shape) * np.where(inner, 1, rng.uniform(0.5, 1.5, shape))
    low, high, unnamed = np.full(columns, np.inf), np.full(columns, -np.inf), np.zeros(columns)
    for targets, values, *_ in (condition for design in designs for condition in design):
        low[targets] = np.minimum(low[targets], values.min(axis=0))
        high[targets] = np.maximum(high[targets], values.max(axis=0))
        unnamed[size:] += 1
        unnamed[targets] -= 1
    span = np.where(unnamed > 0, np.maximum(abs(low), abs(high)), high - low)
    low, span = np.where(unnamed > 0, 0.0, low), np.where(span > 0, span, 1.0)

    def scaled(c: Condition) -> Condition:  # counts blur a level, as any noise does, but hide none
        return c._replace(values=(low[c.targets] - c.values) / span[c.targets], depth=())

    sigma, intercepts, noise = rng.uniform(0.5, 1.5, (3, len(graph.slots), size))
    noisy = noisy or any(condition.depth for design in designs for condition in design)
    # Each node's correlations sum to less than 1, so they are those of a covariance.
    most = np.bincount(graph.link_table.ravel()).max(initial=1)
    correlations = rng.uniform(0.3, 0.7, (copies[2], len(graph.links))) / most
    parts = intercepts, weights, sigma[: copies[1]], correlations, noise / 3 * noisy
    return Models(*(p.reshape(1, -1) for p in parts)), [list(map(scaled, own)) for own in designs]


def not_identified(
    graph: Graph,
    conditions: Sequence[Condition],
    noisy: bool = False,
    intercepts: str = "shared",
) -> Flags:
    """Mark the `Graph.parameter_labels` that a design cannot identify, whatever their values."""
    model, designs = generic_case(graph, [conditions], noisy)
    if not needs_dense(graph, noisy, [conditions]):
        return np.isinf(PackedDesigns.build(graph, designs, intercepts).variances(model)[0])
    return np.isinf(DenseDesigns.build(graph, designs, intercepts).variances(model)[0])


def never_identified(graph: Graph) -> Flags:
    """Mark the `Graph.parameter_labels` that no design can identify.

    Setting enough nodes shows every weight from a node or an input, and the covariance that the
    sigmas, links and hidden causes give together. So what remains is open in the factor model.
    """
    lost = np.zeros(graph.slots.shape[1], dtype=bool)
    if graph.hidden:
        own = np.flatnonzero(graph.parents >= len(graph.columns))
        inside = np.flatnonzero(np.isin(graph.link_table, graph.children[own]).any(axis=0))
        children = np.union1d(graph.children[own], graph.link_table[:, inside])
        nodes, edges = tuple(graph.nodes[j] for j in children), tuple(graph.edges[e] for e in own)
        links = tuple(graph.links[at] for at in inside)
        factors = Graph(nodes, edges, np.arange(len(nodes)), hidden=graph.hidden, links=links)
        watch = Condition(np.empty(0, dtype=np.int64), np.empty((1, 0)), 2)
        after = len(graph.edges) + np.append(children, len(graph.nodes) + inside)
        lost[np.append(own, after)] = not_identified(factors, [watch])
    return graph.spread(lost)


def complete_design(
    graph: Graph,
    conditions: Sequence[Condition],
    options: Sequence[Condition],
    wanted: Flags,
    noisy: bool,
    intercepts: str,
    fewest: bool = False,
) -> tuple[list[int], Flags]:
    """Choose options that identify what they can of the ``wanted`` weights and sigmas.

    Return their positions, of which none can be spared, and the wanted ones that stay open. With
    ``fewest``, go on from that greedy choice to a smallest one.
    """
    model, (base, options) = generic_case(graph, [conditions, options], noisy)

    def information(design: Sequence[Condition]) -> Floats:
        matrix = information_matrix(graph, model, design, intercepts)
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
    if fewest:
        chosen = _hitting_set(lambda own: (still_open(own)[0] == lost).all(), len(options), chosen)
    return sorted(chosen), lost


def _hitting_set(suffices: Callable[[list[int]], Any], count: int, known: list[int]) -> list[int]:
    """Return a smallest set of ``count`` options that suffices, given one that is ``known`` to.

    A set that fails is grown for as long as it fails, and any answer needs an option outside it.
    The smallest set that meets all such demands is tried next (Moreno-Centeno and Karp, 2013).
    """
    demands, chosen = list[Flags](), list[int]()
    while len(chosen) < len(known):
        if suffices(chosen):
            return chosen
        Limit.SEARCHES.check(
            len(demands) + 1,
            f"The fewest is from {len(chosen)} to {len(known)}. Name some parameters= at a time.",
        )
        for at in range(count):
            if at not in chosen and not suffices([*chosen, at]):
                chosen.append(at)
        demands.append(~np.isin(range(count), chosen))
        found = milp(np.ones(count), integrality=1, constraints=(np.array(demands), 1, np.inf))
        chosen = np.flatnonzero(found.x > 0.5).tolist()
    return known


def identifying_knockouts(
    graph: Graph, conditions: Sequence[Condition], wanted: Flags, most: int
) -> tuple[list[tuple[int, ...]], Flags]:
    """Return the fewest sets of up to ``most`` nodes to knock out, and what stays open even so.

    Untreated rows and any doses of the inputs are taken as given, with the ``conditions``.
    """
    size, units = len(graph.nodes), _dose_units(graph, conditions)
    doses = [(k,) for k in range(size, len(graph.columns) - len(graph.past))]
    base = [*conditions, *(_option(own, units) for own in [(), *doses])]
    if not (wanted := wanted & not_identified(graph, base)).any():
        return [], wanted
    work = sum(comb(size, k + 1) for k in range(most)) * (2 * size + len(graph.edges)) ** 3
    Limit.KNOCKOUT_WORK.check(work, "Model a part of the network, or lower max_targets.")
    targets = [own for k in range(most) for own in combinations(range(size), k + 1)]
    options = [_option(own, units) for own in targets]
    chosen, lost = complete_design(graph, base, options, wanted, False, "shared", fewest=True)
    return [targets[at] for at in chosen], lost


def _null_space(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values < _NULL]


_MOST_NAMED = 20


def explain_open(
    graph: Graph,
    conditions: Sequence[Condition],
    lost: Flags,
    noisy: bool = False,
    intercepts: str = "shared",
) -> str:
    """Return "cannot identify", the ``lost`` weights and sigmas, and `what_would_identify`."""
    advice = what_would_identify(graph, conditions, lost, noisy, intercepts)
    return f"cannot identify {_names(graph, lost)}. {advice}"


def what_would_identify(
    graph: Graph, conditions: Sequence[Condition], lost: Flags, noisy: bool, intercepts: str
) -> str:
    """Say which further conditions would identify the ``lost`` parameters, or that none would."""
    if graph.groups:
        return "Each group needs rows that would identify its own parameters."
    if graph.is_plain and not noisy:
        return (
            "Each node must be free in at least two rows, and its parents must vary there, as "
            "they do in rows with no intervention."
        )
    never, sentences = lost & never_identified(graph), []
    if (rest := lost & ~never).any():
        subject = _names(graph, rest) if never.any() else "them"
        sentences.append(_search(graph, conditions, rest, subject, noisy, intercepts))
    if never.any():
        sentences.append(
            f"No knock-out would identify {_names(graph, never) if rest.any() else 'them'}: the "
            "data show only the covariance that hidden causes and sigmas give together. The other "
            "parameters do not suffer from that."
        )
    return " ".join(sentences)


def _search(
    graph: Graph,
    conditions: Sequence[Condition],
    lost: Flags,
    subject: str,
    noisy: bool,
    intercepts: str,
) -> str:
    size, work = len(graph.nodes), (2 * len(graph.nodes) + len(graph.edges)) ** 3
    nodes = np.unique(graph.parameter_children[lost])
    near = np.union1d(nodes, graph.parents[np.isin(graph.children, nodes)])
    doses = [(k,) for k in range(size, len(graph.columns) - len(graph.past))]
    singles = [(), *((j,) for j in range(size)), *doses]
    pairs = [*singles, *combinations(near[near < size].tolist(), 2)]
    chosen, left, tried = list[tuple[int, ...]](), lost, False
    units = _dose_units(graph, conditions)
    for targets in (singles, pairs):
        if left.any() and len(targets) * work <= Limit.KNOCKOUT_WORK.size:
            options = [_option(own, units) for own in targets]
            at, left = complete_design(graph, conditions, options, lost, noisy, intercepts)
            chosen, tried = [targets[k] for k in at], True
    several = "Setting their parents, one at a time and together, to several levels would identify"
    if not tried or (left == lost).all():
        return f"{several} {subject}."
    if not chosen:
        return f"More rows of the same conditions would identify {subject}."
    found = _names(graph, lost & ~left) if left.any() else subject
    rest = f" {several} {_names(graph, left)}." * bool(left.any())
    return f"Adding {_describe(graph, chosen)} would identify {found}.{rest}"


def _dose_units(graph: Graph, conditions: Sequence[Condition]) -> Floats:
    """Return 0 for each node, and for each input its largest dose so far, or else 1."""
    largest = np.zeros(len(graph.columns))
    for targets, values, *_ in conditions:
        largest[targets] = np.maximum(largest[targets], np.abs(values).max(axis=0))
    return np.where(largest > 0, largest, 1.0) * (np.arange(len(largest)) >= len(graph.nodes))


def _option(targets: tuple[int, ...], units: Floats) -> Condition:
    """Return a knock-out of these nodes, or several doses of an input."""
    values = np.outer([1.0, 2.0, 3.0], units[list(targets)])
    return Condition(np.array(targets, dtype=np.int64), values, len(values))


def _describe(graph: Graph, chosen: Sequence[tuple[int, ...]]) -> str:
    single = [own[0] for own in chosen if len(own) == 1]
    nodes = [graph.nodes[j] for j in single if j < len(graph.nodes)]
    inputs = [graph.columns[j] for j in single if j >= len(graph.nodes)]
    parts = ["rows with no intervention"] * (() in chosen)
    if nodes:
        each = "each of " * (len(nodes) > 1)
        parts.append(f"a knock-out of {each}{join_labels(nodes, _MOST_NAMED)}")
    parts += [
        f"a double knock-out of {graph.nodes[own[0]]!r} with {graph.nodes[own[1]]!r}"
        for own in chosen
        if len(own) == 2
    ]
    if inputs:
        parts.append(f"several doses of {join_labels(inputs, _MOST_NAMED)}")
    return " and ".join(parts)


def warn_of_special_values(graph: Graph, lost: Flags) -> None:
    """Name what is open only at the values of some models; ``lost`` has a row for each."""
    if lost.any():
        warn(
            f"The design cannot identify {_names(graph, lost.any(axis=0))} at the values of "
            f"{lost.any(axis=1).sum():,} of the {len(lost):,} models, though it could at others. "
            "A weight of 0 is the usual cause.",
            IdentifiabilityWarning,
        )


def _names(graph: Graph, marked: Flags) -> str:
    return join_labels(compress(graph.parameter_labels, marked), _MOST_NAMED)


def design_precision(
    graph: Graph,
    draws: Models,
    noisy: bool,
    conditions: Sequence[Condition],
    intercepts: str,
    *,
    matrices: bool,
) -> Array:
    """Return each draw's Fisher information or standard errors, and warn of what stays open."""
    if (lost := not_identified(graph, conditions, noisy, intercepts=intercepts)).any():
        reasons = explain_open(graph, conditions, lost, noisy, intercepts)
        warn(f"The design is singular: it {reasons}", IdentifiabilityWarning)
    if not needs_dense(graph, noisy, [conditions]):
        plain = PackedDesigns.build(graph, [conditions], intercepts)
        return plain.matrices(draws) if matrices else plain.variances(draws) ** 0.5
    packed = DenseDesigns.build(graph, [conditions], intercepts)
    if matrices:
        return packed.matrices(draws)
    variances = packed.variances(draws) + np.where(lost, np.inf, 0.0)
    if not is_tensor(variances):
        warn_of_special_values(graph, np.isinf(variances) & ~lost)
    return variances**0.5
