"""The log-density of a network as a PyTensor graph: by row, and summed at a cost free of rows."""

import operator

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.values import constant_value
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.core.sufficient import families
from pm_gaussdep.network.inputs.do import AGREEMENT, reconcile
from pm_gaussdep.network.model.general import rows_and_total, summarised_total
from pm_gaussdep.network.model.layout import RVInputs
from pm_gaussdep.network.model.lengths import check_rows, resized_together
from pm_gaussdep.network.model.ops import RowsAndTotal

_HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
#: Up to this many missing cells in a row, a graph that grows with them is still quick to compile.
_FEW_GAPS = 3


def log_density(value: Array, given: RVInputs) -> Array:
    """Return the log-density of each row of ``value``, in which NaN marks a missing cell."""
    check_rows(value, given)
    by_row = value, given.mask, given.levels, given.doses, given.groups
    fixed: list[Array] = [constant_value(part) for part in by_row]
    if any(array is None for array in fixed):
        return _symbolic_rows(value, given)

    *cells, doses, groups = fixed
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in (*cells, doses)), groups.shape)
    shape = (*batch, cells[0].shape[-1])
    values, mask, levels = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in cells)
    names = [f"net.nodes[{position}]" for position in range(shape[-1])]
    values = reconcile(values, mask, levels, names, range(len(values)))
    given = given._replace(mask=mask.reshape(shape))
    general = any(given.features())
    if general:
        rows = _checked(rows_and_total(values.reshape(shape), given)[0], given)
    else:
        rows = _rows(values.reshape(shape), given)
    if len(shape) != 2 or any(part.ndim > 1 for part in given.parameters):
        return rows

    groups, doses = (
        np.broadcast_to(groups, batch),
        np.broadcast_to(doses, (*batch, doses.shape[-1])),
    )
    table = np.hstack([values, doses]) if doses.size else values
    if general:
        return RowsAndTotal()(rows, _checked(summarised_total(table, mask, groups, given), given))
    whole = ~np.isnan(values).any(axis=1)
    if 2 * (groups.max(initial=0) + 1) > whole.sum():  # the summaries would be no smaller
        return rows
    total = _total(table[whole], mask[whole], groups[whole], given)
    if not whole.all():
        rest = given._replace(mask=mask[~whole], doses=doses[~whole], groups=groups[~whole])
        total += _rows(values[~whole], rest).sum()
    return RowsAndTotal()(rows, total)


def _symbolic_rows(value: Array, given: RVInputs) -> Array:
    # pm.Data refuses NaN, so most symbolic values can do without the graph for missing cells.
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

    if not any(given.features()):
        return checked(_rows(filled, given, has_gaps))
    rows, total = rows_and_total(filled, given)
    rows = checked(_checked(rows, given))
    return rows if total is None else RowsAndTotal()(rows, checked(_checked(total, given)))


def _rows(values: Array, given: RVInputs, has_gaps: bool | None = None) -> Array:
    """Return the log-density of each row; ``values`` are numbers unless ``has_gaps`` is given."""
    xp = backend(values).xp
    missing = xp.isnan(values)
    has_gaps = bool(missing.any()) if has_gaps is None else has_gaps
    if has_gaps:
        values = xp.where(missing, 0.0, values)
    size, free = given.sigma.type.shape[-1], 1.0 - given.mask
    columns = size + pt.as_tensor_variable(given.doses).type.shape[-1]
    matrix = backend(given.weights).scatter(given.weights, given.edges[0], given.edges[1], columns)
    product = operator.matmul if matrix.ndim == 2 else pt.vecmat
    if columns > size:
        matrix, driven = matrix[..., :size, :size], product(given.doses, matrix[..., size:, :size])
    inherited = product(values, matrix) + driven if columns > size else product(values, matrix)
    scale = free / given.sigma
    residuals = (values - inherited - given.intercepts - given.offset[given.groups]) * scale
    volume = 0.0
    if has_gaps:
        residuals, volume = _marginalise(residuals, np.eye(size) - matrix, scale, missing)
    normaliser = (free * (pt.log(given.sigma) + _HALF_LOG_TWO_PI)).sum(axis=-1)
    return _checked(volume - normaliser - 0.5 * (residuals**2).sum(axis=-1), given)


def _marginalise(
    residuals: Array, slopes: Array, scale: Array, missing: Array
) -> tuple[Array, ...]:
    """Integrate over the missing cells, in which the scaled residuals are linear.

    Return the residuals at the most likely values of those cells, and the log of the Gaussian
    integral around them. Rows are padded to the most cells that any of them misses.
    """
    xp = backend(missing).xp
    counts = missing.sum(axis=-1)
    slots = xp.arange(xp.maximum(counts.max(), 1))
    nodes = xp.argsort(1 - missing.astype("int8"), axis=-1)[..., slots]
    used = pt.as_tensor_variable(slots < counts[..., None]).astype("float64")
    volume = _HALF_LOG_TWO_PI * counts
    if slopes.ndim == 2 and not is_tensor(slots) and len(slots) <= _FEW_GAPS:
        # Gram-Schmidt in plain arithmetic is several times faster than LAPACK on each tiny matrix.
        pending = [slopes[nodes[..., s]] * used[..., s, None] * scale for s in slots] + [residuals]
        for slot in slots:
            axis, *pending = pending
            length = (axis**2).sum(axis=-1, keepdims=True) + 1 - used[..., slot, None]
            pending = [v - axis * (axis * v).sum(axis=-1, keepdims=True) / length for v in pending]
            volume = volume - 0.5 * pt.log(length[..., 0])
        return pending[0], volume
    stacked = slopes[nodes] if slopes.ndim == 2 else pt.eye(slopes.shape[-1])[nodes] @ slopes
    stacked = stacked * used[..., None] * scale[..., None, :]
    padding = pt.eye(used.shape[-1]) * (1 - used[..., None])
    factor = pt.linalg.cholesky(stacked @ stacked.mT + padding)
    pull = (stacked * residuals[..., None, :]).sum(axis=-1)
    step = pt.linalg.cho_solve((factor, True), pull, b_ndim=1)
    volume = volume - pt.log(backend(factor).diagonal(factor)).sum(axis=-1)
    return residuals - (step[..., None] * stacked).sum(axis=-2), volume


def _total(
    values: Floats,
    mask: Flags,
    groups: Ints,
    given: RVInputs,
) -> Array:
    """Return the summed log-density of complete rows from their sufficient statistics.

    A node's residual sum of squares is the part within groups, which its triangular factor gives
    with one term for each parent and one that no weight can reduce, plus that of the group means.
    """
    edges = constant_value(given.edges)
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
