"""The inputs of the network's random variable."""

from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.model.values import constant_value
from pm_gaussdep._shared.types import Array, Ints


class Features(NamedTuple):
    """What a network has beyond a directed acyclic graph and inputs."""

    loops: bool
    hidden: int
    noise: bool


class RVInputs(NamedTuple):
    """The inputs of the random variable, in order."""

    intercepts: Array
    weights: Array
    sigma: Array
    #: ``measurement_sigma``.
    noise: Array
    #: Shape ``(group, node)``, and each row's group. Row offsets are groups of one row.
    offset: Array
    groups: Array
    #: Which cells are set, and to what; NaN where the value is to be read from the data.
    mask: Array
    levels: Array
    #: The value of each input.
    doses: Array
    #: `Graph.edge_table`.
    edges: Array

    @property
    def parameters(self) -> tuple[Array, ...]:
        """The four arguments of the `SEM`, whose leading axes are batches."""
        return self[:4]

    def features(self) -> Features:
        """Read the kind of network from the inputs that are constants."""
        edges, noise = constant_value(self.edges), constant_value(self.noise)
        assert edges is not None
        size, (parents, children, order) = self.sigma.type.shape[-1], edges
        columns = size + self.doses.type.shape[-1]
        # Without loops, the order reaches every edge into a node before any that leaves it.
        last_in = np.full(max(columns, parents.max(initial=0) + 1), -1)
        np.maximum.at(last_in, children[order], np.arange(len(order)))
        loops = (last_in[parents[order]] > np.arange(len(order))).any()
        return Features(bool(loops), len(last_in) - columns, noise is None or bool(noise.any()))

    def reorder(self, nodes: Ints) -> Self:
        """Return the same network with its nodes in another order."""
        by_node = ("intercepts", "sigma", "noise", "offset", "mask", "levels")
        places = np.arange(max(len(nodes), self.edges[0].max(initial=0) + 1))
        places[nodes] = np.arange(len(nodes))
        edges = np.vstack([places[self.edges[:2]], self.edges[2]])
        return self._replace(edges=edges, **{k: getattr(self, k)[..., nodes] for k in by_node})


class Setting(NamedTuple):
    """The readings, if there are any, and the conditions of their rows as in `RVInputs`."""

    observed: Array
    offset: Array
    groups: Array
    mask: Array
    levels: Array
    doses: Array

    def by_row(self) -> dict[str, Array]:
        """Return the parts that have one entry for each row."""
        axes = {"observed": 2, "groups": 1, "mask": 2, "levels": 2, "doses": 2}
        return {k: v for k, v in self._asdict().items() if v is not None and v.ndim == axes.get(k)}

    def take(self, rows: Ints) -> Self:
        """Return the same rows in another order."""
        parts = self.by_row().items()
        return self._replace(**{k: v[rows] for k, v in parts if not v.type.broadcastable[0]})
