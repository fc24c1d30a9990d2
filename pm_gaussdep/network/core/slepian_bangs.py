"""The Fisher information of any network: the Slepian-Bangs sum over a design's conditions."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.compiling import run_kernel
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.core import dense
from pm_gaussdep.network.core.conditions import Condition, fixed_nodes
from pm_gaussdep.network.core.fisher import pack_conditions
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters

#: Inverting the information is cubic in its size.
MAX_PARAMETERS = 3_000


class DenseDesigns(NamedTuple):
    """A base design and candidates to add to it, ready to evaluate at any parameters."""

    arrays: dense.DenseArrays

    @classmethod
    def build(
        cls,
        graph: Graph,
        designs: Sequence[Sequence[Condition]],
        intercepts: str = "shared",
        seen: Flags | None = None,
    ) -> Self:
        """Pack ``designs``, the first being the base. ``seen`` has a row for each condition."""
        size, variables = len(graph.nodes), len(graph.variables)
        check_limit(
            "intercepts, weights and sigmas for the Fisher information of a network with loops, "
            "inputs, hidden causes or measurement noise",
            2 * size + len(graph.edges),
            MAX_PARAMETERS,
            "Model a part of the network at a time.",
        )
        conditions, packed = pack_conditions(designs, intercepts, pool=seen is None)
        free = ~np.array(list(fixed_nodes(conditions, size)), dtype=bool).reshape(-1, size)
        states = np.hstack([free, free if seen is None else free & seen])
        states, pattern = np.unique(states, axis=0, return_inverse=True)
        nodes = np.arange(size)
        component = np.tile(nodes, (len(states), 1))
        for row, state in zip(component, states, strict=True):
            for loop in graph.loops(~state[:size]):
                row[loop] = loop[0]
        arrays = dense.DenseArrays(
            sizes=np.array([size, len(graph.columns), variables]),
            source=np.concatenate([0 * nodes + variables + size, graph.parents, variables + nodes]),
            child=np.concatenate([nodes, graph.children, nodes]),
            pattern=pattern.astype(np.int64),
            free=states[:, :size].astype(np.int64),
            seen=states[:, size:].astype(np.int64),
            component=component,
            **packed,
        )
        return cls(arrays)

    @property
    def cost(self) -> int:
        """The work of one score, in units of one node's in a plain network."""
        return len(self.arrays.source) * (1 + len(self.arrays.source) ** 2 // 1000)

    def matrices(self, draws: Parameters, noise: Array | None, whole: bool = False) -> Array:
        """Return the base design's information, shaped ``(draw, parameter, parameter)``.

        The intercepts are profiled out, unless it is wanted ``whole``.
        """
        size = len(self.arrays.source) - (0 if whole else int(self.arrays.sizes[0]))
        values = self._run(draws, noise, dense.WHOLE if whole else dense.PROFILED, size**2)
        return values.reshape((-1, size, size))

    def variances(self, draws: Parameters, noise: Array | None) -> Array:
        """Return the base design's Cramér-Rao variances of the weights and sigmas, by draw."""
        size = len(self.arrays.source) - int(self.arrays.sizes[0])
        return self._run(draws, noise, dense.VARIANCES, size)

    def _run(self, draws: Parameters, noise: Array | None, wanted: int, width: int) -> Array:
        models = with_noise(draws, noise)
        return run_kernel(dense.information, width, *models, np.array([wanted]), *self.arrays)


def with_noise(draws: Parameters, noise: Array | None) -> dense.Models:
    """Return rows of parameters as the kernels take them."""
    return dense.Models(*draws, 0.0 * draws.sigma if noise is None else noise)


def information_matrix(
    graph: Graph,
    model: Parameters,
    noise: Floats | None,
    conditions: Sequence[Condition],
    seen: Flags | None = None,
    intercepts: str = "shared",
) -> Floats:
    """Return one model's information about its intercepts, weights and sigmas.

    ``seen`` marks, for each condition, the nodes that are not missing.
    """
    packed = DenseDesigns.build(graph, [conditions], intercepts, seen)
    return packed.matrices(model.as_rows(), None if noise is None else noise[None], whole=True)[0]


def variances(information: Floats) -> Floats:
    """Return the diagonal of the inverse, with infinity for a parameter that is not estimable."""
    diagonal = np.diag(information)
    units = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    return dense.estimable_variances(
        np.ascontiguousarray(information * np.outer(units, units)), units
    )
