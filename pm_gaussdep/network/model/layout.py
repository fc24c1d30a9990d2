"""The inputs of the network's random variable, and checks that they describe the same rows."""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.tensors import constant_value, current_shape
from pm_gaussdep._shared.types import Array, Ints


class Features(NamedTuple):
    """What a network has beyond a directed acyclic graph and inputs."""

    loops: bool
    hidden: int
    noise: bool
    links: int
    limits: bool
    counts: bool


class RVInputs(NamedTuple):
    """The inputs of the random variable, in order."""

    intercepts: Array
    #: These four have an axis of groups before their own, of length 1 if all groups share them.
    weights: Array
    sigma: Array
    #: ``measurement_sigma``.
    noise: Array
    correlations: Array
    #: Shape ``(group, node)``, and each row's group. Row offsets are groups of one row.
    offset: Array
    groups: Array
    #: Which cells are set, and to what; NaN where the value is to be read from the data.
    mask: Array
    levels: Array
    #: The value of each input.
    doses: Array
    #: Each row's depth, and `Readout.limits`.
    depth: Array
    limits: Array
    #: `Graph.edge_table` and `Graph.link_table`.
    edges: Array
    links: Array

    @property
    def by_group(self) -> bool:
        """Whether any parameter but the intercepts differs among the groups."""
        return not all(part.type.broadcastable[-2] for part in self[1:5])

    def for_rows(self) -> Self:
        """Return the inputs with each row's parameters in place of the axis of groups."""
        own = (p[..., 0, :] if p.type.broadcastable[-2] else p[self.groups] for p in self[1:5])
        return self._replace(**dict(zip(self._fields[1:5], own, strict=True)))

    def features(self) -> Features:
        """Read the kind of network from the inputs that are constants."""
        edges, noise, limits = map(constant_value, (self.edges, self.noise, self.limits))
        assert edges is not None
        assert limits is not None
        size, (parents, children, order) = self.sigma.type.shape[-1], edges
        columns = size + self.doses.type.shape[-1]
        # Without loops, the order reaches every edge into a node before any that leaves it.
        last_in = np.full(max(columns, parents.max(initial=0) + 1), -1)
        np.maximum.at(last_in, children[order], np.arange(len(order)))
        loops = (last_in[parents[order]] > np.arange(len(order))).any()
        return Features(
            bool(loops),
            len(last_in) - columns,
            noise is None or bool(noise.any()),
            self.links.type.shape[-1],
            bool(np.isfinite(limits[:2]).any()),
            bool(limits[2].any()),
        )

    def reorder(self, nodes: Ints) -> Self:
        """Return the same network with its nodes in another order."""
        by_node = ("intercepts", "sigma", "noise", "offset", "mask", "levels", "limits")
        moved = np.arange(max(len(nodes), self.edges[0].max(initial=0) + 1))
        moved[nodes] = np.arange(len(nodes))
        edges = np.vstack([moved[self.edges[:2]], self.edges[2]])
        parts = {name: getattr(self, name)[..., nodes] for name in by_node}
        return self._replace(edges=edges, links=moved[self.links], **parts)


class Setting(NamedTuple):
    """The readings, if there are any, and the conditions of their rows as in `RVInputs`."""

    observed: Array
    offset: Array
    groups: Array
    mask: Array
    levels: Array
    doses: Array
    depth: Array
    limits: Array
    #: The row of the SEM's parameters for each row of ``offset``, if the SEM is one for each group.
    models: Array

    def by_row(self) -> dict[str, Array]:
        """Return the parts that have one entry for each row."""
        axes = {"observed": 2, "groups": 1, "mask": 2, "levels": 2, "doses": 2, "depth": 1}
        return {
            k: v
            for k, v in self._asdict().items()
            if k in axes and v is not None and v.ndim == axes[k]
        }

    def take(self, rows: Ints) -> Self:
        """Return the same rows in another order."""
        parts = self.by_row().items()
        return self._replace(**{k: v[rows] for k, v in parts if not v.type.broadcastable[0]})


_RESIZE = "The data, do, groups and row coordinates must be pm.Data and be resized together."
_check_resized = CheckAndRaise(DataError, _RESIZE)


def _by_row(value: Array | None, given: RVInputs | Setting) -> dict[str, Array]:
    """Return the parts whose first axis is the rows, by their names in messages."""
    parts = {"the data": value, "do": given.mask}
    for what, part in {"Do.values": given.levels, "the inputs": given.doses}.items():
        if part is not value and not part.type.broadcastable[0]:
            parts[what] = part
    found = {what: part for what, part in parts.items() if part is not None and part.ndim == 2}
    vectors = {"groups or offset": given.groups, "depth": given.depth}
    return found | {what: part for what, part in vectors.items() if part.ndim == 1}


def check_rows(value: Array | None, given: RVInputs | Setting) -> None:
    """Refuse parts that now differ in their number of rows, or are not picked together."""
    parts = _by_row(value, given)
    lengths = {what: current_shape(part)[0] for what, part in parts.items()}
    if len(set(lengths.values()) - {None}) > 1:
        sizes = ", ".join(f"{n} in {what}" for what, n in lengths.items() if n is not None)
        resizable = any(part.type.shape[0] is None for part in parts.values())
        remedy = _RESIZE if resizable else "They must agree."
        raise DataError(f"Mismatched lengths: the rows number {sizes}. {remedy}")
    _check_minibatches(
        parts | ({"groups or offset": given.offset} if _minibatches(given.offset) else {})
    )


def resized_together(result: Array, value: Array, given: RVInputs) -> Array:
    """Return ``result``, checking when it is computed that the parts fit ``value``."""
    if value.ndim < 2:
        return result
    parts = _by_row(None, given).values()
    fits = [pt.eq(value.shape[-2], p.shape[0]) for p in parts if not p.type.broadcastable[0]]
    return _check_resized(result, *fits) if fits else result


def _minibatches(part: Array) -> set[Variable]:
    """Return the random generator of each call to ``pm.Minibatch`` that picks a tensor's rows."""
    nodes = [variable.owner for variable in ancestors([part])]
    sources = {node.inputs[-1] for node in nodes if node and isinstance(node.op, MinibatchOp)}
    return {source for source in sources if isinstance(source.type, RandomType)}


def as_observed(table: Array) -> Array:
    """Return columns taken from a minibatch as a minibatch, the only random data PyMC accepts."""
    batches = [v for v in ancestors([table]) if v.owner and isinstance(v.owner.op, MinibatchOp)]
    if len(batches) != 1 or batches[0] is table:
        return table
    inner = batches[0].type()
    return MinibatchOp([inner], [graph_replace(table, {batches[0]: inner})])(batches[0])


def _check_minibatches(parts: dict[str, Array]) -> None:
    picks = {what: frozenset(_minibatches(part)) for what, part in parts.items()}
    if len(set(picks.values())) > 1 or any(len(one) > 1 for one in picks.values()):
        raise DataError(
            f"The rows of {' and '.join(picks)} are not picked by the same minibatch, so they "
            "would not belong together. Batch them in one call, as in "
            "values, mask = pm.Minibatch(values, mask, batch_size=100)."
        )
