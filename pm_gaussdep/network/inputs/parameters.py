"""Reading a vector of parameters, by label if it has labels and by position if not."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, repeated, suggest
from pm_gaussdep._shared.types import Array


def label_text(label: Any) -> str:
    """Return a label as coordinates spell it: a pair becomes ``"parent -> child"``."""
    is_pair = isinstance(label, tuple) and len(label) == 2
    return f"{label[0]} -> {label[1]}" if is_pair else str(label)


def match_labels(what: str, given: Sequence[Any], wanted: Sequence[Hashable]) -> list[int]:
    """Return the position in ``given`` of each wanted label; the two must hold the same ones."""
    texts = [str(label) for label in wanted]
    known = set(texts)
    ours = [str(label) if str(label) in known else label_text(label) for label in given]
    position = {text: i for i, text in enumerate(ours)}
    if twice := repeated(ours):
        raise ModelError(f"{what} has duplicate labels: {join_labels(twice)}.")
    if absent := [text for text in texts if text not in position]:
        raise ModelError(
            f"{what} has no entry for {join_labels(absent)}.{suggest(absent[0], ours)} "
            f"Its labels are {join_labels(ours)}."
        )
    if extra := [text for text in ours if text not in known]:
        raise ModelError(f"{what} has entries that match nothing: {join_labels(extra)}.")
    return [position[text] for text in texts]


def is_counter(dim: Hashable) -> bool:
    """Tell whether a dimension is one that ArviZ or xarray named, and numbered, by default."""
    return re.fullmatch(r"(.*_)?dim_\d+", str(dim)) is not None


def read_vector(what: str, value: Any, labels: Sequence[Hashable], kind: str) -> Array:
    """Return numbers or a tensor whose last axis follows ``labels``; a scalar is repeated."""
    if isinstance(value, list | tuple) and any(is_tensor(item) for item in value):
        value = backend(*value).xp.stack(value, axis=-1)
    if isinstance(value, Mapping):
        items = list(value.values())
        chosen = [items[i] for i in match_labels(what, list(value), labels)]
        return read_vector(what, chosen, labels, kind)
    if is_tensor(value):
        return _read_tensor(what, value, labels, kind)
    if isinstance(value, pd.Series | pd.DataFrame):
        axis = value.axes[-1]
        unlabelled = isinstance(axis, pd.RangeIndex) and set(axis) != set(labels)
        if not unlabelled:
            value = value.to_numpy()[..., match_labels(what, list(axis), labels)]
    elif isinstance(value, xr.DataArray) and value.ndim and value.dims[-1] in value.coords:
        given = value[value.dims[-1]].to_numpy().tolist()
        numbered = given == list(range(len(labels))) and set(given) != set(labels)
        if not numbered and not is_counter(value.dims[-1]):
            value = value.to_numpy()[..., match_labels(what, given, labels)]
    numbers = np.array(value, dtype=float)
    if not numbers.ndim:
        numbers = np.full(len(labels), numbers)
    _check_length(what, numbers.shape[-1], labels, kind)
    if (bad := ~np.isfinite(numbers)).any():
        raise ModelError(f"{what} is not finite for {labels[np.argwhere(bad)[0, -1]]!r}.")
    return numbers


def _read_tensor(what: str, value: Any, labels: Sequence[Hashable], kind: str) -> Array:
    ops = backend(value)
    if hasattr(value.type, "dims"):  # a variable of pymc.dims
        return _read_tensor(what, value.values, labels, kind)
    tensor = ops.asarray(value)
    if not tensor.ndim:
        return ops.xp.full((len(labels),), tensor)
    check_coords(what, value, labels)
    _check_length(what, current_shape(tensor)[-1], labels, kind)
    return ops.xp.specify_shape(tensor, (*[None] * (tensor.ndim - 1), len(labels)))


def _check_length(what: str, length: int | None, labels: Sequence[Hashable], kind: str) -> None:
    if length not in (None, len(labels)):
        raise ModelError(
            f"{what} has {length} entries on its last axis, but needs one for each {kind}: "
            f"{len(labels)} ({join_labels(labels)})."
        )


def current_shape(tensor: Array) -> tuple[int | None, ...]:
    """Return a tensor's shape with its data as they now stand, with ``None`` where unknown."""
    from pymc.pytensorf import resolve_shapes
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph.traversal import explicit_graph_inputs

    if None not in tensor.type.shape:
        return tensor.type.shape
    return tuple(
        int(length.eval(mode="FAST_COMPILE"))
        if all(isinstance(root, SharedVariable) for root in explicit_graph_inputs([length]))
        else None
        for length in resolve_shapes(tuple(tensor.shape))
    )


def model_coords(variable: Any, axis: int) -> Sequence[Any] | None:
    """Return the labels of an axis of a variable in the current model, if it has any."""
    import pymc as pm

    model = pm.Model.get_context(error_if_none=False)
    if model is None or model.named_vars.get(variable.name) is not variable:
        return None
    dims = model.named_vars_to_dims.get(variable.name)
    return model.coords.get(dims[axis]) if dims else None


def check_coords(what: str, variable: Any, labels: Sequence[Hashable]) -> None:
    """Refuse a model variable whose last axis has the network's labels in another order."""
    given = [str(label) for label in model_coords(variable, -1) or ()]
    wanted = [str(label) for label in labels]
    if given != wanted and sorted(given) == sorted(wanted):
        raise ModelError(
            f"The coordinates of {what} ({join_labels(given)}) are not in the network's order "
            f"({join_labels(wanted)}), and tensors go by position. Use pm.Model(coords=net.coords)."
        )
