"""The permutation likelihood as a PyMC distribution, and its fast approximation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable
from pytensor.graph.utils import MissingInputError

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.fit import fit_mininfo
from pm_gaussdep.mininfo.model.exchange.step import ExchangeStep
from pm_gaussdep.mininfo.model.normaliser import normaliser_of
from pm_gaussdep.mininfo.model.ops import MinInfoRV, log_likelihood
from pm_gaussdep.mininfo.statistics import Statistics, in_term_order, table_for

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
    table of Ψ, and warns or stops if its result rests on a part that cannot be trusted.

    Parameters
    ----------
    name : str
        Name of the variable.
    theta : tensor_like
        One parameter for each term, in the last dimension. A dict or Series matches by label.
    statistics : Statistics
        The terms.
    observed : table, optional
        Any table with the columns of ``statistics``. As ``pm.Data``, it must hold
        ``statistics.encode(data)`` for a rearrangement of the statistics' own table.
    dims : tuple of str, optional
        The default is ``<name>_row`` and ``<name>_column``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords) as model:
    ...     theta = pm.Normal("theta", 0, 1, dims="term")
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
        theta: Any,
        statistics: Statistics,
        *,
        observed: Any = None,
        dims: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Add the variable to the current model."""
        model = pm.modelcontext(None)
        stacked = isinstance(observed, np.ndarray) and observed.ndim > 2
        if observed is None or isinstance(observed, Variable) or stacked:
            table = table_for(statistics)
        else:
            table = table_for(statistics, observed)
            observed = table.values.copy()
        _check_labels(model, theta, table.labels)
        theta = _as_theta(theta, table.labels)
        if observed is not None:
            given = (
                observed.eval(mode="FAST_COMPILE") if isinstance(observed, Variable) else observed
            )
            for values in given.reshape(-1, *np.atleast_2d(given).shape[-2:]):
                table.locate(values)
            if theta.ndim - 1 > given.ndim - 2:
                raise ModelError(
                    f"theta has {theta.ndim} dimensions, and one observed table takes a vector. "
                    "For several tables, give each its own gd.MinInfo and its own row of theta."
                )
        single = theta.ndim == 1 and getattr(observed, "ndim", 2) == 2
        if dims is None and single and not {"size", "shape"} & set(kwargs):
            dims = tuple(f"{model.name_for(name)}_{axis}" for axis in ("row", "column"))
            model.add_coord(dims[0], range(table.n_rows))
            model.add_coord(dims[1], storable_labels(table.encoding.slot_labels))
        return super().__new__(cls, name, theta, table, observed=observed, dims=dims, **kwargs)

    @classmethod
    def dist(cls, theta: Any, statistics: Statistics | Table, **kwargs: Any) -> Any:
        """Return the distribution over rearrangements of the statistics' own table."""
        table = statistics if isinstance(statistics, Table) else table_for(statistics)
        theta = _as_theta(theta, table.labels)
        return super().dist([theta], normaliser=normaliser_of(table), **kwargs)


@_logprob.register(MinInfoRV)
def _mininfo_logp(op: MinInfoRV, values: Any, rng: Any, size: Any, theta: Any, **_: Any) -> Any:
    return log_likelihood(op.normaliser, values[0], theta)


@_support_point.register(MinInfoRV)
def _mininfo_support_point(op: MinInfoRV, rv: Any, *inputs: Any) -> Any:
    return pt.broadcast_to(op.normaliser.table.values, rv.shape)


def _check_labels(model: Any, theta: Any, terms: list[str]) -> None:
    """Refuse a θ whose coordinates name a term at another position than the statistics do."""
    dims = model.named_vars_to_dims.get(theta.name) if isinstance(theta, Variable) else None
    labels = (model.coords.get(dims[-1]) if dims else None) or ()
    # A product is the same whatever the order of its columns.
    given, wanted = ([sorted(str(text).split(":")) for text in own] for own in (labels, terms))
    if len(given) == len(wanted) and any(
        ours != theirs and ours in wanted for ours, theirs in zip(given, wanted, strict=True)
    ):
        raise ModelError(
            f"theta is labelled {join_labels(labels)}, but the terms are in the order "
            f"{join_labels(terms)}. Use coords=statistics.coords; for a theta that tables share, "
            "give each gd.MinInfo the same statistics, with its own table as observed=."
        )


def _as_theta(theta: Any, terms: list[str]) -> Any:
    """Return θ as a tensor whose last dimension is known to match the terms."""
    theta = in_term_order(theta, terms, "theta")
    theta = pt.atleast_1d(pt.as_tensor(theta, allow_xtensor_conversion=True)).astype("float64")
    length = theta.type.shape[-1]
    if length is None:
        try:
            length = int(theta.shape[-1].eval(mode="FAST_COMPILE"))
        except MissingInputError:  # a bare input, whose length is checked when it gets a value
            length = len(terms)
    if length != len(terms):
        raise ModelError(
            f"theta has {length} entries, and there are {len(terms)} terms: {join_labels(terms)}. "
            "Give its prior dims='term', in a model with coords=statistics.coords."
        )
    return pt.specify_shape(theta, (*[None] * (theta.ndim - 1), length))


def PseudoMinInfo(
    name: str,
    theta: Any,
    statistics: Statistics,
    *,
    observed: Any = None,
    partners: int | None = None,
    progressbar: bool = True,
) -> Any:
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
    ...     theta = pm.Normal("theta", 0, 1, dims="term")
    ...     estimate = gd.PseudoMinInfo("table", theta, statistics, progressbar=False)
    >>> [variable.name for variable in model.data_vars]
    ['table_pseudo_likelihood_approximation']
    """
    model = pm.modelcontext(None)
    fit = fit_mininfo(statistics, observed, "ple", partners=partners, progressbar=progressbar)
    [(dim, terms)] = statistics.coords.items()
    _check_labels(model, theta, terms)
    theta = _as_theta(theta, terms)
    model.add_coords({dim: terms, f"{dim}_aux": terms})
    cov = fit.cov.to_numpy()
    pm.Data(f"{name}_pseudo_likelihood_approximation", cov, dims=(dim, f"{dim}_aux"))
    chol = np.linalg.cholesky(cov)
    return pm.MvNormal(name, theta, chol=chol, observed=fit.theta.to_numpy(), dims=dim)
