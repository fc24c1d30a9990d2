"""A network's parameters: read by label or else by position, and found among stored draws."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import (
    axis_labels,
    find_labels,
    in_order,
    is_counter,
    join_labels,
    match_labels,
    merely_counts,
    storable,
)
from pm_gaussdep._shared.types import Array, Draws, Tensor, ValuesLike
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.moments import correlation_matrix

if TYPE_CHECKING:
    from pm_gaussdep._shared.model.tensors import Labelled


class Models(NamedTuple):
    """Numbers or tensors, by node, edge or link on the last axis. Leading axes are batches.

    Designs take them `flattened`, with the axes ``(draw, group, own)``.
    """

    intercepts: Array
    weights: Array
    sigma: Array
    correlations: Array
    noise: Array

    @property
    def is_batch(self) -> bool:
        """Whether there are leading axes."""
        return any(part.ndim > 1 for part in self)

    def batch_zeros(self) -> Array:
        """Return zeros in the shape to which the leading axes broadcast."""
        return sum(backend(*self).xp.zeros(tuple(part.shape)[:-1]) for part in self)

    def take(self, index: object) -> "Models":
        """Index the draws of every part."""
        return Models(*(part[index] for part in self))

    def flattened(
        self, graph: Graph, batch: xr.DataArray | None
    ) -> tuple[Graph, "Models", xr.DataArray | None]:
        """Give a batch one row for each draw, and also return its graph and its blank array.

        If groups differ in more than their intercepts, they become part of the graph. Otherwise
        there is one group.
        """
        zeros, dim = self.batch_zeros()[..., None], graph.dim("group")
        if zeros.ndim == 1:
            return graph, self.take((None, None)), batch
        parts = [part + zeros for part in self]
        if batch is not None and dim in varying_dims(batch, *parts[1:4]):
            varying = tuple(dim in varying_dims(batch, part) for part in parts[1:4])
            graph = replace(graph, groups=tuple(batch[dim].values.tolist()), varying=varying)
            parts = [np.moveaxis(part, batch.dims.index(dim), -2) for part in parts]
            batch = batch.isel({dim: 0}, drop=True)
        shape = zeros.size // len(graph.slots), len(graph.slots)
        return graph, Models(*(part.reshape((*shape, part.shape[-1])) for part in parts)), batch


def varying_dims(batch: xr.DataArray, *parts: Array) -> list[str]:
    """Return the labelled dimensions of a batch, other than draws, along which ``parts`` differ."""
    return [
        str(dim)
        for axis, dim in enumerate(batch.dims)
        if dim in batch.coords and dim not in ("chain", "draw", "sample")
        if any(np.ptp(part, axis=axis).any() for part in parts)
    ]


#: What each parameter has one entry for, in the order of the arguments of `SEM`.
_KINDS = {
    "intercepts": "node",
    "weights": "edge",
    "sigma": "node",
    "measurement_sigma": "node",
    "correlations": "link",
}
_OTHER = {"node": "edge", "edge": "node", "link": "node"}


def read_parameters(
    graph: Graph, *values: ValuesLike
) -> tuple[list[Array], xr.DataArray | None, list["Labelled"]]:
    """Return the arguments of `SEM` and, if all are numbers, a blank array like their batch.

    Last come those that are batches of tensors, with what is declared about their axes.
    """
    labels: dict[str, Sequence[Hashable]] = {"node": graph.nodes, "edge": graph.edge_labels}
    labels["link"], given = graph.link_labels, dict(zip(_KINDS, values, strict=True))
    if isinstance(pairs := given["correlations"], Mapping):
        known = dict(zip(graph.links, graph.link_labels, strict=True))
        known |= {link[::-1]: label for link, label in known.items()}
        given["correlations"] = {known.get(pair, pair): value for pair, value in pairs.items()}
    elif not graph.links and (is_tensor(pairs) or np.any(pairs)):
        raise ModelError("correlations needs links, as in gd.Network(edges, links=[('a', 'b')]).")
    arrays = {what: value for what, value in given.items() if isinstance(value, xr.DataArray)}
    arrays = _share_batch_dims(graph, labels, arrays)
    tensors, axes = _read_tensors(graph, labels, {w: v for w, v in given.items() if is_tensor(v)})
    parts = [
        tensors[w] if w in tensors else read_vector(w, (given | arrays)[w], labels[kind], kind)
        for w, kind in _KINDS.items()
    ]
    for what, part, rule in (("sigma", parts[2], "positive"), ("measurement_sigma", parts[3], "")):
        if not is_tensor(part) and (bad := part <= 0 if rule else part < 0).any():
            node = graph.nodes[np.argwhere(bad)[0, -1]]
            raise ModelError(f"{what} must be {rule or '0 or more'}, and is not for {node!r}.")
    if not is_tensor(parts[4]):
        _check_correlations(graph, parts[4])
    if any(map(is_tensor, parts)):
        return [*map(backend(*parts).asarray, parts[:3]), *parts[3:]], None, axes
    shapes = {what: part.shape[:-1] for what, part in zip(_KINDS, parts, strict=True)}
    try:
        blank = np.broadcast_to(False, np.broadcast_shapes(*shapes.values()))
    except ValueError:
        raise ModelError(f"The parameters' batch shapes do not broadcast: {shapes}.") from None
    parts = [np.broadcast_to(part, (*blank.shape, part.shape[-1])) for part in parts]
    for array in arrays.values():
        if array.shape[:-1] == blank.shape:
            return parts, storable(array.sum(array.dims[-1:]).copy(data=blank)), []
    return parts, xr.DataArray(blank, dims=[f"batch_{axis}" for axis in range(blank.ndim)]), []


def _check_correlations(graph: Graph, correlations: Array) -> None:
    if graph.links:
        size = int(graph.link_table.max()) + 1
        values, vectors = np.linalg.eigh(correlation_matrix(graph.link_table, correlations, size))
        for at in np.argwhere(values[..., 0] <= 0)[:1]:
            involved = (np.abs(vectors[tuple(at)][:, 0]) > 1e-6)[graph.link_table].all(axis=0)
            raise ModelError(
                f"No covariance has the correlations of "
                f"{join_labels(compress(graph.link_labels, involved))}, given that pairs without "
                "a link are uncorrelated. Make them weaker, or add links."
            )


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
        if is_counter(value, dim):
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
) -> tuple[dict[str, Tensor], list["Labelled"]]:
    """Return the tensors in the network's order, with their batch dimensions matched by name.

    Also return those that have a batch, as they were read.
    """
    found = {}
    for what, value in given.items():
        kind, read = _KINDS[what], _labelled(what, value)
        other = _OTHER[kind]
        if read.dims and read.dims[-1] in (other, graph.dim(other)) and kind not in read.dims:
            raise _wrong_kind(what)
        found[what] = own_axis_last(read, labels[kind], (kind, graph.dim(kind)))
    tensors = {w: in_label_order(read, labels[_KINDS[w]], _KINDS[w]) for w, read in found.items()}
    batches = {what: read.dims[:-1] for what, read in found.items() if len(read.dims) > 1}
    axes = [found[what] for what in batches]
    slots = {(dim, at) for dims in batches.values() for at, dim in enumerate(dims[::-1]) if dim}
    names = list(dict.fromkeys(d for ds in sorted(batches.values(), key=len)[::-1] for d in ds))
    if len(slots) == len(dict(slots)) and not all(found[what].by_name for what in batches):
        return tensors, axes
    if None in names:
        raise ModelError(
            f"The parameters list their batch dimensions in different orders: {batches}. "
            "Give every one of those dimensions a name, or transpose them to one order."
        )
    for what, dims in batches.items():
        pattern = [dims.index(name) if name in dims else "x" for name in names]
        if pattern != list(range(len(dims))):
            tensors[what] = tensors[what].dimshuffle(*pattern, len(dims))
    return tensors, axes


def _labelled(what: str, value: Array) -> "Labelled":
    from pm_gaussdep._shared.model.tensors import Labelled

    read = Labelled.read(what, value)
    if read.tensor.dtype.startswith("complex"):
        raise ModelError(f"{what} must be real, and is a tensor of type {read.tensor.dtype}.")
    return read


def plain_tensor(value: Array) -> Tensor:
    """Return a tensor or a ``pymc.dims`` variable as a real tensor."""
    return _labelled("A value", value).tensor


def own_axis_last(read: "Labelled", labels: Sequence[Hashable], dims: Sequence[str]) -> "Labelled":
    """Move the axis that is declared to hold ``labels`` to the end. With none, it is the last."""
    if (axis := read.find_axis((), dims)) is None and not merely_counts(labels):
        axis = read.find_axis(labels)
    if axis is None and read.by_name and len(read.shape) > 1:
        raise ModelError(
            f"None of the dimensions of {read.what} ({join_labels(read.dims)}) is {dims[-1]!r} "
            f"or is labelled {join_labels(labels)}. Use pm.Model(coords=net.coords)."
        )
    return read if axis is None else read.with_last(axis)


def in_label_order(read: "Labelled", labels: Sequence[Hashable], kind: str) -> Tensor:
    """Return a tensor whose last axis follows ``labels``; a scalar is repeated."""
    ops = backend(read.tensor)
    if read.shape:
        _check_length(read.what, read.shape[-1], labels, kind)
        tensor = ops.asarray(read.in_order(-1, labels).tensor)
    else:
        tensor = ops.xp.full((len(labels),), ops.asarray(read.tensor))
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
        read = own_axis_last(_labelled(what, value), labels, (kind,))
        return in_label_order(read, labels, kind)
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


_PAIR = ("parent", "child")
#: What ``sample_structure`` calls the variables that `SEM.from_posterior` looks for.
_STRUCTURE_NAMES = {"m": "intercept", "w": "weight"}
#: The settings of ``sample_structure`` that take its model beyond a SEM unless they are 0.
_BEYOND_A_SEM = ("activity", "measurement_noise")
_REFIT = (
    "Use the result's own predict and effects, or fit one graph with "
    "gd.network_posterior(net, data, do)."
)


def find_parameters(graph: Graph, draws: xr.Dataset, **given: ValuesLike) -> dict[str, ValuesLike]:
    """Replace each name among the arguments of `SEM` by that variable's draws."""
    of_graphs = "weight" in draws and set(_PAIR) <= set(draws["weight"].dims)
    if of_graphs and "factor_share" in draws:
        raise DataError(
            f"These graphs allow for hidden factors, which this SEM would lack. {_REFIT} If there "
            "are no loops or hidden causes, learn the graph with using='rows'."
        )
    for role, name in given.items():
        if not isinstance(name, str):
            continue
        name = graph.dim(name) if graph.dim(name) in draws else name
        if of_graphs and name not in draws:
            name = _STRUCTURE_NAMES.get(name, name)
        if of_graphs and name == "weight":
            given[role] = _weights_by_edge(graph, draws)
        elif name in draws:
            given[role] = draws[name]
        elif not {"weights": graph.edges, "correlations": graph.links}.get(role, True):
            given[role] = 0.0
        else:
            raise DataError(
                f"The draws have no variable {name!r}; they have "
                f"{join_labels(draws.data_vars)}. Say which to use with {role}=."
            )
    return given


def recorded_noise(
    graph: Graph, idata: Draws, draws: xr.Dataset, sigma: ValuesLike = ""
) -> ValuesLike:
    """Return the ``measurement_sigma`` that a model left with its draws, or 0 if it had none.

    A nested model prefixes its names, so the name of ``sigma`` says which model is meant.
    """
    name, sources = graph.dim("measurement_sigma"), [draws]
    if isinstance(idata, xr.DataTree) and "constant_data" in idata.root.children:
        sources.append(idata.root["constant_data"].to_dataset())
    prefix = sigma.rpartition("::")[0] if isinstance(sigma, str) else ""
    mark = f"{name}_needed"
    for names, source in product([(name, f"{name}_record"), (mark,)], sources):
        keys = [str(k) for k in source if str(k).split("::")[-1] in names]
        own = [key for key in keys if key.rpartition("::")[0] == prefix]
        keys = own or [key for key in keys if not prefix or "::" not in key]
        if keys and mark in names:
            raise DataError(
                f"The model had measurement noise, but the draws leave out {name!r}. Keep it in "
                "var_names, or give its variable or its values with measurement_sigma=."
            )
        if len(keys) > 1:
            raise DataError(f"The draws hold {join_labels(keys)}. Choose with measurement_sigma=.")
        if keys:
            return source[keys[0]]
    return 0.0


def _weights_by_edge(graph: Graph, draws: xr.Dataset) -> xr.DataArray:
    """Read matrices of weights, if the graph can hold every draw as it stands."""
    if used := [name for name in _BEYOND_A_SEM if draws.attrs.get(name)]:
        raise DataError(
            f"These draws come from a model with {join_labels(used)}, which a SEM lacks. {_REFIT}"
        )
    if graph.inputs or graph.hidden:
        raise DataError(f"Draws of graphs hold no weights for inputs or hidden causes. {_REFIT}")
    order = {dim: match_labels("weight", draws[dim].values.tolist(), graph.nodes) for dim in _PAIR}
    matrices = draws["weight"].isel(order).drop_vars(_PAIR).transpose(..., *_PAIR)
    outside = (matrices.to_numpy() != 0).reshape(-1, *matrices.shape[-2:])
    outside[:, graph.parents, graph.children] = False
    if outside.any():
        extra = [f"{graph.nodes[i]} -> {graph.nodes[j]}" for i, j in np.argwhere(outside.any(0))]
        raise DataError(
            f"Each draw has its own graph, and {outside.any(axis=(1, 2)).sum()} of {len(outside)} "
            f"have edges that the network lacks: {join_labels(extra)}. {_REFIT}"
        )
    ends = (xr.DataArray(nodes, dims="edge") for nodes in (graph.parents, graph.children))
    return matrices.isel(dict(zip(_PAIR, ends, strict=True)))
