"""The log-density of a network as a PyTensor graph: by row, and summed at a cost free of rows."""

import operator

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.tensors import constant_value
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.do import AGREEMENT, Marks
from pm_gaussdep.network.model.layout import RVInputs, check_rows, resized_together
from pm_gaussdep.network.model.ops import NetworkDensity, RowsAndTotal
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.network.sufficient import Patterns, families, patterns, single_rows

_HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_density(value: Array, given: RVInputs) -> Array:
    """Return the log-density of each row of ``value``, in which NaN marks a missing cell."""
    check_rows(value, given)
    by_row = value, given.mask, given.levels, given.doses, given.groups, given.depth
    fixed: list[Array] = [constant_value(part) for part in by_row]
    if any(array is None for array in fixed):
        return _symbolic_rows(value, given)

    *cells, doses, groups, depth = fixed
    batch = np.broadcast_shapes(
        *(part.shape[:-1] for part in (*cells, doses)), groups.shape, depth.shape
    )
    shape = (*batch, cells[0].shape[-1])
    values, mask, levels = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in cells)
    names = [f"net.nodes[{position}]" for position in range(shape[-1])]
    values = Marks.of(mask, levels).fill(values.astype(float), names, range(len(values)))
    given = given._replace(mask=mask.reshape(shape))
    general = any(given.features()) or given.by_group or np.isnan(values).any()
    if general:
        rows = _checked(rows_and_total(values.reshape(shape), given)[0], given)
    else:
        rows = _rows(values.reshape(shape), given)
    if len(shape) != 2 or _is_batch(given):
        return rows

    groups, depth = np.broadcast_to(groups, batch), np.broadcast_to(depth, batch)
    doses = np.broadcast_to(doses, (*batch, doses.shape[-1]))
    table = np.hstack([values, doses]) if doses.size else values
    if general:
        readout = Readout.of(np.array(constant_value(given.limits)), depth)
        found = patterns(table, mask, groups, readout, given.by_group, summarise_counts=True)
        return RowsAndTotal()(rows, _checked(summarised_total(found, given), given))
    if 2 * (groups.max(initial=0) + 1) > len(values):  # the summaries would be no smaller
        return rows
    return RowsAndTotal()(rows, _total(table, mask, groups, given))


def _is_batch(given: RVInputs) -> bool:
    return given.intercepts.ndim > 1 or any(part.ndim > 2 for part in given[1:5])


def _symbolic_rows(value: Array, given: RVInputs) -> Array:
    # pm.Data refuses NaN, so most symbolic values can do without the kernel for missing cells.
    roots = list(graph_inputs([value]))
    held = [r.get_value(borrow=True) for r in roots if isinstance(r, SharedVariable)]
    if any(np.ma.is_masked(array) for array in held):
        raise DataError(
            "pm.set_data was given missing cells, which pm.Data cannot hold. Use "
            "freeze_dims_and_data(model), or give such data as a table or through pm.observe."
        )
    held += [root.data for root in roots if isinstance(root, Constant)]
    is_input = value.owner is None and not held
    has_gaps = is_input or any(isinstance(a, np.ndarray) and np.isnan(a).any() for a in held)
    value = resized_together(value, value, given)
    stated = given.mask & ~pt.isnan(given.levels)
    differs = pt.abs(value - given.levels) > AGREEMENT * pt.abs(given.levels)
    filled = pt.where(stated, given.levels, value)

    sound = [~(stated & differs)] + [~pt.isnan(given.doses)] * bool(given.doses.type.shape[-1])

    def checked(result: Array) -> Array:
        return check_parameters(result, *sound, msg="the data hold every input, and what do sets")

    if not (has_gaps or given.by_group or any(given.features())):
        return checked(_rows(filled, given))
    rows, total = rows_and_total(filled, given)
    rows = checked(_checked(rows, given))
    return rows if total is None else RowsAndTotal()(rows, checked(_checked(total, given)))


def _rows(values: Array, given: RVInputs) -> Array:
    """Return the log-density of complete rows of an acyclic network with independent noise."""
    size, free, given = given.sigma.type.shape[-1], 1.0 - given.mask, given.for_rows()
    columns = size + pt.as_tensor_variable(given.doses).type.shape[-1]
    matrix = backend(given.weights).scatter(given.weights, given.edges[0], given.edges[1], columns)
    product = operator.matmul if matrix.ndim == 2 else pt.vecmat
    if columns > size:
        matrix, driven = matrix[..., :size, :size], product(given.doses, matrix[..., size:, :size])
    inherited = product(values, matrix) + driven if columns > size else product(values, matrix)
    residuals = values - inherited - given.intercepts - given.offset[given.groups]
    normaliser = (free * (pt.log(given.sigma) + _HALF_LOG_TWO_PI)).sum(axis=-1)
    squares = ((residuals * (free / given.sigma)) ** 2).sum(axis=-1)
    return _checked(-normaliser - 0.5 * squares, given)


def _total(values: Floats, mask: Flags, groups: Ints, given: RVInputs) -> Array:
    """Return the summed log-density of complete rows from their sufficient statistics.

    A node's residual sum of squares is the part within groups, which its triangular factor gives
    with one term for each parent and one that no weight can reduce, plus that of the group means.
    """
    edges, given = constant_value(given.edges), given.for_rows()
    assert edges is not None
    summaries = list(families(edges, values, mask, groups))
    counts = np.column_stack([family.counts for family in summaries]).astype(float)
    own_means = np.column_stack([family.means[:, -1] for family in summaries])
    squares: Array = np.array([family.factor[-1, -1] ** 2 for family in summaries])
    offset = given.offset[: len(counts)]
    gaps = (own_means - given.intercepts - offset).ravel()

    if edges.size:
        parent_means, response = np.zeros((len(counts), edges.shape[1])), np.zeros(edges.shape[1])
        terms, columns, entries = [], [], []
        for incoming, _, _, means, factor in summaries:
            parent_means[:, incoming], response[incoming] = means[:, :-1], factor[:-1, -1]
            upper = np.triu_indices(len(incoming))
            terms.append(incoming[upper[0]])
            columns.append(incoming[upper[1]])
            entries.append(factor[upper])
        fitted = np.concatenate(entries) * given.weights[np.concatenate(columns)]
        within = pt.as_tensor_variable(response)[np.concatenate(terms)].inc(-fitted)
        squares = pt.as_tensor_variable(squares)[edges[1]].inc(within**2)
        # Flat indices fuse with their arithmetic, and compile faster than a slice and an index.
        group, edge = np.indices(parent_means.shape).reshape(2, -1)
        cells = group * counts.shape[1] + edges[1, edge]
        gaps = gaps[cells].inc(-parent_means.ravel() * given.weights[edge])

    squares = squares + (counts.ravel() * gaps**2).reshape(counts.shape).sum(axis=0)
    by_node = counts.sum(axis=0) * (pt.log(given.sigma) + _HALF_LOG_TWO_PI)
    return _checked(-(by_node + 0.5 * squares / given.sigma**2).sum(), given)


def _checked(log_density: Array, given: RVInputs) -> Array:
    checked = check_parameters(log_density, given.sigma > 0, msg="sigma > 0")
    if constant_value(given.noise) is not None:
        return checked
    return check_parameters(checked, given.noise >= 0, msg="measurement_sigma >= 0")


def _parameters(given: RVInputs) -> Array:
    """Return the weights, sigmas, noises and correlations side by side, for the kernel."""
    blank = sum(pt.zeros((*tuple(part.shape)[:-1], 1)) for part in given[1:5])
    return pt.concatenate([part + blank for part in given[1:5] if part.type.shape[-1]], axis=-1)


def _arguments(found: Patterns, centres: Array, given: RVInputs) -> tuple[Array, ...]:
    parameters = _parameters(given)
    parameters = parameters.reshape((-1, parameters.shape[-1])) if _is_batch(given) else parameters
    tables = given.edges, given.links, given.limits
    return found.means, centres, parameters, *found.summaries, *tables


def summarised_total(found: Patterns, given: RVInputs) -> Array:
    """Return the summed log-density of constant readings and inputs, from their summaries."""
    centres = given.intercepts + given.offset[found.groups]
    return NetworkDensity(True)(*_arguments(found, centres, given))[0] + found.constant


def rows_and_total(values: Array, given: RVInputs) -> tuple[Array, Array | None]:
    """Return each row's log-density and, for one table, their sum in one pass."""
    size, inputs = given.sigma.type.shape[-1], given.doses.type.shape[-1]
    shape = tuple(_parameters(given).shape)[:-2]
    models = given.groups if given.by_group else 0
    if shape:
        models = pt.arange(pt.prod(shape), dtype="int64").reshape(shape)
    parts = [values, given.intercepts + given.offset[given.groups], given.mask, given.doses]
    parts = [*map(pt.as_tensor, parts), pt.as_tensor(models)[..., None], given.depth[..., None]]
    blank: Array = sum(pt.zeros((*tuple(p.shape)[:-1], 1), dtype="bool") for p in parts)
    batch = tuple(blank.shape)[:-1]

    def flat(part: Array, width: int) -> Array:
        whole = pt.broadcast_to(part, (*batch, width))
        return whole if len(batch) == 1 else whole.reshape((-1, width))

    values, centres, mask = (flat(part, size) for part in parts[:3])
    values = pt.concatenate([values, flat(parts[3], inputs)], axis=-1) if inputs else values
    models, depth = (flat(part, 1)[:, 0] for part in parts[4:])
    arguments = _arguments(single_rows(values, mask, models, depth), centres, given)
    rows = NetworkDensity(False)(*arguments)
    if len(batch) == 1:
        return rows, NetworkDensity(True)(*arguments)[0]
    return pt.specify_shape(rows.reshape(batch), blank.type.shape[:-1]), None
