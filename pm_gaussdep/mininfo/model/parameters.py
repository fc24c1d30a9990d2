"""Reading θ and the observed table of a likelihood, by label wherever they have labels."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.model.values import current_value
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import find_labels, loose_spelling
from pm_gaussdep._shared.types import Tensor, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.inputs.options import in_term_order

NO_MINIBATCHES = (
    "gd.MinInfo cannot take a minibatch or total_size: its likelihood belongs to the whole table, "
    "and is not a sum over rows. Give it fixed data, or use gd.PseudoMinInfo for a large table."
)


def term_spelling(label: Hashable) -> Hashable:
    """Return the same key for a product whatever the order of its columns."""
    return tuple(sorted(str(loose_spelling(part)) for part in str(label).split(":")))


def read_theta(values: ValuesLike, terms: list[str], batch: Sequence[str | None] = ()) -> Tensor:
    """Return θ with the terms on its last axis, after the model's dimensions ``batch``."""
    theta = Labelled.read("theta", in_term_order(values, terms, "theta"))
    if isinstance(values, Mapping):  # its keys have settled the order
        theta = Labelled("theta", theta.tensor, theta.shape, theta.dims, [[] for _ in theta.shape])
    axes = range(len(theta.shape))
    if len(axes) > 1:
        last = _term_axis(theta, terms)
        theta = theta.transpose([*(axis for axis in axes if axis != last), last])
    length = theta.shape[-1] if theta.shape else 1
    if length not in (None, len(terms)):  # a bare input is checked when it gets a value
        raise ModelError(
            f"theta has {length} entries, and there are {len(terms)} terms: {join_labels(terms)}. "
            "Give its prior dims='term', in a model with coords=statistics.coords."
        )
    tensor = pt.atleast_1d(theta.tensor).astype("float64")
    tensor = pt.specify_shape(tensor, (*[None] * (tensor.ndim - 1), len(terms)))
    if theta.shape:
        tensor = _take(tensor, theta, -1, terms)
    return _in_batch_order(tensor, theta, batch) if len(axes) > 1 and any(batch) else tensor


def _term_axis(theta: Labelled, terms: list[str]) -> int:
    """Return the axis that has the terms' labels, or else their dimension, or else the last."""
    axes = range(len(theta.shape))
    labelled = [
        axis
        for axis in axes
        if (find_labels(theta.coordinate(axis) or [], terms, term_spelling) >= 0).all()
    ]
    named = [axis for axis in axes if str(theta.dims[axis]).rpartition("_")[2] == "term"]
    fitting = [axis for axis in axes if theta.shape[axis] == len(terms)]
    if theta.by_name and not (labelled or named) and len(fitting) > 1:
        raise ModelError(
            f"theta has the dimensions {join_labels(theta.dims)}, and none is labelled with the "
            "terms. Give it the dimension 'term', in a model with coords=statistics.coords."
        )
    return max(labelled or named or (fitting if theta.by_name else []) or axes)


def _take(tensor: Tensor, theta: Labelled, axis: int, wanted: Sequence[Hashable]) -> Tensor:
    order = theta.order(axis, wanted, term_spelling)
    return tensor if (order == np.arange(len(order))).all() else tensor.take(order, axis)


def _in_batch_order(tensor: Tensor, theta: Labelled, batch: Sequence[str | None]) -> Tensor:
    """Line the leading axes up with dimensions: by name or label, and otherwise from the right."""
    coords, count = pm.modelcontext(None).coords, tensor.ndim - 1
    source: dict[int, int] = {}
    for place, dim in enumerate(batch):
        axis = theta.find_axis(coords.get(dim) or [None], [dim]) if dim else None
        if axis is not None and axis < count and axis not in source.values():
            source[place] = axis
    places = [place for place in range(len(batch)) if place not in source]
    axes = [axis for axis in range(count) if axis not in source.values()]
    if len(axes) > len(places) or (axes and theta.by_name):
        raise ModelError(
            f"theta has the dimensions {theta.dims[:-1]} before its terms, and the tables have "
            f"{tuple(batch)}. Give them the same ones."
        )
    source.update(zip(places[::-1], axes[::-1], strict=False))
    for place, axis in source.items():
        if (labels := coords.get(batch[place])) and theta.shape[axis] == len(labels):
            tensor = _take(tensor, theta, axis, labels)
    return tensor.dimshuffle(*(source.get(place, "x") for place in range(len(batch))), count)


def read_observed(observed: Tensor | np.ndarray, table: Table) -> Labelled:
    """Return encoded tables, which must be rearrangements of ``table``."""
    data = Labelled.read("observed", observed)
    if data.by_name and (axis := data.find_axis(table.layout.labels)) is not None:
        data = data.transpose([*(k for k in range(len(data.shape)) if k != axis), axis])
    values = current_value(data.tensor)
    if values is None:
        raise ModelError(NO_MINIBATCHES)
    check_columns("observed", data.coordinate(-1) if data.shape else None, table)
    for one in values.reshape(-1, *np.atleast_2d(values).shape[-2:]):
        table.locate(one)
    return data


def check_columns(what: str, labels: Sequence[Hashable] | None, table: Table) -> None:
    """Refuse labels for the columns of an encoded table, if they are in another order."""
    places = find_labels(labels or [], table.layout.labels, loose_spelling)
    if ((places >= 0) & (places != np.arange(len(places)))).any():
        raise ModelError(
            f"{what} labels the columns {join_labels(labels or [])}, but an encoded table has them "
            f"in the order {join_labels(table.layout.labels)}. List the coordinates in that order."
        )
