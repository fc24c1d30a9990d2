"""What a design can identify, from the rank of its information at generic parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations, compress
from math import comb

import numpy as np
from scipy.optimize import milp

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import IdentifiabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.fisher import ALIASED, Designs
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models

#: An eigenvalue below this share of an information's largest entry is rounding error.
_NULL = 1e-11
_MOST_NAMED = 20


def generic_case(
    graph: Graph, designs: Sequence[Sequence[Condition]], wanted: Flags | None = None
) -> tuple[Models, Designs]:
    """Return one model and the designs on their scale, singular only if all would be.

    Moving and stretching one node's levels keeps every linear dependence among the levels. An
    input that some condition leaves at 0 is only stretched.
    """
    rng, size, columns = np.random.default_rng(0), len(graph.nodes), len(graph.columns)
    inner = (graph.parents < columns) & ~np.isin(graph.parents, _doses(graph))
    # The weights from nodes into any node sum to less than 1, so there is always an equilibrium.
    parents = np.where(inner, np.bincount(graph.children, inner, size)[graph.children], 1)
    copies = [len(graph.slots) if varies else 1 for varies in graph.varying]
    weights = rng.uniform(0.5, 1.0, shape := (copies[0], len(graph.edges))) / parents
    if not graph.is_plain:
        weights *= rng.choice([-1, 1], shape) * np.where(inner, 1, rng.uniform(0.5, 1.5, shape))
    low, high, unnamed = np.full(columns, np.inf), np.full(columns, -np.inf), np.zeros(columns)
    for targets, values, *_ in chain(*designs):
        low[targets] = np.minimum(low[targets], values.min(axis=0))
        high[targets] = np.maximum(high[targets], values.max(axis=0))
        unnamed[size:] += 1
        unnamed[targets] -= 1
    span = np.where(unnamed > 0, np.maximum(abs(low), abs(high)), high - low)
    low, span = np.where(unnamed > 0, 0.0, low), np.where(span > 0, span, 1.0)

    def scaled(c: Condition) -> Condition:  # counts blur a level, as any noise does, but hide none
        return c._replace(values=(low[c.targets] - c.values) / span[c.targets], depth=())

    sigma, means, noise = rng.uniform(0.5, 1.5, (3, len(graph.slots), size))
    if any(condition.depth for condition in chain(*designs)):
        graph = replace(graph, noisy=True)
    # Each node's correlations sum to less than 1, so they are those of a covariance.
    most = np.bincount(graph.link_table.ravel()).max(initial=1)
    correlations = rng.uniform(0.3, 0.7, (copies[2], len(graph.links))) / most
    parts = means, weights, sigma[: copies[1]], correlations, noise / 3 * graph.noisy
    model = Models(*(np.ones((1, len(graph.slots), 1)) * part for part in parts))
    return model, Designs(graph, [list(map(scaled, own)) for own in designs], wanted)


def _doses(graph: Graph) -> range:
    """Return the columns of the inputs, other than the past."""
    return range(len(graph.nodes), len(graph.columns) - len(graph.past))


def not_identified(graph: Graph, conditions: Sequence[Condition]) -> Flags:
    """Mark the `Graph.parameter_labels` that a design cannot identify, whatever their values."""
    model, designs = generic_case(graph, [[], conditions])
    return np.isinf(designs.variances(model)[0])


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
        after = len(graph.edges) + np.append(children, len(graph.nodes) + inside)
        lost[np.append(own, after)] = not_identified(factors, [Condition.observe(2)])
    return graph.spread(lost)


def _complete(
    graph: Graph, designs: Sequence[Sequence[Condition]], wanted: Flags, fewest: bool = False
) -> tuple[list[int], Flags]:
    """Choose options, which follow a base design, to identify what they can of what is ``wanted``.

    Return their positions, of which none can be spared, and the wanted ones that stay open. With
    ``fewest``, go on from that choice to a smallest one. The network must not be plain.
    """
    model, packed = generic_case(graph, designs)
    every = (packed.sums(model, slice(at, at + 1))[0].total[0, 0, 0] for at in range(len(designs)))
    scaled, options = (matrix / (matrix.max() or 1.0) for matrix in every), range(packed.count)
    basis = _null_space(next(scaled))
    gains = [basis.T @ matrix @ basis for matrix in scaled]

    def still_open(chosen: Sequence[int]) -> tuple[Flags, int]:
        null = basis @ _null_space(sum((gains[at] for at in chosen), 0 * gains[0]))
        moves = np.linalg.norm(null[len(graph.nodes) :], axis=1) > 10 * ALIASED
        return moves & wanted, null.shape[1]

    def suffices(some: Sequence[int]) -> bool:
        return bool((still_open(some)[0] == lost).all())

    alone, lost = [still_open([at]) for at in options], still_open(chosen := list(options))[0]
    for at in sorted(options, key=lambda at: (alone[at][0].sum(), alone[at][1]))[::-1]:
        if suffices(fewer := [other for other in chosen if other != at]):
            chosen = fewer
    return _hitting_set(suffices, len(options), chosen) if fewest else chosen, lost


def _hitting_set(suffices: Callable[[list[int]], bool], count: int, known: list[int]) -> list[int]:
    """Return a smallest set of ``count`` options that suffices, given one that is ``known`` to.

    A set that fails is grown for as long as it fails, and any answer needs an option outside it.
    The smallest set that meets all such demands is tried next (Moreno-Centeno and Karp, 2013).
    """
    demands, chosen = list[Flags](), list[int]()
    while len(chosen) < len(known):
        if suffices(chosen):
            return chosen
        bounds = f"The fewest is from {len(chosen)} to {len(known)}."
        Limit.SEARCHES.check(len(demands) + 1, f"{bounds} Name some parameters= at a time.")
        for at in range(count):
            if at not in chosen and not suffices([*chosen, at]):
                chosen.append(at)
        demands.append(~np.isin(range(count), chosen))
        found = milp(np.ones(count), integrality=1, constraints=(np.array(demands), 1, np.inf))
        chosen = np.flatnonzero(found.x > 0.5).tolist()
    return known


def _null_space(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values < _NULL]


def _options(
    graph: Graph, conditions: Sequence[Condition], targets: Sequence[Sequence[int]]
) -> list[list[Condition]]:
    """Return a design for each set of targets: knock-outs, or doses on the scale of those given."""
    units = np.zeros(len(graph.columns))
    for own, values, *_ in conditions:
        units[own] = np.maximum(units[own], np.abs(values).max(axis=0))
    levels = np.outer([1.0, 2.0, 3.0], np.where(units > 0, units, 1.0))
    levels[:, : len(graph.nodes)] = 0.0
    return [[Condition(np.array(own, np.int64), levels[:, list(own)], 3)] for own in targets]


def _work(graph: Graph, options: int) -> int:
    return options * (2 * len(graph.nodes) + len(graph.edges)) ** 3


def identifying_knockouts(
    graph: Graph, conditions: Sequence[Condition], wanted: Flags, most: int
) -> tuple[list[tuple[int, ...]], Flags]:
    """Return the fewest sets of up to ``most`` nodes to knock out, and what stays open even so.

    Untreated rows and any doses of the inputs are taken as given, with the ``conditions``.
    """
    size, doses = len(graph.nodes), [(), *combinations(_doses(graph), 1)]
    base = [*chain(conditions, *_options(graph, conditions, doses))]
    if not (wanted := wanted & not_identified(graph, base)).any():
        return [], wanted
    work = _work(graph, sum(comb(size, k + 1) for k in range(most)))
    Limit.KNOCKOUT_WORK.check(work, "Model a part of the network, or lower max_targets.")
    targets = [own for k in range(most) for own in combinations(range(size), k + 1)]
    chosen, lost = _complete(graph, [base, *_options(graph, base, targets)], wanted, fewest=True)
    return [targets[at] for at in chosen], lost


def explain_open(graph: Graph, conditions: Sequence[Condition], lost: Flags) -> str:
    """Return "cannot identify", the ``lost`` parameters, and which conditions would, if any."""
    sentences, never = [f"cannot identify {name_parameters(graph, lost)}."], never_identified(graph)
    if graph.groups:
        return f"{sentences[0]} Each group needs rows that would identify its own parameters."
    if graph.is_plain:
        return (
            f"{sentences[0]} Each node must be free and read in at least two rows, and its parents "
            "must vary there, as they do in rows with no intervention."
        )

    def say(subject: str, marked: Flags, more: str = "") -> None:
        if marked.any():
            names = "them" if (marked == lost).all() else name_parameters(graph, marked)
            sentences.append(f"{subject} would identify {names}{more}.")

    left = rest = lost & ~never
    targets = [(), *combinations(range(_doses(graph).stop), 1)]
    if rest.any() and _work(graph, len(targets)) <= Limit.KNOCKOUT_WORK.size:
        options = _options(graph, conditions, targets)
        chosen, left = _complete(graph, [conditions, *options], rest)
        say(_describe(graph, [targets[at] for at in chosen]), rest & ~left)
    say("Setting their parents, one at a time and together, to several levels", left)
    say("No knock-out", lost & never, _ONLY_TOGETHER)
    return " ".join(sentences)


_ONLY_TOGETHER = (
    ": the data show only the covariance that hidden causes and sigmas give together. The other "
    "parameters do not suffer from that"
)


def _describe(graph: Graph, chosen: Sequence[tuple[int, ...]]) -> str:
    labels, parts = [graph.columns[j] for j in chain(*chosen)], []
    if () in chosen:
        parts.append("rows with no intervention")
    if nodes := [label for label in labels if label in graph.nodes]:
        each = "each of " * (len(nodes) > 1)
        parts.append(f"a knock-out of {each}{join_labels(nodes, _MOST_NAMED)}")
    if inputs := [label for label in labels if label in graph.inputs]:
        parts.append(f"several doses of {join_labels(inputs, _MOST_NAMED)}")
    return f"Adding {' and '.join(parts)}" if parts else "More rows of the same conditions"


def name_parameters(graph: Graph, marked: Flags) -> str:
    """List the ``marked`` ones of `Graph.parameter_labels`."""
    return join_labels(compress(graph.parameter_labels, marked), _MOST_NAMED)


def design_precision(
    graph: Graph, draws: Models, conditions: Sequence[Condition], matrices: bool
) -> Array:
    """Return each draw's Fisher information or standard errors, and warn of what stays open."""
    if (lost := not_identified(graph, conditions)).any():
        reasons = explain_open(graph, conditions, lost)
        warn(f"The design is singular: it {reasons}", IdentifiabilityWarning)
    packed = Designs(graph, [[], conditions])
    if matrices:
        return packed.matrices(draws)
    variances = packed.variances(draws) + np.where(lost, np.inf, 0.0)
    if not is_tensor(variances) and (special := np.isinf(variances) & ~lost).any():
        warn(
            f"The design cannot identify {name_parameters(graph, special.any(axis=0))} at the "
            f"values of {special.any(axis=1).sum():,} of the {len(special):,} models, though it "
            "could at others. A weight of 0 is the usual cause.",
            IdentifiabilityWarning,
        )
    return variances**0.5
