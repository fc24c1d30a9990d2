"""The permutation likelihood as a PyMC distribution, and its fast approximation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.types import TableLike, Tensor, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.inputs.options import in_term_order, read_estimator
from pm_gaussdep.mininfo.model.exchange.step import ExchangeStep
from pm_gaussdep.mininfo.model.normaliser import normaliser_of
from pm_gaussdep.mininfo.model.ops import MinInfoRV, log_likelihood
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
    tabulated Ψ, and warns or stops if its result rests on a part that cannot be trusted.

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
        theta: ValuesLike,
        statistics: Statistics,
        *,
        observed: TableLike | Tensor | None = None,
        dims: str | Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        model = pm.modelcontext(None)
        stacked = isinstance(observed, np.ndarray) and observed.ndim > 2
        if observed is None or isinstance(observed, Variable) or stacked:
            table = table_for(statistics)
        else:
            table = table_for(statistics, observed)
            observed = table.values.copy()
        theta = _read_theta(theta, table.labels)
        if observed is not None:
            given: Any = observed
            given = given.eval(mode="FAST_COMPILE") if isinstance(given, Variable) else given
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
            model.add_coord(dims[1], storable_labels(table.layout.labels))
        return super().__new__(cls, name, theta, table, observed=observed, dims=dims, **kwargs)

    @classmethod
    def dist(cls, theta: ValuesLike, statistics: Statistics | Table, **kwargs: Any) -> Tensor:
        """Return the distribution over rearrangements of the statistics' own table."""
        if not isinstance(statistics, Table):
            statistics = table_for(statistics)
            theta = _read_theta(theta, statistics.labels)
        return super().dist([theta], normaliser=normaliser_of(statistics), **kwargs)


@_logprob.register(MinInfoRV)
def _mininfo_logp(op: MinInfoRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return log_likelihood(op.normaliser, values[0], inputs[-1])


@_support_point.register(MinInfoRV)
def _mininfo_support_point(op: MinInfoRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.broadcast_to(op.normaliser.table.values, rv.shape)


def _read_theta(values: ValuesLike, terms: list[str]) -> Tensor:
    """Return θ as a tensor whose last axis matches the terms, in its length and in any labels."""
    theta = Labelled.read("theta", in_term_order(values, terms, "theta"))
    length = theta.shape[-1] if theta.shape else 1
    if length not in (None, len(terms)):  # a bare input is checked when it gets a value
        raise ModelError(
            f"theta has {length} entries, and there are {len(terms)} terms: {join_labels(terms)}. "
            "Give its prior dims='term', in a model with coords=statistics.coords."
        )
    if theta.shape and not isinstance(values, Mapping):
        # A product is the same whatever the order of its columns.
        places = theta.locate(-1, terms, lambda label: tuple(sorted(str(label).split(":"))))
        if places is not None and any(place not in (-1, k) for k, place in enumerate(places)):
            raise ModelError(
                f"theta is labelled {join_labels(theta.trails[-1][0].labels)}, but the terms are "
                f"in the order {join_labels(terms)}. Use coords=statistics.coords; for a theta "
                "that tables share, give each gd.MinInfo the same statistics, with its own table "
                "as observed=."
            )
    tensor = pt.atleast_1d(theta.tensor).astype("float64")
    return pt.specify_shape(tensor, (*[None] * (tensor.ndim - 1), len(terms)))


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
    ...     theta = pm.Normal("theta", 0, 1, dims="term")
    ...     estimate = gd.PseudoMinInfo("table", theta, statistics, progressbar=False)
    >>> [variable.name for variable in model.data_vars]
    ['table_pseudo_likelihood_approximation']
    """
    model = pm.modelcontext(None)
    table = table_for(statistics, observed)
    [(dim, terms)] = statistics.coords.items()
    theta = _read_theta(theta, terms)
    fit = read_estimator(table, "ple", partners=partners, progressbar=progressbar).fit(table)
    model.add_coords({dim: terms, f"{dim}_aux": terms})
    pm.Data(f"{name}_pseudo_likelihood_approximation", fit.cov, dims=(dim, f"{dim}_aux"))
    return pm.MvNormal(name, theta, chol=np.linalg.cholesky(fit.cov), observed=fit.theta, dims=dim)
