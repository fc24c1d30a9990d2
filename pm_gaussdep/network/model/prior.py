"""The default prior of a network, written in standard units and for easy sampling.

The weights into a node share a scale, which follows from a Beta prior on the share of its variance
that they explain, as in the R2D2 prior of Zhang, Naughton, Bondell and Reich (2022).
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.linalg import helmert

from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, storable_labels
from pm_gaussdep._shared.limits import Limit, check_choice
from pm_gaussdep._shared.types import Array, Floats, GroupsLike, Ints, LabelsLike, TableLike, Tensor
from pm_gaussdep.network.conjugate import EXPLAINED, column_scales
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import Sample, read_every_group, read_for_fit, with_past
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.maximum import least_squares
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.readings import Readings, refuse_undeclared
from pm_gaussdep.network.sufficient import families

#: For each parameter that may vary by group, the scale of the half-normal prior on its spread.
_SPREADS = {"intercepts": 1.0, "weights": 0.5, "sigma": 0.5, "correlations": 0.5}
#: The prior sds of a node's mean, of the log of its noise, and of a correlation's inverse tanh.
_LEVEL, _LOG_NOISE, _CORRELATION = 2.5, 1.0, 0.75


class _Rescale(Transform):
    """Divides a centred normal by about its posterior sd, given the ``error`` that data leave it.

    The sampler thus sees the non-centred form where the prior's scale is below that error, and the
    centred form where it is above, so neither funnel arises. It also starts within that error of 0.
    """

    name, ndim_supp = "rescaled", 0

    def __init__(self, error: Floats) -> None:
        self.error = error

    def _unit(self, scale: Array) -> Array:
        return scale * self.error / pt.sqrt(scale**2 + self.error**2)

    def forward(self, value: Array, *inputs: Array) -> Array:
        return value / self._unit(inputs[-1])

    def backward(self, value: Array, *inputs: Array) -> Array:
        return value * self._unit(inputs[-1])

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.log(self._unit(inputs[-1])) + pt.zeros_like(value)


class _Fold(Transform):
    """Negates a hidden cause's weights if its ``first`` is negative, which fits equally well.

    The sampler moves freely between the two mirror images, so no boundary can trap a chain.
    """

    name, ndim_supp = "folded", 0

    def __init__(self, first: Ints) -> None:
        self.first = first

    def forward(self, value: Array, *inputs: Array) -> Array:
        return value

    def backward(self, value: Array, *inputs: Array) -> Array:
        return pt.where(value[self.first] < 0, -value, value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value)


class Scales(NamedTuple):
    """What the prior takes from the data."""

    #: Each variable's standard deviation.
    scale: Floats
    #: Each node's mean, and that of each edge's parent, over the rows in which the node is free.
    own_mean: Floats
    parent_mean: Floats
    #: Each node's residual sd over its scale: that of its level, and with any counting noise.
    noise: Floats
    read_noise: Floats
    #: About twice the standard error of a correlation, and of a weight or a mean.
    error: Floats
    weight_error: Floats

    @classmethod
    def of(cls, graph: Graph, sample: Sample) -> "Scales":
        """Regress each node on its parents, in standard units."""
        centre, scale = column_scales(levels := sample.levels)
        mask = sample.mask[:, : (size := len(graph.nodes))]
        summaries = list(families(graph.edge_table, standard := (levels - centre) / scale, mask))
        own_mean, parent_mean = np.zeros(size), np.zeros(len(graph.edges))
        for node, (edges, columns, _, (means,), _) in enumerate(summaries):
            *parent_mean[edges], own_mean[node] = centre[columns] + scale[columns] * means
        if sample.groups.codes.any():
            summaries = list(families(graph.edge_table, standard, mask, sample.groups.codes))
        rows = np.array([family.counts.sum() for family in summaries])
        noise, error = least_squares(graph, summaries)[1], 2 / np.sqrt(rows + 1)
        # Counting adds about the inverse of the mean count to the variance of a log rate.
        counts = np.where(mask, 0.0, np.nan_to_num(sample.values[:, :size])).sum(axis=0)
        counting = sample.readout.counted * rows / counts.clip(1)
        read_noise = np.sqrt(noise**2 + counting / scale[:size] ** 2)
        scale = np.append(scale, np.ones(len(graph.hidden)))
        return cls(scale, own_mean, parent_mean, noise, read_noise, error, read_noise * error)


def default_prior(
    net: Network,
    data: TableLike,
    do: DoLike,
    groups: GroupsLike,
    vary: LabelsLike,
    readings: Readings | None,
) -> tuple[Array, Array, Array, Array]:
    """Add the variables of `SEM.prior` to the model; return ``m``, ``w``, ``sigma``, ``rho``."""
    graph, model = graph_of(net), pm.modelcontext(None)
    # Only scales are taken from the data, so a few lags that cross tracks do no harm.
    data, do, groups = with_past(graph, data, do, groups, any_dates=True)
    table = read_table(data)
    sample = read_for_fit(graph, table, do, groups, readings)
    if not sample.declared:
        refuse_undeclared(sample.values, sample.mask, graph.nodes)
    labels = [] if groups is None else read_every_group(table, groups).levels
    varied = ["intercepts"] * (groups is not None) if vary is None else as_labels(vary)
    varied = [check_choice("vary", what, _SPREADS) for what in varied]
    if varied and len(labels) < 2:
        raise ModelError("For parameters to vary, groups= must put the rows in two or more groups.")
    Limit.ARRAY.check(len(labels) ** 2, "Use fewer groups.", "groups²")
    model.add_coords(net.coords | ({graph.dim("group"): storable_labels(labels)} if varied else {}))
    units, name, size = Scales.of(graph, sample), graph.dim, len(graph.nodes)

    def by_group(mean: Tensor, what: str, short: str, error: Floats) -> Tensor:
        """Return a parameter plus, if it varies, deviations that sum to 0 over the groups."""
        if what not in varied or not len(error):
            return mean
        spread = pm.HalfNormal(name(f"{short}_spread"), _SPREADS[what], shape=len(error))
        shape, error = (len(labels) - 1, len(error)), error * np.sqrt(len(labels))
        return mean + helmert(len(labels)).T @ _normal(
            name(f"{short}_contrast"), spread, error, shape
        )

    def record(short: str, value: Tensor, kind: str) -> Tensor:
        dims = (name("group"), name(kind))[-value.ndim :]
        return pm.Deterministic(name(short), value, dims=dims)

    # A node's noise is its own and that of its hidden causes together, which the data show well.
    log_noise = pm.Normal(name("sigma_log"), pt.log(units.noise), _LOG_NOISE, dims=name("node"))
    noise = pt.exp(by_group(log_noise, "sigma", "sigma", units.error)) * units.scale[:size]
    measured = np.flatnonzero(graph.parents < len(graph.columns))
    hidden = np.flatnonzero(graph.parents >= len(graph.columns))
    weights, sigma, shift, rho = pt.zeros(len(graph.edges)), noise, pt.zeros(size), 0.0
    if len(measured):
        children = graph.children[measured]
        _, child, parents = np.unique(children, return_inverse=True, return_counts=True)
        r2 = pm.Beta(name("w_r2"), *EXPLAINED, shape=len(parents))
        # Against the noise of the readings, weights that those cannot show are not shrunk to 0.
        scale = units.read_noise[children] * pt.sqrt(r2 / (1 - r2) / parents)[child]
        # Starting weights that sum to under 1 give every loop an equilibrium.
        error = np.minimum(units.weight_error[children], 0.5 / parents[child])
        average = _normal(name("w_standard"), scale, error, len(measured))
        ratios = units.scale[children] / units.scale[graph.parents[measured]]
        own = by_group(average, "weights", "w", error) * ratios
        weights = _place(own, measured, len(graph.edges))
        moved = (own if "intercepts" in varied else average * ratios) * units.parent_mean[measured]
        shift = _place(moved, children, size)
    if len(hidden):
        _, first, cause = np.unique(graph.parents[hidden], return_index=True, return_inverse=True)
        fold = _Fold(first[cause])
        raw = pm.Normal(name("w_hidden"), shape=len(hidden), default_transform=fold)
        loadings, children = pt.sinh(fold.backward(raw)), graph.children[hidden]
        sigma = noise / pt.sqrt(1 + _place(loadings**2, children, size))
        weights = weights + _place(sigma[..., children] * loadings, hidden, len(graph.edges))
    level = pm.Normal(name("m_standard"), 0, _LEVEL, dims=name("node"))
    level = by_group(level, "intercepts", "m", units.weight_error)
    intercepts = record("m", units.own_mean + level * units.scale[:size] - shift, "node")
    if graph.links:
        most = np.bincount(graph.link_table.ravel()).max()
        error = np.minimum(units.error[graph.link_table].max(axis=0), 0.5 / most)
        raw = _normal(name("rho_atanh"), _CORRELATION, error, len(error))
        rho = record("rho", pt.tanh(by_group(raw, "correlations", "rho", error)), "link")
    weights = record("w", weights, "edge") if graph.edges else np.zeros(0)
    return intercepts, weights, record("sigma", sigma, "node"), rho


def _normal(name: str, scale: Array, error: Floats, shape: int | tuple[int, int]) -> Tensor:
    return pm.Normal(name, 0, scale, shape=shape, default_transform=_Rescale(error))


def _place(values: Tensor, positions: Ints, length: int) -> Tensor:
    """Sum the last axis of ``values`` into these ``positions`` of a longer or shorter one."""
    if np.array_equal(positions, np.arange(length)):
        return values
    return pt.zeros((*tuple(values.shape)[:-1], length))[..., positions].inc(values)
