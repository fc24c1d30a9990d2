"""The information that a transition table implies, as a variable of a PyMC model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.options import check_count, check_limit, nats_per
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import Array, Tensor, ValuesLike
from pm_gaussdep.sequences.core.chains import Chains
from pm_gaussdep.sequences.core.counts import ratio
from pm_gaussdep.sequences.events import Sequences, as_events
from pm_gaussdep.sequences.inputs.tuples import tuple_starts
from pm_gaussdep.sequences.model.axes import read_labelled
from pm_gaussdep.sequences.model.transition import Transition

PARTS = ("pooled", "memory", "variability")
MAX_POOLED_CELLS = 10_000_000


def SequenceInformation(
    name: str,
    transition: ValuesLike,
    length: int = 2,
    *,
    split: bool = False,
    weights: ValuesLike | Sequences | None = None,
    normalized: bool = False,
    units: str = "bits",
    dims: str | Sequence[str | None] | None = None,
) -> Tensor:
    """Add the total correlation of successive events in a stationary Markov chain to the model.

    Parameters
    ----------
    name : str
        The Deterministic's name.
    transition : tensor_like
        Probabilities of shape ``(..., pasts, states)``, as for :class:`MarkovSequence`. There is
        one result for each table.
    length : int
        The number of events in a tuple.
    split : bool
        Given a table for each animal, return three numbers along ``<name>_part``. ``pooled`` is the
        information in the tuples of all animals together; ``memory`` is the mean information within
        an animal; and ``variability`` is the difference, which is negative if the animals' memories
        cancel. Animals × states^length may be at most 10 million.
    weights : array-like or Sequences, optional
        With ``split``, each animal's share of the tuples; equal by default. Labels are
        matched to those of ``transition``. ``Sequences`` give
        their own numbers of tuples, so that ``pooled`` is what :func:`sequence_information`
        estimates.
    normalized : bool
        Whether to divide by the most that the margins allow; with ``split``, the pooled margins.
    units : {"bits", "nats"}
        The unit of information.
    dims : str or tuple of str, optional
        The dimensions of the result; by default the leading ones of ``transition``. The values
        follow the labels of these dimensions.

    Returns
    -------
    TensorVariable

    Examples
    --------
    Two animals with opposite biases and no memory:

    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> with pm.Model() as model:
    ...     parts = gd.SequenceInformation("info", [[[0.8, 0.2]], [[0.2, 0.8]]], split=True)
    >>> model.coords["info_part"]
    ('pooled', 'memory', 'variability')
    >>> abs(parts.eval(mode="FAST_COMPILE")).round(3).tolist()
    [0.096, 0.0, 0.096]
    """
    model, scale, length = pm.modelcontext(None), nats_per(units), check_count("length", length, 2)
    table = Transition(transition, weights.groups if isinstance(weights, Sequences) else ())
    table.check_stationary()
    chains = Chains(table.tables, *table.shape[-2:])
    each = chains.entropies(length)
    if not split:
        if weights is not None:
            raise ModelError("weights pool the animals, which needs split=True.")
        value = each.normalized if normalized else each.total_correlation / scale
        own = table.variable.dims[:-2]
        named = table.named or table.variable.by_name
        if dims is None and own and named and all(dim in model.coords for dim in own):
            dims = own
        value = _follow_dims(value.reshape(table.shape[:-2]), table.variable, dims)
        return pm.Deterministic(name, value, dims=dims)

    if len(table.shape) != 3:
        raise ModelError(
            f"split=True needs a table for each animal, (groups, pasts, states), not {table.shape}."
        )
    cells = table.shape[0] * chains.states ** min(length, 64)
    check_limit("groups times tuples", cells, MAX_POOLED_CELLS, "Use a shorter length.")
    shares = _read_weights(weights, table, length)
    shares = shares / shares.sum()
    pooled = chains.pooled_entropies(shares, length)
    memory = (shares * each.total_correlation).sum()
    parts = pt.stack([pooled.total_correlation, memory, pooled.total_correlation - memory])
    if dims is None:
        dims = f"{name}_part"
        model.add_coord(dims, PARTS)
    labels = model.coords.get(dims if isinstance(dims, str) else dims[0]) or ()
    if len(labels) == len(PARTS) and (places := find_labels(PARTS, labels)).max() >= 0:
        if places.min() >= 0:
            parts = parts[places]
        elif ((places >= 0) & (places != range(len(PARTS)))).any():
            raise ModelError(f"dims has the labels {labels}, but the parts are {PARTS}.")
    return pm.Deterministic(
        name, ratio(parts, pooled.ceiling) if normalized else parts / scale, dims=dims
    )


def _follow_dims(value: Tensor, table: Labelled, dims: str | Sequence[str | None] | None) -> Tensor:
    """Put a result for each table in the order of the dimensions that it is to be stored under."""
    names = [dims] if isinstance(dims, str) else list(dims or ())
    if len(names) != value.ndim:
        return value
    axes = list(range(value.ndim))
    if None not in names and len(set(names)) == len(names) and set(names) == set(table.dims[:-2]):
        axes = [table.dims.index(name) for name in names]
    for name, axis in zip(names, axes, strict=True):
        labels = pm.modelcontext(None).coords.get(name) or ()
        if len(labels) == table.shape[axis]:
            places = table.order(axis, labels)
            value = pt.take(value, places, axis=axis) if (np.diff(places) < 0).any() else value
    return value.transpose(axes) if axes != sorted(axes) else value


def _read_weights(weights: ValuesLike | Sequences | None, table: Transition, length: int) -> Array:
    size = table.shape[0]
    if weights is None:
        return np.ones(size)
    if is_tensor(weights) or isinstance(weights, xr.DataArray):
        given = read_labelled("weights", weights)
        if given.shape not in ((size,), (None,)):
            raise ModelError(f"weights must be {size} numbers, one for each animal.")
        if own := given.coordinate(0):
            series = pd.Series(range(size), label_index(own)).sort_index()
            order = np.argsort(table.positions(0, list(series.index), "groups"))
            places = series.to_numpy()[order]
        else:
            places = given.order(0, table.variable.coordinate(0) or range(size))
        if is_tensor(weights):
            tensor = pt.specify_shape(given.tensor, (size,))
            return tensor[places] if (np.diff(places) < 0).any() else tensor
        weights = np.asarray(weights)[places]
    labels = None
    if isinstance(weights, Sequences):
        events, labels = as_events(weights), list(weights.groups)
        starts = tuple_starts(events.layout, events.arranged >= 0, length)
        weights = np.bincount(events.layout.group[starts], minlength=len(labels))
    elif isinstance(weights, pd.Series | dict):
        series = pd.Series(weights).sort_index()
        labels, weights = list(series.index), series
    numbers = real_array("weights", weights)
    if labels:
        placed = np.zeros(size)
        placed[table.positions(0, labels, "groups")] = numbers
        numbers = placed
    if numbers.shape != (size,) or not ((numbers >= 0).all() and 0 < numbers.sum() < np.inf):
        raise ModelError(f"weights must be {size} numbers of at least 0, one for each animal.")
    return numbers
