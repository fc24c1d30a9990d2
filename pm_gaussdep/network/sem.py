"""A network with parameters: a linear structural equation model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.display import Displayed, Parts, describe_draws
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.kernels import run_formula
from pm_gaussdep._shared.labels import (
    as_dict,
    find_labels,
    join_labels,
    label_index,
    storable_labels,
)
from pm_gaussdep._shared.limits import Limit, check_choice, check_kind
from pm_gaussdep._shared.results import posterior_dataset, summarize_draws
from pm_gaussdep._shared.types import (
    Array,
    Draws,
    Flags,
    Floats,
    GroupsLike,
    LabelsLike,
    RandomSeed,
    TableLike,
    ValuesLike,
)
from pm_gaussdep.network import moments, simulation
from pm_gaussdep.network.conditions import (
    Design,
    fixed_nodes,
    read_condition,
    read_design,
    read_seen,
)
from pm_gaussdep.network.do import DoLike, Levels
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import design_precision
from pm_gaussdep.network.network import Network, graph_of, with_levels_in, with_levels_of
from pm_gaussdep.network.parameters import (
    Models,
    find_parameters,
    read_parameters,
    recorded_noise,
    varying_dims,
)
from pm_gaussdep.network.readings import Readings


class SEM(Displayed):
    """A linear Gaussian network with its parameters.

    Each node is ``intercept + sum(weight * parent) + sigma * noise``, with standard normal noise.

    Parameters
    ----------
    net : Network
    intercepts, weights, sigma : numbers or tensors
        One entry for each node, edge and node. A dict, Series or DataArray is matched by label,
        an array follows ``net.nodes`` or ``net.edges``, and a scalar is repeated. Leading
        dimensions are batches, such as draws, and never rows of data. ``sigma`` is a standard
        deviation.
    measurement_sigma : numbers or tensors, default 0.0
        The standard deviation, for each node, of noise in its reading that does not reach its
        children. A cell that was set is read exactly.
    correlations : numbers or tensors, default 0.0
        The correlation of the two noises, for each of the network's links.

    Notes
    -----
    Methods return a tensor if any parameter is one. For numbers they return a Series or DataFrame,
    or a DataArray if there are batches.

    A loop has no equilibrium if it runs away or oscillates: if an eigenvalue of W over its free
    nodes has a real part of 1 or more. One such model is an error. In a batch those models give NaN
    and one warning, and tensors give NaN.

    The network and each result must be within the [limits](limits.md) on size.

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
        self,
        net: Network,
        intercepts: ValuesLike,
        weights: ValuesLike,
        sigma: ValuesLike,
        measurement_sigma: ValuesLike = 0.0,
        *,
        correlations: ValuesLike = 0.0,
    ) -> None:
        check_kind(net, Network, "gd.Network(edges)")
        self.net, self._graph = net, graph_of(net)
        noise = 0.0 if measurement_sigma is None else measurement_sigma
        given = intercepts, weights, sigma, noise, correlations
        parts, self._batch, self._axes = read_parameters(self._graph, *given)
        self.intercepts, self.weights, self.sigma, self.measurement_sigma, self.correlations = parts
        if is_tensor(self.measurement_sigma) or self.measurement_sigma.any():
            self._graph = replace(self._graph, noisy=True)
        self._graph.check_size()
        if net.lags and self._graph.noisy:
            raise ModelError("A network with lags reads its past exactly: drop measurement_sigma.")

    @classmethod
    def prior(
        cls,
        net: Network,
        data: TableLike,
        do: DoLike = None,
        *,
        groups: GroupsLike = None,
        vary: LabelsLike = None,
        measurement_sigma: ValuesLike = 0.0,
        readings: Readings | None = None,
    ) -> Self:
        """Add a prior that suits any units to the current model, and return the SEM that it gives.

        The model gains the network's coordinates and the variables ``m``, ``w`` and ``sigma``, with
        ``rho`` for any links, in the data's units. A network's name goes before each.

        Parameters
        ----------
        net : Network
        data : table
            It gives only each column's mean and spread, and a guess at each node's noise.
        do, groups, readings : optional
            As for `GaussianNetwork`, which needs them too.
        vary : str or list of str, optional
            Which of ``"intercepts"``, ``"weights"``, ``"sigma"`` and ``"correlations"`` get a
            dimension ``group``. With ``groups`` the default is the intercepts. Each is partly
            pooled, by a spread that is learned for each node, edge or link.
        measurement_sigma : numbers or tensors, default 0.0
            As for `SEM`.

        Notes
        -----
        The weights into a node share a learned scale, so that weights which are really 0 add
        next to nothing to an information. The first weight of each hidden cause is positive. The
        sampler starts near weights of 0, where every loop has an equilibrium. The other variables,
        such as ``w_r2`` and ``w_spread``, are in standard units; the
        [methods page](methods/network.md#the-default-prior) defines them.

        Examples
        --------
        >>> import pymc as pm
        >>> import pm_gaussdep as gd
        >>> net = gd.Network([("a", "b")])
        >>> data, _ = gd.SEM(net, 0, 2, 1).simulate([({}, 40)], random_seed=1)
        >>> data["line"] = ["wt", "ko"] * 20
        >>> with pm.Model() as model:
        ...     sem = gd.SEM.prior(net, data, groups="line", vary=["intercepts", "weights"])
        ...     x = gd.GaussianNetwork("x", sem, groups="line", observed=data)
        >>> model.named_vars_to_dims["w"], model.coords["group"]
        (('group', 'edge'), ('ko', 'wt'))
        """
        from pm_gaussdep.network.model.prior import default_prior

        check_kind(net, Network, "gd.Network(edges)")
        net = with_levels_of(net, data)
        m, w, sigma, rho = default_prior(net, data, do, groups, vary, readings)
        return cls(net, m, w, sigma, measurement_sigma, correlations=rho)

    @classmethod
    def from_posterior(
        cls,
        net: Network,
        idata: Draws,
        *,
        intercepts: ValuesLike = "m",
        weights: ValuesLike = "w",
        sigma: ValuesLike = "sigma",
        measurement_sigma: ValuesLike | None = None,
        correlations: ValuesLike = "rho",
        group: str = "posterior",
    ) -> Self:
        """Return a batch with one model for each draw.

        Parameters
        ----------
        net : Network
        idata : DataTree or Dataset
            From ``pm.sample``, `network_posterior` or a file. The ``idata`` of a `sample_structure`
            result is read too, if it has ``using="rows"`` and ``net`` has every edge that any draw
            has.
        intercepts, weights, sigma, correlations : str, or values as for `SEM`
            The name of each variable in ``idata``, or values to use in its place.
        measurement_sigma : str, or values as for `SEM`, optional
            By default, what `GaussianNetwork` recorded with the draws, or else 0.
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
        graph = graph_of(net := with_levels_in(net, draws))
        if (noise := measurement_sigma) is None:
            noise = recorded_noise(graph, idata, draws, sigma)
        given = {"intercepts": intercepts, "weights": weights, "sigma": sigma}
        given |= {"measurement_sigma": noise, "correlations": correlations}
        return cls(net, **find_parameters(graph, draws, **given))

    def sel(self, **labels: Any) -> "SEM":
        """Return the models of a batch that have these labels, such as one group's draws.

        Examples
        --------
        >>> import xarray as xr
        >>> import pm_gaussdep as gd
        >>> weights = xr.DataArray([[1.0], [3.0]], {"group": ["wt", "ko"]}, ("group", "edge"))
        >>> gd.SEM(gd.Network([("a", "b")]), 0, weights, 1).sel(group="ko").weights.tolist()
        [3.0]
        """
        batch = batch_of(self, "")
        for dim, label in labels.items():
            if dim not in batch.dims:
                raise ModelError(
                    f"The SEM has no dimension {dim!r}, but {join_labels(batch.dims)}."
                )
            known = batch[dim].values.tolist()
            if (at := find_labels(known, [label])[0]) < 0:
                raise ModelError(f"No {dim} is {label!r}. The labels are {join_labels(known, 12)}.")
            labels[dim] = at
        dims = (*batch.dims, "own")
        parts = (xr.DataArray(part, batch.coords, dims) for part in parameters_of(self))
        return sem_of(self.net, Models(*(part.isel(labels) for part in parts)))

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes of the network, in the order of every result."""
        return self.net.nodes

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The labels of `cov`: the nodes, and then in a network with lags the nodes at each lag."""
        return self._graph.states

    def mean(
        self, do: Levels | None = None, given: Levels | None = None, *, measured: bool = True
    ) -> Any:
        """Return the mean of each node; with lags, the one at which it settles.

        Parameters
        ----------
        do : dict, optional
            ``{node: value}`` for the nodes and inputs that are set. Other inputs are 0.
        given : dict, optional
            ``{node: value}`` for the readings that were seen. Seeing a node tells of its causes
            too, which setting it does not. In both dicts a value may be a tensor.
        measured : bool, default True
            Describe the readings. ``False`` gives the levels beneath the measurement noise.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=0, weights=1, sigma=1)
        >>> sem.mean(do={"b": 2.0}).to_dict(), sem.mean(given={"b": 2.0}).to_dict()
        ({'a': 0.0, 'b': 2.0}, {'a': 1.0, 'b': 2.0})
        """
        if not isinstance(as_dict(given), Mapping | None):
            raise ModelError(
                f"given must hold the values seen, as in {{node: 1.5}}, not {given!r}."
            )
        fixed, values = self._under(do)
        mean = moments.mean(self._graph, self.weights, self.intercepts, fixed, values)
        if given is not None:
            mean = self._moments(mean, fixed, given, measured)[0]
        return _label(mean[..., : len(fixed)], self._batch, node=self.nodes)

    def cov(
        self, do: Levels | None = None, given: Levels | LabelsLike = None, *, measured: bool = True
    ) -> Any:
        """Return the covariance of the nodes; a node that is set has none.

        The arguments are those of `mean`. The values seen do not matter here, so ``given`` may
        also be a list of nodes.

        With lags this is the stationary covariance of the `states`. Weights that are not stationary
        are an error in one model, and give NaN in a batch or a tensor.
        """
        cov = self._moments(np.zeros(len(self.states)), self._under(do)[0], given, measured)[1]
        return _label(cov, self._batch, node=self.states, node_aux=self.states)

    def total_effects(self, do: Levels | None = None) -> Any:
        """Return how much each column's node moves when the row's node is set one unit higher.

        This sums all directed paths, apart from those into the row's node or one that ``do`` holds
        fixed, so the diagonal is 1. Inputs and hidden causes have rows too, after the nodes.

        An entry equals ``mean({cause: 1}) - mean({cause: 0})``. Setting a node cuts the loops
        through it, so with feedback its row is that of ``(I - W)⁻¹`` divided by the diagonal. For a
        push against which the loop can act, use an input. With lags these are the effects within
        one step, and `response` gives the later ones.
        """
        graph, fixed = self._graph, self._under(do, settled=False)[0]
        effects = moments.total_effects(graph, self.weights, fixed)[..., : len(fixed)]
        return _label(effects, self._batch, node=graph.variables, node_aux=self.nodes)

    def fisher_information(self, design: Design, *, intercepts: str = "shared") -> Any:
        """Return a design's expected information about the weights and then the sigmas.

        Parameters
        ----------
        design : list of (do, replicates)
            With lags, each entry is a track of that length, which is stationary under its ``do``.
        intercepts : {"shared", "per_condition"}, default "shared"
            The intercepts are profiled out: one for each node, or one for each node in each entry
            of the design, as when conditions are run in separate batches.

        Notes
        -----
        A warning names any parameters that the design cannot identify, and the knock-outs that
        would. ``measurement_sigma`` counts as known. The result has no gradient.

        If weights, sigmas or correlations vary along a dimension ``group``, each group's are
        parameters of their own, with labels such as ``"a -> b in ko"``; see `Setup`.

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
        return self._precision(design, intercepts, matrices=True)

    def standard_errors(self, design: Design, *, intercepts: str = "shared") -> Any:
        """Return the Cramér-Rao standard errors that a design would give the weights and sigmas.

        The arguments are those of `fisher_information`. A parameter that the design cannot
        identify gets infinity, and a warning.
        """
        return self._precision(design, intercepts, matrices=False)

    def simulate(
        self, design: Design, random_seed: RandomSeed = None, *, readings: Readings | None = None
    ) -> tuple[Any, pd.DataFrame]:
        """Run an experiment on the model.

        Parameters
        ----------
        design : list of (do, replicates)
            A value in ``do`` may be an array with one entry for each replicate. With lags, the
            entries follow each other in one track, which starts untreated and stationary.
        random_seed : int or Generator, optional
        readings : Readings, optional
            Counts and limits, in place of any that the design states. A ``depth`` is one number,
            or one for each row.

        Returns
        -------
        data : pandas.DataFrame
            The readings of the nodes, and then the inputs.
            For a batch of models, a DataArray with dimensions ``(..., "row", "node")``.
        do : pandas.DataFrame
            True where a node was set.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> sem = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1)
        >>> data, do = sem.simulate([({}, 3), ({"a": 0.0}, 2)], random_seed=1)
        >>> do["a"].tolist()
        [False, False, False, True, True]
        """
        batch = batch_of(self, "In a model, use gd.GaussianNetwork and pm.sample_prior_predictive.")
        rng = np.random.default_rng(random_seed)
        data, mask = simulation.simulate(self._graph, parameters_of(self), design, readings, rng)
        do = pd.DataFrame(mask, columns=label_index(self.nodes))
        return _label(data, batch, row=None, node=self._graph.without_past().columns), do

    def response(self, do: Levels | Design | None, steps: int | None = None) -> Any:
        """Return the path of each node's mean after an intervention begins, in a lagged network.

        The path starts from the untreated stationary mean, and the intervention acts from step 1.

        Parameters
        ----------
        do : dict, or list of (do, steps)
            One condition, or several that follow each other, as in ``[({"a": 1.0}, 1), ({}, 20)]``.
        steps : int, optional
            How long one condition lasts.

        Returns
        -------
        DataFrame or DataArray
            With a row for each step and a column for each node, after any batch dimensions.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> net = gd.Network([("a[t-1]", "b"), ("b[t-1]", "b")], lags=1)
        >>> gd.SEM(net, 0, [1, 0.5], 1).response({"a": 1.0}, 4)["b"].tolist()
        [0.0, 1.0, 1.5, 1.75]
        """
        batch = batch_of(self, "")
        path = simulation.paths(self._graph, parameters_of(self), do, steps)
        step = pd.RangeIndex(1, path.shape[-2] + 1, name="step")
        return _label(path, batch, step=step, node=self.nodes)

    def forecast(
        self,
        data: TableLike,
        steps: int | None = None,
        do: Levels | Design | None = None,
        *,
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
    ) -> pd.DataFrame:
        """Continue a series, with intervals that hold the noise and the spread of the draws.

        Parameters
        ----------
        data : table
            One track. Its latest ``lags`` rows are the start, and must be complete.
        steps, do
            As for `response`. An input that ``do`` does not name is 0.
        ci_prob : float, optional
            The probability of the intervals; ArviZ's default if not given.
        random_seed : int or Generator, optional

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``ci_lower`` and ``ci_upper`` of at least 4,000 simulated paths, with
            a row for each node and step.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> sem = gd.SEM(gd.Network([("a[t-1]", "a")], lags=1), 0, 0.5, 0.1)
        >>> sem.forecast({"a": [7.0, 8.0]}, 3, random_seed=0).loc["a", "mean"].round(1).tolist()
        [4.0, 2.0, 1.0]
        """
        if dims := group_dims(self, self.intercepts, self.weights, self.sigma):
            raise ModelError(f"The parameters vary by {dims[0]!r}. Choose one with sem.sel.")
        rng = np.random.default_rng(random_seed)
        paths = simulation.paths(self._graph, parameters_of(self), do, steps, data, rng).mT
        axes = [label_index(self.nodes), range(1, paths.shape[-1] + 1)]
        index = pd.MultiIndex.from_product(axes, names=["node", "step"])
        return summarize_draws(paths.reshape(-1, len(index)), index, ci_prob)

    def __repr__(self) -> str:
        if self._batch is None:
            return f"SEM({self.net}, tensors)"
        return f"SEM({self.net}{f', batches {dict(self._batch.sizes)}' * bool(self._batch.ndim)})"

    def _parts(self) -> Parts:
        if self._batch is None:
            return [repr(self)]
        labels, parts = self._graph.estimate_labels, list(parameters_of(self)[:4])
        if self._graph.noisy:
            labels += [f"measurement_sigma[{node}]" for node in self.nodes]
            parts.append(self.measurement_sigma)
        draws = np.concatenate(parts, -1).reshape(-1, len(labels))
        return [repr(self), describe_draws(draws, pd.Index(labels), "value")]

    def _precision(self, design: Design, intercepts: str, matrices: bool) -> Any:
        graph, models, batch = models_of(self, intercepts)
        conditions = read_design(graph, design)
        fixed = fixed_nodes(conditions, len(self.nodes))
        moments.check_equilibrium(self._graph, self.weights, fixed, stationary=True)
        rows = design_precision(graph, models, conditions, matrices)
        draws = parameters_of(self).batch_zeros() if batch is None else batch
        values = rows.reshape((*draws.shape, *tuple(rows.shape)[1:])) if draws.ndim else rows[0]
        dims = ("parameter", "parameter_aux")[: 1 + matrices]
        return _label(values, batch, **dict.fromkeys(dims, graph.parameter_labels))

    def _check_size(self, cells: int, remedy: str) -> None:
        models = 1 if self._batch is None else self._batch.size
        Limit.RESULT.check(models * cells, remedy)

    def _under(self, do: Levels | None, settled: bool = True) -> tuple[Flags, Array]:
        """Return `read_condition`, once it is known to have an equilibrium."""
        width = max(len(self._graph.variables), len(self.states))
        self._check_size(width**2, "Use fewer draws at a time.")
        fixed, values = read_condition(self._graph, do)
        moments.check_equilibrium(self._graph, self.weights, [fixed])
        if self.net.lags and settled:
            moments.check_stationary(self._graph, self.weights, fixed)
        return fixed, values

    def _moments(
        self, mean: Array, fixed: Flags, given: Levels | LabelsLike, measured: bool
    ) -> tuple[Array, Array]:
        """Return the mean and covariance of the readings or the levels, given what was seen."""
        graph, linked = self._graph, [self.correlations] if self.net.links else []
        formula = partial(moments.covariance_of, graph, fixed)
        readings = levels = run_formula(formula, self.weights, self.sigma, *linked)
        if graph.lags:  # any of the states can be seen
            fixed = np.tile(fixed, graph.lags + 1)
            graph = Graph(graph.states, (), np.arange(len(fixed)))
        if self._graph.noisy:
            readings = levels + (self.measurement_sigma**2 * ~fixed)[..., None] * np.eye(len(fixed))
        cov = readings if measured else levels
        seen, values = read_seen(graph, () if given is None else given, fixed)
        if not len(seen):
            return mean, cov
        mean, cov = moments.condition_on(mean, cov, readings, seen, values)
        if not measured and self._graph.noisy:
            return mean, cov
        open_ = ~np.isin(range(len(fixed)), seen)  # the rest is known, and not only to rounding
        return mean, cov * np.outer(open_, open_)


def _label(values: Array, batch: xr.DataArray | None, **axes: Any) -> Any:
    """Label the last axes of numbers, with pandas unless there is a batch. Tensors pass through."""
    if batch is None or is_tensor(values):
        return values
    if not batch.ndim:
        sides = (label_index(own) if isinstance(own, Sequence) else own for own in axes.values())
        return (pd.Series if len(axes) == 1 else pd.DataFrame)(values, *sides)
    coords = {dim: storable_labels(own) for dim, own in axes.items() if own is not None}
    return xr.DataArray(values, {**batch.coords, **coords}, (*batch.dims, *axes))


def parameters_of(sem: SEM) -> Models:
    """Return a model's parameters as one record."""
    return Models(sem.intercepts, sem.weights, sem.sigma, sem.correlations, sem.measurement_sigma)


def models_of(sem: SEM, intercepts: str) -> tuple[Graph, Models, xr.DataArray | None]:
    """Return `Models.flattened` for a SEM, whose designs have these ``intercepts``."""
    apart = check_choice("intercepts", intercepts, ("shared", "per_condition")) != "shared"
    return parameters_of(sem).flattened(replace(sem._graph, per_condition=apart), sem._batch)


def sem_of(net: Network, models: Models) -> SEM:
    """Undo `parameters_of`."""
    return SEM(net, *models[:3], models.noise, correlations=models.correlations)


def group_dims(sem: SEM, *parts: Floats) -> list[str]:
    """Return `varying_dims` for a SEM of numbers."""
    return varying_dims(batch_of(sem, ""), *parts)


def batch_of(sem: object, otherwise: str) -> xr.DataArray:
    """Return a blank array with the dimensions of a model's batch, refusing all but numbers."""
    if not isinstance(sem, SEM) or sem._batch is None:
        given = "a SEM of tensors" if isinstance(sem, SEM) else type(sem).__name__
        remedy = f"Pass gd.SEM.from_posterior(net, idata), or fit.sem. {otherwise}"
        raise ModelError(f"This needs a SEM of numbers, not {given}. {remedy}")
    return sem._batch
