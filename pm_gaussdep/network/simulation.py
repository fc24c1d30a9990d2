"""Rows drawn from a network: each at its equilibrium or, with lags, one after another.

`SEM.simulate` and the predictive draws of `GaussianNetwork` share this code.
"""

from collections.abc import Sequence

import numpy as np

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.lags import read_series
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, TableLike
from pm_gaussdep.network import moments
from pm_gaussdep.network.conditions import (
    Condition,
    Design,
    design_rows,
    fixed_nodes,
    read_design,
    reading_rows,
)
from pm_gaussdep.network.do import Levels
from pm_gaussdep.network.experiment import read_for_graph
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.readings import Readings, Readout, read_readings
from pm_gaussdep.network.sufficient import alike_rows

#: A forecast summarises at least this many paths.
_PATHS = 4000


def _pushes(graph: Graph, models: Models, normals: Floats, mask: Flags, values: Floats) -> Floats:
    """Turn standard normals ``(..., variable)`` into what each variable is before its parents act.

    ``values`` holds the levels of the nodes that ``mask`` sets, and then the inputs.
    """
    noises = normals[..., : (size := len(graph.nodes))]
    if graph.links:
        matrix = moments.correlation_matrix(graph.link_table, models.correlations, size)
        noises = np.matvec(np.linalg.cholesky(matrix), noises)
    own = noises * models.sigma + models.intercepts
    normals[..., :size] = np.where(mask, values[..., :size], own)
    normals[..., size : values.shape[-1]] = values[..., size:]
    return normals


def _levels(graph: Graph, pushes: Floats, weights: Floats, mask: Flags, groups: Ints) -> Floats:
    """Return the nodes' levels, or NaN where there is no equilibrium.

    ``weights`` has an axis of groups before its own. Without loops each edge is followed in turn,
    and with them rows that are alike share one solution.
    """
    size, edges = len(graph.nodes), graph.edge_table
    if not graph.has_loops:
        levels, free, weights = np.moveaxis(pushes, -1, 0).copy(), ~mask.T, weights[..., groups, :]
        for parent, child, edge in zip(*edges[:2, edges[2]].tolist(), edges[2], strict=True):
            levels[child] += weights[..., edge] * free[child] * levels[parent]
        return np.moveaxis(levels[:size], 0, -1)
    fixed, groups = np.broadcast_arrays(np.atleast_2d(mask), groups[..., None])
    alike, levels = alike_rows(fixed, groups[:, 0]) if len(fixed) else [], pushes.copy()
    firsts = [rows[0] for rows in alike]
    cut = weights[..., groups[firsts, 0], :] * ~fixed[firsts][:, edges[1]]
    effects = moments.effects_under(graph, cut, np.zeros(size, dtype=bool))
    for entry, rows in enumerate(alike):
        at = (..., rows, slice(None)) if len(alike) > 1 else (...,)
        levels[at] = np.vecmat(pushes[at], effects[..., entry, :, :])
    return np.where(mask, pushes[..., :size], levels[..., :size])


def predictive_rows(graph: Graph, normals: Floats, *arrays: Array) -> Floats:
    """Return the readings that standard normals give, for the variables and then for any noise.

    The ``arrays`` are each row's `Models`, whose weights keep their axis of groups, and then the
    fields of `RVInputs` from ``groups`` to ``limits``. The normals also seed any counts, so that
    this is a pure function.
    """
    groups, mask, levels, doses, depth, limits = arrays[5:]
    models, size, normals = Models(*arrays[:5]), len(graph.nodes), normals.astype(float)
    weights, rng = models.weights, np.random.default_rng(normals.ravel()[:4].view(np.uint64))
    values = [np.broadcast_to(v, (*normals.shape[:-1], v.shape[-1])) for v in (levels, doses)]
    pushes = _pushes(graph, models, normals[..., :-size], mask, np.concatenate(values, -1))
    rows = _levels(graph, pushes, weights, mask, np.asarray(groups if weights.shape[-2] > 1 else 0))
    if graph.has_loops and np.isnan(rows).any():
        # PyMC calls this for each draw, and Python shows the same words only once.
        moments.warn_of_runaway(np.array(True))
    rows = rows + models.noise * ~mask * normals[..., -size:]
    return Readout.of(limits, depth).read(rows, mask, rng)


def _checked_rows(
    graph: Graph, models: Models, conditions: Sequence[Condition], copies: int
) -> int:
    """Return the number of a design's rows, if they fit in memory and have an equilibrium."""
    rows, count = sum(entry.replicates for entry in conditions), models.sigma[..., 0].size
    Limit.RESULT.check(
        count * copies * rows * len(graph.variables), "Simulate fewer rows or steps."
    )
    moments.check_equilibrium(graph, models.weights, fixed_nodes(conditions, len(graph.nodes)))
    return rows


def simulate(
    graph: Graph,
    models: Models,
    design: Design,
    readings: Readings | None,
    rng: np.random.Generator,
) -> tuple[Floats, Flags]:
    """Return readings and inputs, shaped ``(*batch, row, column)``, and the nodes that were set."""
    conditions, size = read_design(graph.without_past(), design), len(graph.nodes)
    rows = _checked_rows(graph, models, conditions, 1)
    if (readout := read_readings(readings, graph.nodes)).depth.shape not in ((), (rows,)):
        raise ModelError(f"depth has {readout.depth.size} values for {rows} rows.")
    mask, values = design_rows(conditions, len(graph.columns))
    mask, by_row = mask[:, :size], models.take(np.s_[..., None, :])
    if graph.lags:
        data = _run(graph, models, conditions, _untreated_start(graph, models, rng), rng)
    else:
        normals = rng.standard_normal((*models.sigma.shape[:-1], rows, len(graph.variables)))
        pushes = _pushes(graph, by_row, normals, mask, values)
        data = pushes[..., : len(graph.columns)]
        data[..., :size] = _levels(graph, pushes, by_row.weights[..., None, :], mask, np.array(0))
    levels, replicates = data[..., :size], [entry.replicates for entry in conditions]
    unread, depth = reading_rows(conditions, size)
    if models.noise.any():
        levels += by_row.noise * ~mask * rng.standard_normal(levels.shape)
    if readings is None:
        readout = readout._replace(gain=depth.repeat(replicates, 0))
    levels[:] = readout.read(levels, mask, rng)
    levels[..., unread.repeat(replicates, 0) & ~mask] = np.nan
    return data, mask


def paths(
    graph: Graph,
    models: Models,
    do: Levels | Design | None,
    steps: int | None,
    data: TableLike | None = None,
    rng: np.random.Generator | None = None,
) -> Floats:
    """Return the nodes' mean path from the stationary mean, or random paths that continue data."""
    if not graph.lags:
        raise ModelError("This follows a network in time, so it needs gd.Network(..., lags=).")
    if (steps is None) != isinstance(do, list):
        raise ModelError("Give steps with one condition, or a list of (do, steps) without it.")
    design: Array = do if steps is None else [(do, check_count("steps", steps, 1, Limit.ROWS))]
    conditions = read_design(graph.without_past(), design)
    copies = 1 if data is None else -(-_PATHS // models.sigma[..., 0].size)
    _checked_rows(graph, models, conditions, copies)
    if data is None:
        start = _untreated_start(graph, models, None)
    else:
        start = _latest_rows(graph, data)
        start = np.broadcast_to(start, (copies, *models.sigma.shape[:-1], *start.shape))
    return _run(graph, models, conditions, start, rng)[..., : len(graph.nodes)]


def _latest_rows(graph: Graph, data: TableLike) -> Floats:
    series = read_series(table := read_observations(data), None)
    latest = series.rows[series.track == series.track.max(initial=0)][-graph.lags :]
    start = read_for_graph(graph.without_past(), table).values[latest]
    if len(start) < graph.lags or np.isnan(start).any():
        raise DataError(f"A forecast starts from the latest {graph.lags} rows, with no gap or NaN.")
    return start


def _untreated_start(graph: Graph, models: Models, rng: np.random.Generator | None) -> Floats:
    """Draw a ``start`` for `_run` from the stationary distribution; without ``rng``, its mean."""
    size, free = len(graph.nodes), np.zeros(len(graph.nodes), dtype=bool)
    moments.check_stationary(graph, models.weights, free)
    untreated = np.zeros(len(graph.columns))
    state = moments.mean(graph, models.weights, models.intercepts, free, untreated)
    if rng is not None:
        cov = moments.covariance_of(graph, free, *models[1:4])
        factor = np.linalg.cholesky(np.where(np.isnan(cov), np.eye(cov.shape[-1]), cov))
        state = state + np.matvec(factor, rng.standard_normal(state.shape))
    start = np.zeros((*state.shape[:-1], graph.lags, graph.past_columns.start))
    start[..., :size] = state[..., size:].reshape(start[..., :size].shape)[..., ::-1, :]
    return start


def _run(
    graph: Graph,
    models: Models,
    conditions: Sequence[Condition],
    start: Floats,
    rng: np.random.Generator | None,
) -> Floats:
    """Return a path ``(*batch, step, column)`` of the nodes and inputs.

    The conditions follow each other. ``start`` holds the ``lags`` rows before them, oldest first,
    and its leading axes give the batch. Without ``rng`` the path is that of the mean.
    """
    size, (column, lag), columns = len(graph.nodes), graph.past_table, len(graph.columns)
    mask, values = design_rows(conditions, columns)
    mask[:, size:], own = True, columns - len(lag)
    shape = (*start.shape[:-2], len(mask), len(graph.variables))
    normals = np.zeros(shape) if rng is None else rng.standard_normal(shape)
    pushes = _pushes(graph, models.take(np.s_[..., None, :]), normals, mask[:, :size], values)
    patterns, codes = np.unique(mask[:, :size], axis=0, return_inverse=True)
    effects = [moments.effects_under(graph, models.weights, each)[..., :own] for each in patterns]
    path = np.concatenate([start, pushes[..., :own]], axis=-2)
    for step, code in enumerate(codes.tolist()):
        pushes[..., step, own:columns] = path[..., graph.lags + step - lag, column]
        path[..., graph.lags + step, :] = np.vecmat(pushes[..., step, :], effects[code])
    return np.where(mask[:, :own], values[:, :own], path[..., graph.lags :, :])
