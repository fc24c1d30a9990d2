"""Reading parameters, by label if they have labels and by position if not."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.ordering import in_order, is_counter
from pm_gaussdep._shared.types import Array, Tensor, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.layout import Parameters

#: What each parameter has one entry for.
_KINDS = {"intercepts": "node", "weights": "edge", "sigma": "node"}


def read_parameters(graph: Graph, **given: ValuesLike) -> tuple[Parameters, xr.DataArray | None]:
    """Return the arguments of `SEM` and, if all are numbers, a blank array like their batch."""
    labels: dict[str, Sequence[Hashable]] = {"node": graph.nodes, "edge": graph.edge_labels}
    arrays = {what: value for what, value in given.items() if isinstance(value, xr.DataArray)}
    arrays = _share_batch_dims(graph, arrays)
    parts = Parameters(
        *(read_vector(w, (given | arrays)[w], labels[kind], kind) for w, kind in _KINDS.items())
    )
    if not is_tensor(parts.sigma) and (parts.sigma <= 0).any():
        node = graph.nodes[np.argwhere(parts.sigma <= 0)[0, -1]]
        raise ModelError(f"sigma must be positive, and is not for {node!r}.")
    if any(map(is_tensor, parts)):
        return Parameters(*map(backend(*parts).asarray, parts)), None
    shapes = [part.shape[:-1] for part in parts]
    try:
        blank = np.broadcast_to(False, np.broadcast_shapes(*shapes))
    except ValueError:
        raise ModelError(
            f"The batch shapes of intercepts, weights and sigma do not broadcast: {shapes}."
        ) from None
    parts = Parameters(*(np.broadcast_to(part, (*blank.shape, part.shape[-1])) for part in parts))
    for array in arrays.values():
        if array.shape[:-1] == blank.shape:
            return parts, array.sum(array.dims[-1:]).copy(data=blank)
    return parts, xr.DataArray(blank, dims=[f"batch_{axis}" for axis in range(blank.ndim)])


def _share_batch_dims(graph: Graph, given: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Give the arrays the same batch dimensions, and their own axis last."""
    arrays = {}
    for what, value in given.items():
        kind = _KINDS[what]
        own = [dim for dim in value.dims if dim not in ("chain", "draw", "sample")]
        named = [dim for dim in own if dim in (kind, graph.dim(kind))]
        if not own:  # one value shared by every node or edge
            length = len(graph.edges if kind == "edge" else graph.nodes)
            value, own = value.expand_dims({kind: length}), [kind]
        dim = (named or own)[-1]
        if is_counter(dim):
            value = value.drop_vars([dim], errors="ignore")
        arrays[f"_{what}"] = value.rename({dim: f"_{what}"})
    try:
        aligned = xr.align(*arrays.values(), join="exact")
    except ValueError as error:
        raise ModelError(f"The parameters' batch dimensions do not match: {error}") from None
    shared = zip(given, xr.broadcast(*aligned, exclude=list(arrays)), strict=True)
    return {what: array.transpose(..., f"_{what}") for what, array in shared}


def read_vector(what: str, given: ValuesLike, labels: Sequence[Hashable], kind: str) -> Array:
    """Return numbers or a tensor whose last axis follows ``labels``; a scalar is repeated."""
    value = in_order(what, given, labels)
    if isinstance(value, list | tuple) and any(map(is_tensor, value)):
        value = backend(*value).xp.stack(value, axis=-1)
    ops = backend(value)
    if is_tensor(value):
        value, shape = read_tensor(what, value, labels)
        value = ops.asarray(value)
    else:
        value = np.array(value, dtype=float)
        shape = value.shape
    if not shape:
        value = ops.xp.full((len(labels),), value)
    elif shape[-1] not in (None, len(labels)):
        raise ModelError(
            f"{what} has {shape[-1]} entries on its last axis, but needs one for each {kind}: "
            f"{len(labels)} ({join_labels(labels)})."
        )
    if is_tensor(value):
        return ops.xp.specify_shape(value, (*[None] * (value.ndim - 1), len(labels)))
    if (bad := ~np.isfinite(value)).any():
        raise ModelError(f"{what} is not finite for {labels[np.argwhere(bad)[0, -1]]!r}.")
    return value


def read_tensor(
    what: str, variable: Tensor, labels: Sequence[Hashable]
) -> tuple[Tensor, tuple[int | None, ...]]:
    """Return a plain tensor and its shape, unless its last axis has ``labels`` in another order."""
    from pm_gaussdep._shared.model.variables import Labelled

    read = Labelled.read(what, variable)
    given = [str(label) for label in (read.shape and read.coordinate(-1)) or ()]
    wanted = [str(label) for label in labels]
    if given != wanted and sorted(given) == sorted(wanted):
        raise ModelError(
            f"The coordinates of {what} ({join_labels(given)}) are not in the network's order "
            f"({join_labels(wanted)}), and tensors go by position. Use pm.Model(coords=net.coords)."
        )
    return read.tensor, read.shape
