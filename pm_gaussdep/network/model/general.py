"""The log-density of a network with loops, hidden causes or measurement noise, as a graph."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.core.sufficient import patterns
from pm_gaussdep.network.model.density import NetworkDensity
from pm_gaussdep.network.model.layout import RVInputs


def rows_and_total(values: Array, given: RVInputs) -> tuple[Array, Array | None]:
    """Return each row's log-density and, for one table and one model, their sum in one pass."""
    size, inputs = given.sigma.type.shape[-1], given.doses.type.shape[-1]
    parts = [values, given.intercepts + given.offset[given.groups], given.mask, given.doses]
    parts = [pt.as_tensor_variable(part) for part in parts]
    shared = [given.weights, given.sigma, given.noise]
    blank: Array = sum(pt.zeros((*tuple(p.shape)[:-1], 1), dtype="bool") for p in parts + shared)
    values, centres, mask, doses = (
        pt.broadcast_to(part, (*tuple(blank.shape)[:-1], width))
        for part, width in zip(parts, (size, size, size, inputs), strict=True)
    )
    tables = [pt.concatenate([values, doses], axis=-1) if inputs else values, centres, mask]
    # The kernel takes a table for each model. If the models differ by row, so do the tables.
    apart = values.ndim == 1 or any(p.ndim > 1 and not p.type.broadcastable[-2] for p in shared)
    if apart:
        tables = [table[..., None, :] for table in tables]
    else:
        shared = [p[..., 0, :] if p.ndim > 1 else p for p in shared]
    rows, empty = tables[0].shape[-2], np.zeros((size + inputs, size + inputs))
    summaries = empty[:0], pt.zeros(rows + 1, dtype="int64"), empty
    arguments = (*tables[:2], *shared, pt.ones(rows), tables[2], *summaries, given.edges)
    if tables[0].ndim > 2:
        result = Blockwise(NetworkDensity(False))(*arguments)
    else:
        result = NetworkDensity(False)(*arguments)
    if apart or values.ndim > 2:
        return result[..., 0] if apart else result, None
    return result, NetworkDensity(True)(*arguments)[0]


def summarised_total(values: Floats, mask: Flags, groups: Ints, given: RVInputs) -> Array:
    """Return the summed log-density of constant readings and inputs, from their `patterns`."""
    found = patterns(values, mask, groups)
    centres = given.intercepts + given.offset[found.groups]
    parameters = given.weights, given.sigma, given.noise
    return NetworkDensity(True)(found.means, centres, *parameters, *found.summaries, given.edges)[0]
