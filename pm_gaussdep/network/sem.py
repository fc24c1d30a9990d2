"""A network with parameters: a linear structural equation model."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import DataError, IdentifiabilityWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.results import posterior_dataset
from pm_gaussdep._shared.types import Array, RandomSeed
from pm_gaussdep.network.core import moments
from pm_gaussdep.network.core.conditions import design_rows
from pm_gaussdep.network.core.fisher import Plan, run_kernel, unidentified
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.designs import Design, read_design
from pm_gaussdep.network.inputs.do import check_level
from pm_gaussdep.network.inputs.parameters import is_counter, read_vector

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

    def __init__(self, net: Network, intercepts: Any, weights: Any, sigma: Any) -> None:
        if not isinstance(net, Network):
            raise ModelError(f"net must be a gd.Network, not {type(net).__name__}; wrap it in one.")
        given = _share_batch_dims([intercepts, weights, sigma], net)
        vectors = [
            read_vector("intercepts", given[0], net.nodes, "node"),
            read_vector("weights", given[1], graph_of(net).edge_labels, "edge"),
            read_vector("sigma", given[2], net.nodes, "node"),
        ]
        if not is_tensor(vectors[2]) and (vectors[2] <= 0).any():
            node = net.nodes[np.argwhere(vectors[2] <= 0)[0, -1]]
            raise ModelError(f"sigma must be positive, and is not for {node!r}.")
        self.net = net
        self._batch = None if any(map(is_tensor, vectors)) else _batch_template(given, vectors)
        if self._batch is not None:
            vectors = [np.broadcast_to(v, (*self._batch.shape, v.shape[-1])) for v in vectors]
        self.intercepts, self.weights, self.sigma = map(backend(*vectors).asarray, vectors)

    @classmethod
    def from_posterior(
        cls,
        net: Network,
        idata: Any,
        *,
        intercepts: Any = "m",
        weights: Any = "w",
        sigma: Any = "sigma",
        group: str = "posterior",
    ) -> Self:
        """Return a batch with one model for each draw.

        Parameters
        ----------
        net : Network
        idata : DataTree or Dataset
            From ``pm.sample``, `network_posterior` or a file.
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
        draws = posterior_dataset(idata, group)
        found = {}
        for role, value in {"intercepts": intercepts, "weights": weights, "sigma": sigma}.items():
            if not isinstance(value, str):
                found[role] = value
            elif value in draws:
                found[role] = draws[value]
            elif role == "weights" and not net.edges:
                found[role] = 0.0
            else:
                raise DataError(
                    f"The draws have no variable {value!r}; they have "
                    f"{join_labels(draws.data_vars)}. Say which to use with {role}=."
                )
        return cls(net, **found)

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes of the network, in the order of every result."""
        return self.net.nodes

    def mean(self, do: Mapping[Any, Any] | None = None) -> Any:
        """Return the mean of each node under ``do``, a ``{node: value}``; values may be tensors."""
        fixed, values = self._read_condition(do)
        ops = backend(self.weights, values)
        effects = ops.asarray(moments.effects_under(graph_of(self.net), self.weights, fixed))
        return self._label(moments.mean(effects, ops.asarray(self.intercepts), fixed, values), 1)

    def cov(self, do: Mapping[Any, Any] | None = None) -> Any:
        """Return the covariance of the nodes under ``do``; a node that is set has none."""
        fixed = self._read_condition(do)[0]
        effects = moments.effects_under(graph_of(self.net), self.weights, fixed)
        return self._label(moments.covariance(effects, self.sigma, fixed), 2)

    def total_effects(self, do: Mapping[Any, Any] | None = None) -> Any:
        """Return how much each column's node moves when the row's node is raised by one.

        This sums all directed paths, apart from those into a node that ``do`` holds fixed. The
        diagonal is 1.
        """
        fixed = self._read_condition(do)[0]
        return self._label(moments.effects_under(graph_of(self.net), self.weights, fixed), 2)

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
        labels = graph_of(self.net).parameter_labels
        self._check_size(len(labels) ** 2, "Use standard_errors or gd.score_designs instead.")
        rows = self._plan(design, intercepts).information(self._rows())
        return self._label(self._restore_batch(rows), 2, "parameter", labels)

    def standard_errors(self, design: Design, *, intercepts: str = "shared") -> Any:
        """Return the Cramér-Rao standard errors that a design would give the weights and sigmas.

        The arguments are those of `fisher_information`. A parameter that the design cannot
        identify gets infinity, and a warning.
        """
        rows = self._plan(design, intercepts).variances(self._rows()) ** 0.5
        return self._label(
            self._restore_batch(rows), 1, "parameter", graph_of(self.net).parameter_labels
        )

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
        conditions, size = read_design(graph_of(self.net), design), len(self.nodes)
        self._check_size(sum(c.replicates for c in conditions) * size, "Simulate fewer rows.")
        mask, values = design_rows(conditions, len(self.net.nodes))
        data = np.random.default_rng(random_seed).standard_normal(self._batch.shape + mask.shape)
        edges = graph_of(self.net).edge_table
        for at in np.ndindex(self._batch.shape):
            inputs = np.where(mask, values, self.intercepts[at] + self.sigma[at] * data[at])
            data[at] = run_kernel("propagate", size, inputs, ~mask, self.weights[at][None], edges)
        do = pd.DataFrame(mask, columns=label_index(self.nodes))
        if not self._batch.ndim:
            return pd.DataFrame(data, columns=do.columns), do
        coords = {**self._batch.coords, "node": storable_labels(self.nodes)}
        return xr.DataArray(data, coords, (*self._batch.dims, "row", "node")), do

    def __repr__(self) -> str:
        if self._batch is None:
            return f"SEM({self.net}, tensors)"
        return f"SEM({self.net}{f', batches {dict(self._batch.sizes)}' * bool(self._batch.ndim)})"

    def _rows(self) -> Array:
        """Return the weights, sigmas and intercepts side by side, with one row for each model."""
        xp, parts = backend(self.weights).xp, (self.weights, self.sigma, self.intercepts)
        if self._batch is None and any(part.ndim > 1 for part in parts):
            zero: Array = sum(xp.zeros(tuple(part.shape)[:-1]) for part in parts)
            parts = tuple(part + zero[..., None] for part in parts)
        width = len(self.net.edges) + 2 * len(self.nodes)
        return xp.concatenate(parts, axis=-1).reshape((-1, width))

    def _restore_batch(self, rows: Array) -> Array:
        """Give results for `_rows` the batch dimensions again."""
        if self._batch is not None:
            return rows.reshape(self._batch.shape + rows.shape[1:])
        batch = self.weights.sum(axis=-1) + self.sigma[..., 0] + self.intercepts[..., 0]
        return rows.reshape((*batch.shape, *tuple(rows.shape)[1:])) if batch.ndim else rows[0]

    def _plan(self, design: Design, intercepts: str) -> Plan:
        conditions = read_design(graph_of(self.net), design)
        if (lost := unidentified(graph_of(self.net), conditions, intercepts)).any():
            warn(
                "The design is singular: it cannot identify "
                f"{join_labels(compress(graph_of(self.net).parameter_labels, lost))}. "
                "Each node must be "
                "free in at least two rows, and its parents must vary there.",
                IdentifiabilityWarning,
            )
        return Plan.build(graph_of(self.net), [conditions], intercepts)

    def _check_size(self, cells: int, remedy: str) -> None:
        models = 1 if self._batch is None else self._batch.size
        check_limit("numbers in the result", models * cells, MAX_CELLS, remedy)

    def _read_condition(self, do: Mapping[Any, Any] | None) -> tuple[NDArray[np.bool_], Array]:
        """Return which nodes are fixed, and their values with 0 elsewhere."""
        self._check_size(len(self.nodes) ** 2, "Use fewer draws at a time.")
        if not isinstance(do, Mapping | None):
            raise ModelError(f"do must be one condition, as in {{node: 0.0}}, not {do!r}.")
        do = do or {}
        fixed, values = np.zeros(len(self.nodes), dtype=bool), np.zeros(len(self.nodes))
        for j, (node, value) in zip(
            graph_of(self.net).positions(do, "intervention target"), do.items(), strict=True
        ):
            level = value if is_tensor(value) else check_level(node, value)
            if level.ndim:
                raise ModelError(f"do must set {node!r} to one number here, not to an array.")
            fixed[j] = True
            values = values + level * (np.arange(len(fixed)) == j)
        return fixed, values

    def _label(
        self, values: Array, axes: int, dim: str = "node", labels: Sequence[Any] | None = None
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


def _share_batch_dims(values: list[Any], net: Network) -> list[Any]:
    """Give the DataArrays among ``values`` the same batch dimensions, and their own axis last."""
    lengths = (len(net.nodes), len(net.edges), len(net.nodes))
    arrays = {}
    for i, (value, kind) in enumerate(zip(values, ("node", "edge", "node"), strict=True)):
        if isinstance(value, xr.DataArray):
            own = [dim for dim in value.dims if dim not in ("chain", "draw", "sample")]
            named = [dim for dim in own if dim in (kind, graph_of(net).dim(kind))]
            if not own:  # one value shared by every node or edge
                value, own = value.expand_dims({kind: lengths[i]}), [kind]
            dim = (named or own)[-1]
            if is_counter(dim):
                value = value.drop_vars([dim], errors="ignore")
            arrays[i] = value.rename({dim: f"_own{i}"})
    owns = [f"_own{i}" for i in arrays]
    try:
        aligned = xr.align(*arrays.values(), join="exact")
    except ValueError as error:
        raise ModelError(f"The parameters' batch dimensions do not match: {error}") from None
    shared = xr.broadcast(*aligned, exclude=owns)
    done = {i: a.transpose(..., own) for i, a, own in zip(arrays, shared, owns, strict=True)}
    return [done.get(i, value) for i, value in enumerate(values)]


def _batch_template(given: list[Any], vectors: list[Array]) -> xr.DataArray:
    """Return an array, holding nothing, with the batch's shape, dimensions and coordinates."""
    shapes = [vector.shape[:-1] for vector in vectors]
    try:
        blank = np.broadcast_to(False, np.broadcast_shapes(*shapes))
    except ValueError:
        raise ModelError(
            f"The batch shapes of intercepts, weights and sigma do not broadcast: {shapes}."
        ) from None
    for value in given:
        if isinstance(value, xr.DataArray) and value.shape[:-1] == blank.shape:
            return value.sum(value.dims[-1:]).copy(data=blank)
    return xr.DataArray(blank, dims=[f"batch_{axis}" for axis in range(blank.ndim)])
