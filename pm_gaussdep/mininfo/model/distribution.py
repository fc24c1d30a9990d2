"""The permutation likelihood as a PyMC distribution, and its fast approximation."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Constant, Variable

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.types import TableLike, Tensor, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.inputs.options import read_estimator
from pm_gaussdep.mininfo.model.exchange.step import ExchangeStep
from pm_gaussdep.mininfo.model.normaliser import normaliser_of
from pm_gaussdep.mininfo.model.ops import THETA, MinInfoRV, log_likelihood
from pm_gaussdep.mininfo.model.parameters import (
    NO_MINIBATCHES,
    check_columns,
    read_observed,
    read_theta,
    term_spelling,
)
from pm_gaussdep.mininfo.model.reliability import remember
from pm_gaussdep.mininfo.statistics import Statistics, table_for

# First, so that it wins the tie with PyMC's own steps for a binary or categorical variable in θ.
STEP_METHODS.insert(0, ExchangeStep)


class MinInfo(Distribution):
    """The conditional likelihood of a minimum information dependence model.

    Given the values in each column, the probability of the way they are matched into rows is

    ``f(π | θ) = exp(θ · Σ h(row) - Ψ(θ))``,

    which is ``1 / (n!)^d`` at θ = 0. No margin is modelled. A draw is a rearranged table;
    ``statistics.decode`` gives it back its labels. A table has one log-likelihood, not one for
    each row, so leave-one-out comparison does not apply: see ``gd.mininfo_evidence``.

    ``pm.sample()`` gives the variables in θ to ``gd.ExchangeStep``. Any other algorithm uses a
    tabulated Ψ, and is warned before it starts if the posterior lies where that cannot be trusted.
    ``gd.check_mininfo`` checks the finished draws.

    Parameters
    ----------
    name : str
        Name of the variable.
    theta : tensor_like
        One parameter for each term, in the last dimension. Labels are matched, whether those of a
        dict or Series or the coordinates of the variables that it is computed from.
    statistics : Statistics
        The terms.
    observed : table, optional
        Any table with the columns of ``statistics``. As ``pm.Data``, it must hold
        ``statistics.encode(data)`` for a rearrangement of the statistics' own table. After
        ``pm.set_data``, any table of that size can be predicted.
    dims : tuple of str, optional
        The default is ``<name>_row`` and ``<name>_column``.

    Notes
    -----
    ``pm.set_data`` works on a prior's parameters. To fit another table, build the model again with
    ``observed=other``; the same ``statistics`` will do. Minibatches are refused.

    Ψ is tabulated when first needed, usually within a second, for nutpie, NumPyro, ``pm.NUTS``,
    ``pm.find_MAP``, ``pm.fit``, ``pm.sample_smc`` and ``pm.logp``. It is accurate within several
    standard errors of the data's own estimate, and on the way from there to 0. Straying outside
    that region during warm-up is harmless, but ``pm.logp`` at a constant θ outside it warns. So
    does any of these algorithms past 20 terms, or past 100,000 for rows × variables.

    The marginal likelihood from ``pm.sample_smc`` includes -d log n!, so give the statistics of
    every model that you compare the same ``columns``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords) as model:
    ...     theta = pm.Normal("theta", 0, statistics.scale, dims="term")
    ...     table = gd.MinInfo("table", theta, statistics, observed=data)
    >>> logp = model.compile_logp(table, mode="FAST_COMPILE")
    >>> print(logp({"theta": [0.0]}).round(3))  # -2 log 4!
    -6.356
    """

    rv_type = MinInfoRV
    rv_op = MinInfoRV.rv_op

    def __new__(
        cls,
        name: str,
        theta: ValuesLike,
        statistics: Statistics,
        *,
        observed: TableLike | Tensor | None = None,
        dims: str | Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        model = pm.modelcontext(None)
        if kwargs.get("total_size") is not None:
            raise ModelError(NO_MINIBATCHES)
        names = (dims,) if isinstance(dims, str) else tuple(dims or ())
        stacked = isinstance(observed, np.ndarray) and observed.ndim > 2
        if observed is None:
            table = table_for(statistics)
        elif isinstance(observed, Variable) or stacked:
            table = table_for(statistics)
            data = read_observed(observed, table)
            observed = data.tensor
            if len(data.shape) > 2 and not names and any(data.dims[:-2]):
                names = data.dims
            for axis, dim in enumerate(names[: len(data.shape) - 2]):
                _check_batch(data, axis, model.coords.get(dim))
            if not isinstance(observed, Constant):
                kwargs["margins"] = observed
        else:
            table = table_for(statistics, observed)
            observed = pt.constant(table.values.copy(), name, dtype="float64")
        if names:
            check_columns("dims", model.coords.get(names[-1]), table)
        theta = read_theta(theta, table.labels, names[:-2])
        if observed is not None and theta.ndim - 1 > getattr(observed, "ndim", 2) - 2:
            raise ModelError(
                f"theta has {theta.ndim} dimensions, and one observed table takes a vector. "
                "For several tables, give each its own gd.MinInfo and its own row of theta."
            )
        single = theta.ndim == 1 and getattr(observed, "ndim", 2) == 2
        if dims is None and single and not {"size", "shape"} & set(kwargs):
            dims = tuple(f"{model.name_for(name)}_{axis}" for axis in ("row", "column"))
            model.add_coord(dims[0], range(table.n_rows))
            model.add_coord(dims[1], storable_labels(table.layout.labels))
        kwargs.update(observed=observed, dims=dims, in_model=True)
        return super().__new__(cls, name, theta, table, **kwargs)

    @classmethod
    def dist(cls, theta: ValuesLike, statistics: Statistics | Table, **kwargs: Any) -> Tensor:
        """Return the distribution over rearrangements of the statistics' own table."""
        if not isinstance(statistics, Table):
            statistics = table_for(statistics)
            theta = read_theta(theta, statistics.labels)
        remember(pm.Model.get_context(error_if_none=False))
        margins = kwargs.pop("margins", statistics.values)
        return super().dist([theta, margins], normaliser=normaliser_of(statistics), **kwargs)


@_logprob.register(MinInfoRV)
def _mininfo_logp(op: MinInfoRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return log_likelihood(op, values[0], inputs[THETA])


@_support_point.register(MinInfoRV)
def _mininfo_support_point(op: MinInfoRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.broadcast_to(op.normaliser.table.values, rv.shape)


def _check_batch(data: Labelled, axis: int, labels: Sequence[Hashable] | None) -> None:
    """Refuse ``dims`` that would put observed tables under each other's labels."""
    if labels and (data.order(axis, labels) != np.arange(len(labels))).any():
        raise ModelError(
            f"dims labels the tables {join_labels(labels)}, and observed has them in another "
            "order. Give both the same dimension."
        )


def PseudoMinInfo(
    name: str,
    theta: ValuesLike,
    statistics: Statistics,
    *,
    observed: TableLike | None = None,
    partners: int | None = None,
    progressbar: bool = True,
) -> Tensor:
    """Add a fast approximation to ``gd.MinInfo``, based on the pseudo-likelihood.

    The pseudo-likelihood counts each row about n times, so a posterior made from it directly is
    far too narrow. Instead, its estimate is taken as normal about θ, with the sandwich
    covariance. That suits large tables, and priors that do not contradict the data. It runs under
    any sampler, JAX included. Results carry the label: ``constant_data`` holds the covariance as
    ``<name>_pseudo_likelihood_approximation``.

    Parameters
    ----------
    name : str
        Name of the variable, whose observed value is the estimate.
    theta : tensor_like
        One parameter for each term.
    statistics : Statistics
        The terms.
    observed : table, optional
        The default is the table that the statistics were built from.
    partners : int, optional
        Compare each row with about this many others, and not with all.
    progressbar : bool
        Show progress while the estimate is found.

    Returns
    -------
    TensorVariable
        An observed variable. Its draws are estimates, not tables.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4, 0.7], "y": [3, 0, 1, 2, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords) as model:
    ...     theta = pm.Normal("theta", 0, statistics.scale, dims="term")
    ...     estimate = gd.PseudoMinInfo("table", theta, statistics, progressbar=False)
    >>> [variable.name for variable in model.data_vars]
    ['table_pseudo_likelihood_approximation']
    """
    model = pm.modelcontext(None)
    table = table_for(statistics, observed)
    [(dim, terms)] = statistics.coords.items()
    theta = read_theta(theta, terms)
    if theta.ndim > 1:
        raise ModelError(
            f"theta has {theta.ndim} dimensions, and one observed table takes a vector. "
            "For several tables, give each its own gd.PseudoMinInfo and its own row of theta."
        )
    fit = read_estimator(table, "ple", partners=partners, progressbar=progressbar).fit(table)
    labels = list(model.coords.get(dim) or terms)
    order = find_labels(terms, labels, term_spelling)
    if sorted(order) != list(range(len(terms))):  # the model uses that dimension for other terms
        dim, labels, order = f"{model.name_for(name)}_term", terms, np.arange(len(terms))
    if labels != terms:
        theta = theta[order]
    cov = fit.cov[np.ix_(order, order)]
    model.add_coords({dim: labels, f"{dim}_aux": labels})
    pm.Data(f"{name}_pseudo_likelihood_approximation", cov, dims=(dim, f"{dim}_aux"))
    chol = np.linalg.cholesky(cov)
    return pm.MvNormal(name, theta, chol=chol, observed=fit.theta[order], dims=dim)
