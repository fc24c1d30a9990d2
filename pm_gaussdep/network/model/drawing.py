"""Drawing rows from a network, as a graph."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.raise_op import CheckAndRaise

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.kernels import run_kernel
from pm_gaussdep._shared.model.ops import register_op
from pm_gaussdep._shared.types import Array, Flags
from pm_gaussdep.network.equilibrium import propagate, settle
from pm_gaussdep.network.model.layout import Features, RVInputs, resized_together
from pm_gaussdep.network.moments import correlation_matrix, warn_of_runaway
from pm_gaussdep.network.readings import LARGEST_RATE

_check_levels = CheckAndRaise(
    ModelError, "To draw, do must give the values that are set: use gd.Do(mask, values)."
)


def normals_needed(size: int, features: Features) -> int:
    """Return how many standard normals make a row: for nodes, hidden causes and then readings."""
    return size + features.hidden + size * features.noise


def draw_rows(normals: Array, given: RVInputs, features: Features) -> Array:
    """Return `rows_from`, after checking what data cannot supply, and report any NaN."""
    parts = normals, given.mask, given.levels
    normals, mask, levels = (resized_together(part, normals, given) for part in parts)
    levels = _check_levels(levels, ~(mask & pt.isnan(levels)).any())
    rows = rows_from(normals, given._replace(mask=mask, levels=levels), features)
    if not features.loops:
        return rows
    models = (1,) * (rows.ndim - given.weights.ndim) + given.weights.type.shape[:-1] + (1,)
    lost = pt.isnan(rows).any([axis for axis, length in enumerate(models) if length == 1])
    return ReportRunaway()(rows, lost)


def rows_from(normals: Array, given: RVInputs, features: Features) -> Array:
    """Return the rows that standard ``normals``, of the full batch shape, lead to."""
    size, inputs = given.sigma.type.shape[-1], given.doses.type.shape[-1]
    width, batch = size + inputs + features.hidden, tuple(normals.shape)[:-1]
    noises = normals[..., :size]
    if features.links:
        matrix = correlation_matrix(given.links, given.correlations, size)
        noises = (pt.linalg.cholesky(matrix) * noises[..., None, :]).sum(axis=-1)
    own = given.intercepts + given.offset[given.groups] + given.sigma * noises
    parts = [pt.where(given.mask, given.levels, own)]
    parts += [pt.broadcast_to(given.doses, (*batch, inputs))] * bool(inputs)
    parts += [normals[..., size : size + features.hidden]] * bool(features.hidden)
    pushes = pt.concatenate(parts, axis=-1).reshape((-1, width))
    free = pt.broadcast_to(~given.mask, (*batch, size)).reshape((-1, size))
    weights, edges = given.weights[None], given.weights.shape[-1]
    if given.weights.ndim > 1:
        weights = pt.broadcast_to(given.weights, (*batch, edges)).reshape((pushes.shape[0], edges))
    kernel = settle if features.loops else propagate
    rows = run_kernel(kernel, width, pushes, free, weights, given.edges)
    rows = rows[:, :size].reshape((*batch, size))
    if features.noise:
        rows += given.noise * ~given.mask * normals[..., -size:]
    return pt.specify_shape(rows, (*normals.type.shape[:-1], size))


def read_levels(
    levels: Array, given: RVInputs, features: Features, rng: Array
) -> tuple[Array, Array]:
    """Return the generator's next state, and what `Readout.read` gives. With none, counts round."""
    lower, upper, gain, data = given.limits[0], given.limits[1], given.limits[2], levels
    if features.limits:
        data = pt.clip(levels, lower, upper)
    if features.counts:
        rates = pt.minimum(given.depth[..., None] * gain * pt.exp(levels), LARGEST_RATE)
        rates = pt.where(pt.isnan(rates), 0.0, rates)
        counts = pt.floor(rates)
        if rng is not None:
            rng, counts = pt.random.poisson(rates, rng=rng, return_next_rng=True)
        data = pt.where((gain > 0) & ~pt.isnan(levels), counts, data)
    return rng, data if data is levels else pt.where(given.mask, levels, data)


class ReportRunaway(Op):
    """Passes rows through, and warns if any of the models that its second input flags is lost.

    PyMC's predictive sampling calls a function once for each draw, so each function warns once.
    """

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, rows: Array, lost: Array) -> Apply:
        """Give the output the type of the rows."""
        return Apply(self, [rows, lost], [rows.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Array]) -> list[Array]:
        """Give the shape of the rows."""
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        """Report from Python."""
        _report(node, inputs[1])
        outputs[0][0] = inputs[0]


def _report(node: Apply, lost: Flags) -> None:
    # Compiling copies the node, so the mark belongs to one function.
    if np.any(lost) and not getattr(node.tag, "reported", False):
        node.tag.reported = True
        warn_of_runaway(np.asarray(lost))


def _for_numba(op: ReportRunaway, node: Apply) -> Callable[..., Array]:
    def report(lost: Flags) -> None:
        _report(node, lost)

    def call(rows: Array, lost: Flags) -> Array:
        if np.any(lost):
            with numba.objmode():
                report(lost)
        return rows

    return call


def _for_jax(op: ReportRunaway, node: Apply) -> Callable[..., Array]:
    import jax

    def call(rows: Array, lost: Flags) -> Array:
        jax.debug.callback(lambda flags: _report(node, flags), lost)
        return rows

    return call


register_op(ReportRunaway, numba=_for_numba, jax=_for_jax, cached=False)
