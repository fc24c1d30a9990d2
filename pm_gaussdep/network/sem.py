"""A network with parameters: a linear structural equation model."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.compiling import call_kernel
from pm_gaussdep._shared.errors import IdentifiabilityWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.results import posterior_dataset
from pm_gaussdep._shared.types import Array, Draws, Flags, RandomSeed, ValuesLike
from pm_gaussdep.network.core import moments
from pm_gaussdep.network.core.conditions import design_rows
from pm_gaussdep.network.core.fisher import PackedDesigns, unidentified
from pm_gaussdep.network.core.layout import Parameters
from pm_gaussdep.network.core.simulation import propagate
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.designs import Design, read_condition, read_design
from pm_gaussdep.network.inputs.do import Levels
from pm_gaussdep.network.inputs.parameters import read_parameters
from pm_gaussdep.network.inputs.posteriors import find_parameters

#: The most numbers in one result: 4 GB.
MAX_CELLS = 500_000_000


class SEM:
    """A Gaussian Bayesian network with its parameters.

    Each node is ``intercept + sum(weight * parent) + sigma * noise``, with standard normal noise.

    Parameters
    ----------
    net : Network
    intercepts, weights, sigma : numbers or tensors
        One entry for each node, edge and node. A dict, Series or DataArray is matched by label,
        an array follows ``net.nodes`` or ``net.edges``, and a scalar is repeated. Leading
        dimensions are batches, such as draws, and never rows of data. ``sigma`` is a standard
        deviation.

    Notes
    -----
    Methods return a tensor if any parameter is one. For numbers they return a Series or DataFrame,
    or a DataArray if there are batches.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=[1, 0], weights=[2], sigma=1)
    >>> sem.mean({"a": 3.0}).to_dict()
    {'a': 3.0, 'b': 6.0}
    >>> sem.cov()
         a    b
    a  1.0  2.0
    b  2.0  5.0
    """

    def __init__(
        self, net: Network, intercepts: ValuesLike, weights: ValuesLike, sigma: ValuesLike
    ) -> None:
        if not isinstance(net, Network):
            raise ModelError(f"net must be a gd.Network, not {type(net).__name__}; wrap it in one.")
        self.net, self._graph = net, graph_of(net)
        (self.intercepts, self.weights, self.sigma), self._batch = read_parameters(
            self._graph, intercepts=intercepts, weights=weights, sigma=sigma
        )

    @classmethod
    def from_posterior(
        cls,
        net: Network,
        idata: Draws,
        *,
        intercepts: ValuesLike = "m",
        weights: ValuesLike = "w",
        sigma: ValuesLike = "sigma",
        group: str = "posterior",
    ) -> Self:
        """Return a batch with one model for each draw.

        Parameters
        ----------
        net : Network
        idata : DataTree or Dataset
            From ``pm.sample``, `network_posterior` or a file. The ``idata`` of a `sample_structure`
            result is read too, if ``net`` has every edge that any draw has and the fitted model has
            no activity or measurement noise.
        intercepts, weights, sigma : str, or values as for `SEM`
            The name of each variable in ``idata``, or values to use in its place.
        group : str, default "posterior"

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> net = gd.Network([("a", "b")])
        >>> data, do = gd.SEM(net, 0, 1, 1).simulate([({}, 50)], random_seed=1)
        >>> idata = gd.network_posterior(net, data, random_seed=1)
        >>> gd.SEM.from_posterior(net, idata).mean({"a": 0.0}).dims
        ('chain', 'draw', 'node')
        """
        given = {"intercepts": intercepts, "weights": weights, "sigma": sigma}
        return cls(net, **find_parameters(graph_of(net), posterior_dataset(idata, group), **given))

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes of the network, in the order of every result."""
        return self.net.nodes

    def mean(self, do: Levels | None = None) -> Any:
        """Return the mean of each node under ``do``, a ``{node: value}``; values may be tensors."""
        fixed, values, effects = self._under(do)
        ops = backend(effects, values)
        mean = moments.mean(ops.asarray(effects), ops.asarray(self.intercepts), fixed, values)
        return self._label(mean, 1)

    def cov(self, do: Levels | None = None) -> Any:
        """Return the covariance of the nodes under ``do``; a node that is set has none."""
        fixed, _, effects = self._under(do)
        return self._label(moments.covariance(effects, self.sigma, fixed), 2)

    def total_effects(self, do: Levels | None = None) -> Any:
        """Return how much each column's node moves when the row's node is raised by one.

        This sums all directed paths, apart from those into a node that ``do`` holds fixed. The
        diagonal is 1.
        """
        return self._label(self._under(do)[2], 2)

    def fisher_information(self, design: Design, *, intercepts: str = "shared") -> Any:
        """Return a design's expected information about the weights and then the sigmas.

        Parameters
        ----------
        design : list of (do, replicates)
        intercepts : {"shared", "per_condition"}, default "shared"
            The intercepts are profiled out: one for each node, or one for each node in each entry
            of the design, as when conditions are run in separate batches.

        Notes
        -----
        A warning names any parameters that the design cannot identify. The result has no
        gradient.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> sem = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1)
        >>> sem.fisher_information([({}, 10)]).round(3)
                  a -> b  sigma[a]  sigma[b]
        a -> b       9.0       0.0       0.0
        sigma[a]     0.0      17.0       0.0
        sigma[b]     0.0       0.0      17.0
        """
        size = len(self._graph.parameter_labels)
        self._check_size(size**2, "Use standard_errors or gd.score_designs instead.")
        matrices = self._pack(design, intercepts).matrices(parameters_of(self).as_rows())
        return self._label_parameters(matrices)

    def standard_errors(self, design: Design, *, intercepts: str = "shared") -> Any:
        """Return the Cramér-Rao standard errors that a design would give the weights and sigmas.

        The arguments are those of `fisher_information`. A parameter that the design cannot
        identify gets infinity, and a warning.
        """
        variances = self._pack(design, intercepts).information(parameters_of(self).as_rows())[1]
        return self._label_parameters(variances**0.5)

    def simulate(self, design: Design, random_seed: RandomSeed = None) -> tuple[Any, pd.DataFrame]:
        """Run an experiment on the model.

        Parameters
        ----------
        design : list of (do, replicates)
            A value in ``do`` may be an array with one entry for each replicate.
        random_seed : int or Generator, optional

        Returns
        -------
        data : pandas.DataFrame
            For a batch of models, a DataArray with dimensions ``(..., "row", "node")``.
        do : pandas.DataFrame
            True where a cell was set.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> sem = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1)
        >>> data, do = sem.simulate([({}, 3), ({"a": 0.0}, 2)], random_seed=1)
        >>> do["a"].tolist()
        [False, False, False, True, True]
        """
        if self._batch is None:
            raise ModelError(
                "simulate needs numbers, and this SEM holds tensors. Use gd.SEM.from_posterior, "
                "or gd.GaussianNetwork with pm.sample_prior_predictive."
            )
        conditions, size = read_design(self._graph, design), len(self.nodes)
        self._check_size(sum(c.replicates for c in conditions) * size, "Simulate fewer rows.")
        mask, values = design_rows(conditions, len(self.net.nodes))
        data = np.random.default_rng(random_seed).standard_normal(self._batch.shape + mask.shape)
        edges = self._graph.edge_table
        for at in np.ndindex(self._batch.shape):
            inputs = np.where(mask, values, self.intercepts[at] + self.sigma[at] * data[at])
            data[at] = call_kernel(propagate, inputs, ~mask, self.weights[at][None], edges)
        do = pd.DataFrame(mask, columns=label_index(self.nodes))
        if not self._batch.ndim:
            return pd.DataFrame(data, columns=do.columns), do
        coords = {**self._batch.coords, "node": storable_labels(self.nodes)}
        return xr.DataArray(data, coords, (*self._batch.dims, "row", "node")), do

    def __repr__(self) -> str:
        if self._batch is None:
            return f"SEM({self.net}, tensors)"
        return f"SEM({self.net}{f', batches {dict(self._batch.sizes)}' * bool(self._batch.ndim)})"

    def _pack(self, design: Design, intercepts: str) -> PackedDesigns:
        conditions = read_design(self._graph, design)
        if lost := unidentified(self._graph, conditions, intercepts):
            warn(
                f"The design is singular: it cannot identify {join_labels(lost)}. Each node must "
                "be free in at least two rows, and its parents must vary there.",
                IdentifiabilityWarning,
            )
        return PackedDesigns.build(self._graph, [conditions], intercepts)

    def _check_size(self, cells: int, remedy: str) -> None:
        models = 1 if self._batch is None else self._batch.size
        check_limit("numbers in the result", models * cells, MAX_CELLS, remedy)

    def _under(self, do: Levels | None) -> tuple[Flags, Array, Array]:
        """Return which nodes are fixed, their values with 0 elsewhere, and the total effects."""
        self._check_size(len(self.nodes) ** 2, "Use fewer draws at a time.")
        fixed, values = read_condition(self._graph, do)
        return fixed, values, moments.effects_under(self._graph, self.weights, fixed)

    def _label_parameters(self, rows: Array) -> Any:
        """Give results with one row for each model their batch dimensions and labels."""
        batch = parameters_of(self).batch_zeros()
        values = rows.reshape((*batch.shape, *tuple(rows.shape)[1:])) if batch.ndim else rows[0]
        return self._label(values, rows.ndim - 1, "parameter", self._graph.parameter_labels)

    def _label(
        self, values: Array, axes: int, dim: str = "node", labels: Sequence[Hashable] | None = None
    ) -> Any:
        """Label the last ``axes`` axes of numbers; tensors pass through."""
        if self._batch is None or is_tensor(values):
            return values
        labels = self.nodes if labels is None else labels
        if not self._batch.ndim:
            index = label_index(labels)
            return pd.Series(values, index) if axes == 1 else pd.DataFrame(values, index, index)
        own = dict.fromkeys((dim, f"{dim}_aux")[:axes], storable_labels(labels))
        return xr.DataArray(values, {**self._batch.coords, **own}, (*self._batch.dims, *own))


def parameters_of(sem: SEM) -> Parameters:
    """Return a model's parameters as one record."""
    return Parameters(sem.intercepts, sem.weights, sem.sigma)


def batch_of(sem: SEM) -> xr.DataArray | None:
    """Return a blank array with the dimensions of a model's batch, or ``None`` for tensors."""
    return sem._batch
