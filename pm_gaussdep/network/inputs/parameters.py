"""Reading parameters, by label if they have labels and by position if not."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.ordering import axis_labels, find_labels, in_order, is_counter
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import Array, Tensor, ValuesLike
from pm_gaussdep.network.core.graph import Graph

if TYPE_CHECKING:
    from pm_gaussdep._shared.model.variables import Labelled

#: What each parameter has one entry for.
_KINDS = {"intercepts": "node", "weights": "edge", "sigma": "node", "measurement_sigma": "node"}
_OTHER = {"node": "edge", "edge": "node"}


def read_parameters(graph: Graph, **given: ValuesLike) -> tuple[list[Array], xr.DataArray | None]:
    """Return the arguments of `SEM` and, if all are numbers, a blank array like their batch."""
    labels: dict[str, Sequence[Hashable]] = {"node": graph.nodes, "edge": graph.edge_labels}
    arrays = {what: value for what, value in given.items() if isinstance(value, xr.DataArray)}
    arrays = _share_batch_dims(graph, labels, arrays)
    tensors = _read_tensors(graph, labels, {w: v for w, v in given.items() if is_tensor(v)})
    parts = [
        tensors[w] if w in tensors else read_vector(w, (given | arrays)[w], labels[kind], kind)
        for w, kind in _KINDS.items()
    ]
    for what, part, rule in (("sigma", parts[2], "positive"), ("measurement_sigma", parts[3], "")):
        if not is_tensor(part) and (bad := part <= 0 if rule else part < 0).any():
            node = graph.nodes[np.argwhere(bad)[0, -1]]
            raise ModelError(f"{what} must be {rule or '0 or more'}, and is not for {node!r}.")
    if any(map(is_tensor, parts)):
        ops, noise = backend(*parts), parts[3]
        if noise.ndim > 1:  # the other three alone must show that this is a batch
            parts[2] = ops.xp.broadcast_arrays(parts[2], noise)[0]
        return [*map(ops.asarray, parts[:3]), noise], None
    shapes = {what: part.shape[:-1] for what, part in zip(_KINDS, parts, strict=True)}
    try:
        blank = np.broadcast_to(False, np.broadcast_shapes(*shapes.values()))
    except ValueError:
        raise ModelError(f"The parameters' batch shapes do not broadcast: {shapes}.") from None
    parts = [np.broadcast_to(part, (*blank.shape, part.shape[-1])) for part in parts]
    for array in arrays.values():
        if array.shape[:-1] == blank.shape:
            return parts, array.sum(array.dims[-1:]).copy(data=blank)
    return parts, xr.DataArray(blank, dims=[f"batch_{axis}" for axis in range(blank.ndim)])


def _share_batch_dims(
    graph: Graph, labels: Mapping[str, Sequence[Hashable]], given: dict[str, xr.DataArray]
) -> dict[str, xr.DataArray]:
    """Give the arrays the same batch dimensions, and their own axis last."""
    arrays = {}
    for what, value in given.items():
        kind = _KINDS[what]
        own = [dim for dim in value.dims if dim not in ("chain", "draw", "sample")]
        named = [dim for dim in own if dim in (kind, graph.dim(kind))]
        labelled = [d for d in own if _holds(value, value.dims.index(d), labels[kind])]
        if not own:  # one value shared by every node or edge
            value, own = value.expand_dims({kind: len(labels[kind])}), [kind]
        dim = (named or labelled or own)[-1]
        if not labelled and dim in (_OTHER[kind], graph.dim(_OTHER[kind])):
            raise _wrong_kind(what)
        if is_counter(dim):
            value = value.drop_vars([dim], errors="ignore")
        arrays[f"_{what}"] = value.rename({dim: f"_{what}"})
    try:
        aligned = xr.align(*arrays.values(), join="exact")
    except ValueError as error:
        raise ModelError(f"The parameters' batch dimensions do not match: {error}") from None
    shared = zip(given, xr.broadcast(*aligned, exclude=list(arrays)), strict=True)
    return {what: array.transpose(..., f"_{what}") for what, array in shared}


def _holds(values: ValuesLike, axis: int, labels: Sequence[Hashable]) -> bool:
    """Tell whether an axis of pandas or xarray values has just these labels, and not as a count."""
    found = axis_labels(values, axis, labels) or []
    counts = found == list(range(len(found)))
    return not counts and len(found) == len(labels) and -1 not in find_labels(found, labels)


def _wrong_kind(what: str) -> ModelError:
    kind = _KINDS[what]
    return ModelError(
        f"{what} is labelled by {_OTHER[kind]}, but needs one entry for each {kind}. Give it "
        f"dims={kind!r}; the order of the arguments is intercepts, weights, sigma."
    )


def _read_tensors(
    graph: Graph, labels: Mapping[str, Sequence[Hashable]], given: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return the tensors in the network's order, with their batch dimensions matched by name."""
    found = {}
    for what, value in given.items():
        kind, read = _KINDS[what], _labelled(what, value)
        other = _OTHER[kind]
        if read.find_axis(labels[kind], (kind, graph.dim(kind))) is None:
            axis = read.find_axis(labels[other], (other, graph.dim(other)))
            counts = axis is not None and read.coordinate(axis) == list(range(len(labels[other])))
            if axis is not None and read.dims[axis] in (other, graph.dim(other)):
                raise _wrong_kind(what)
            if axis == len(read.dims) - 1 and read.dims[axis] and not counts:
                raise _wrong_kind(what)
        found[what] = _own_axis_last(read, labels[kind], (kind, graph.dim(kind)))
    tensors = {w: _in_label_order(read, labels[_KINDS[w]], _KINDS[w]) for w, read in found.items()}
    batches = {what: read.dims[:-1] for what, read in found.items() if len(read.dims) > 1}
    places = {(dim, at) for dims in batches.values() for at, dim in enumerate(dims[::-1]) if dim}
    names = list(dict.fromkeys(d for ds in sorted(batches.values(), key=len)[::-1] for d in ds))
    if len(places) == len(dict(places)) and not all(found[what].by_name for what in batches):
        return tensors
    if None in names:
        raise ModelError(
            f"The parameters list their batch dimensions in different orders: {batches}. "
            "Give every one of those dimensions a name, or transpose them to one order."
        )
    for what, dims in batches.items():
        pattern = [dims.index(name) if name in dims else "x" for name in names]
        if pattern != list(range(len(dims))):
            tensors[what] = tensors[what].dimshuffle(*pattern, len(dims))
    return tensors


def _labelled(what: str, value: Array) -> "Labelled":
    from pm_gaussdep._shared.model.variables import Labelled

    read = Labelled.read(what, value)
    if read.tensor.dtype.startswith("complex"):
        raise ModelError(f"{what} must be real, and is a tensor of type {read.tensor.dtype}.")
    return read


def plain_tensor(value: Array) -> Tensor:
    """Return a tensor or a ``pymc.dims`` variable as a real tensor."""
    return _labelled("A value", value).tensor


def _own_axis_last(read: "Labelled", labels: Sequence[Hashable], dims: Sequence[str]) -> "Labelled":
    """Move the axis that holds ``labels`` to the end. Where nothing tells, it is the last."""
    axes = range(len(read.shape))
    axis = read.find_axis(labels, dims)
    counted = axis is not None and read.coordinate(axis) == list(range(len(labels)))
    if axis is not None and counted and read.dims[axis] not in dims and not read.by_name:
        axis = axis if read.shape[-1] not in (None, len(labels)) else None
    if axis is None and read.by_name and len(axes) > 1:
        fits = [k for k in axes if read.shape[k] == len(labels)]
        if len(fits) != 1:
            raise ModelError(
                f"None of the dimensions of {read.what} ({join_labels(read.dims)}) is {dims[-1]!r} "
                f"or is labelled {join_labels(labels)}. Use pm.Model(coords=net.coords)."
            )
        [axis] = fits
    return read if axis is None else read.transpose([*(k for k in axes if k != axis), axis])


def _in_label_order(read: "Labelled", labels: Sequence[Hashable], kind: str) -> Tensor:
    ops = backend(read.tensor)
    tensor = ops.asarray(read.tensor)
    if not read.shape:
        tensor = ops.xp.full((len(labels),), tensor)
    else:
        _check_length(read.what, read.shape[-1], labels, kind)
        if (order := read.order(-1, labels)).tolist() != list(range(len(labels))):
            tensor = tensor[..., order]
    return ops.xp.specify_shape(tensor, (*[None] * (tensor.ndim - 1), len(labels)))


def _check_length(what: str, length: int | None, labels: Sequence[Hashable], kind: str) -> None:
    if length not in (None, len(labels)):
        raise ModelError(
            f"{what} has {length} entries on its last axis, but needs one for each {kind}: "
            f"{len(labels)} ({join_labels(labels)})."
        )


def read_vector(what: str, given: ValuesLike, labels: Sequence[Hashable], kind: str) -> Array:
    """Return numbers or a tensor whose last axis follows ``labels``; a scalar is repeated."""
    if isinstance(given, pd.DataFrame) and _holds(given, 0, labels):
        given = given if _holds(given, 1, labels) else given.T
    value = in_order(what, given, labels)
    if is_tensor(value):
        read = _own_axis_last(_labelled(what, value), labels, (kind,))
        return _in_label_order(read, labels, kind)
    if isinstance(value, list | tuple) and any(map(is_tensor, value)):
        entries = [plain_tensor(v) if is_tensor(v) else real_array(what, v) for v in value]
        _check_length(what, len(entries), labels, kind)
        _check_finite(what, np.array([is_tensor(v) or v.sum() for v in entries], float), labels)
        ops = backend(*entries)
        return ops.asarray(ops.xp.stack(entries, axis=-1))
    value = np.array(real_array(what, value))
    if not value.ndim:
        value = np.full(len(labels), value)
    _check_length(what, value.shape[-1], labels, kind)
    _check_finite(what, value, labels)
    return value


def _check_finite(what: str, value: Array, labels: Sequence[Hashable]) -> None:
    if (bad := ~np.isfinite(value)).any():
        raise ModelError(f"{what} is not finite for {labels[np.argwhere(bad)[0, -1]]!r}.")
