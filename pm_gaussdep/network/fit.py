"""Maximum likelihood, in closed form where there is one (Nuel, Rau and Jaffrézic, section 4.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtri, stdtrit

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import Floats, Ints, TableLike, ValuesLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import read_for_fit
from pm_gaussdep.network.maximum import fit_numerically
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.parameters import Parameters
from pm_gaussdep.network.sem import SEM
from pm_gaussdep.network.sufficient import Family
from pm_gaussdep.network.vetting import (
    checked_families,
    describe_open,
    is_recursive,
    open_parameters,
)


@dataclass(frozen=True, repr=False, eq=False)
class NetworkFit(Displayed):
    """The maximum likelihood estimate that `fit_network` returns.

    Attributes
    ----------
    intercepts, weights, sigma : pandas.Series
        Estimates, by node or by edge. ``sigma`` divides by the rows, so it is slightly low.
    intercepts_se, weights_se, sigma_se : pandas.Series
        Standard errors: from the observed information in closed form, and otherwise from the
        expected information. A parameter that the design cannot identify has infinity.
    loglik : float
        The maximised log-likelihood.
    sem : SEM
        The fitted model.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> fit = gd.fit_network(gd.Network([("a", "b")]), {"a": [0, 1, 2, 3], "b": [1, 2, 2, 5]})
    >>> fit.to_dataframe(ci_prob=0.9).round(2)
                  estimate    se  ci_lower  ci_upper
    intercept[a]      1.50  0.56     -0.02      3.02
    intercept[b]      0.70  0.56     -1.62      3.02
    a -> b            1.20  0.30     -0.04      2.44
    sigma[a]          1.12  0.40      0.80      3.77
    sigma[b]          0.67  0.24      0.55      4.19
    """

    intercepts: pd.Series
    weights: pd.Series
    sigma: pd.Series
    intercepts_se: pd.Series
    weights_se: pd.Series
    sigma_se: pd.Series
    loglik: float
    sem: SEM
    #: The rows in which each node is free and measured, if the fit is numerical.
    _rows: Ints | None = field(default=None, kw_only=True)

    def to_dataframe(self, ci_prob: float | None = None) -> pd.DataFrame:
        """Return every estimate with its standard error and a confidence interval.

        The intervals are those of least squares: Student's t, and chi-squared for a sigma.
        They are exact for a fit in closed form, and otherwise hold for many rows.
        ``ci_prob`` is their probability, by default ArviZ's.
        """
        graph, table = graph_of(self.sem.net), self._estimates()
        tails = 0.5 + np.array([[-0.5], [0.5]]) * resolve_ci_prob(ci_prob)
        sigma, sigma_se = self.sigma.to_numpy(), self.sigma_se.to_numpy()
        effective = (sigma / sigma_se) ** 2 / 2  # the rows that would give a plain sigma this error
        rows = np.round(effective) if self._rows is None else self._rows
        df = rows - 1 - np.bincount(graph.children, graph.parents < len(graph.columns), len(rows))
        owner = np.append(np.arange(len(rows)), graph.children)  # of each intercept and weight
        estimate, se = table.to_numpy()[: len(owner)].T
        stretch = stdtrit(df, tails) * np.sqrt(rows / df)
        # A sigma that may be 0 gets a symmetric interval for its square.
        vague = np.sqrt((sigma**2 + 2 * sigma * sigma_se * stretch).clip(0))
        ratio = effective / chdtri(np.maximum(effective * df / rows, 1), tails)
        spread = np.where(effective * df / rows > 0.99, sigma * np.sqrt(ratio), vague)
        lower, upper = np.hstack([estimate + se * stretch[:, owner], spread])
        return table.assign(ci_lower=lower, ci_upper=upper)

    def _estimates(self) -> pd.DataFrame:
        graph = graph_of(self.sem.net)
        return pd.DataFrame(
            {
                "estimate": np.concatenate([self.intercepts, self.weights, self.sigma]),
                "se": np.concatenate([self.intercepts_se, self.weights_se, self.sigma_se]),
            },
            index=[*(f"intercept[{node}]" for node in graph.nodes), *graph.parameter_labels],
        )

    def _parts(self) -> Parts:
        heading = f"Maximum likelihood fit of {self.sem.net}, loglik {self.loglik:.2f}"
        return [heading, self._estimates()]


def fit_network(
    net: Network, data: TableLike, do: DoLike = None, *, measurement_sigma: ValuesLike = 0.0
) -> NetworkFit:
    """Fit a network by maximum likelihood.

    With loops, hidden causes, measurement noise or missing cells the maximum is found numerically,
    from several starts, within the [limits](limits.md) on size. A warning says if another maximum
    fits about as well. The first weight of each hidden cause is made positive.

    Parameters
    ----------
    net : Network
    data : table
        One column for each node and input. Other columns are ignored. NaN is a missing cell.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    measurement_sigma : numbers, default 0.0
        The known noise in each node's reading, as for `SEM`.

    Returns
    -------
    NetworkFit

    Raises
    ------
    NotIdentifiedError
        Naming the parameters that the design cannot identify. The weights of a hidden cause, and
        the sigmas of its children, get a warning and an infinite standard error instead.

    See Also
    --------
    network_posterior : The exact posterior of an acyclic network, which exists for any design.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 500), ({"b": 0.0}, 500)], random_seed=1)
    >>> gd.fit_network(net, data, do).weights.round().to_dict()
    {'a -> b': 2.0}
    """
    graph, noise = graph_of(net), _read_noise(net, measurement_sigma)
    experiment, noisy = read_for_fit(graph, data, do), bool(noise.any())
    values, mask = experiment.values, experiment.mask
    if not (exact := is_recursive(graph, noisy) and not np.isnan(values).any()):
        graph.check_size(True)
        remedy = "Use gd.GaussianNetwork, or fit a part of the network at a time."
        Limit.PARAMETERS.check(2 * len(graph.nodes) + len(graph.edges), remedy)
    summaries = checked_families(graph, values, mask, experiment.table.index, noisy=noisy)
    found, free = open_parameters(graph, summaries, mask), (~mask & ~np.isnan(values)).sum(axis=0)
    rows = free[: len(noise)]
    if not exact:
        estimates, errors, loglik = fit_numerically(graph, values, mask, noise)
    elif found:
        raise NotIdentifiedError(
            f"The design cannot identify {describe_open(found)}. Add rows where these nodes are "
            "free and their parents vary, or use gd.network_posterior or gd.GaussianNetwork, "
            "where such parameters keep their prior."
        )
    else:
        estimates, errors, loglik = _closed_form(summaries, rows, len(net.edges))
    nodes = label_index(net.nodes, "node")
    labels = 2 * (nodes, pd.Index(graph.edge_labels, name="edge"), nodes)
    m, w, sigma, m_se, w_se, sigma_se = map(pd.Series, (*estimates, *errors), labels)
    sem = SEM(net, *estimates, measurement_sigma=noise)
    return NetworkFit(m, w, sigma, m_se, w_se, sigma_se, loglik, sem, _rows=None if exact else rows)


def _read_noise(net: Network, measurement_sigma: ValuesLike) -> Floats:
    """Return ``measurement_sigma`` as one number for each node."""
    noise = SEM(net, 0.0, 0.0, 1.0, measurement_sigma).measurement_sigma
    if is_tensor(noise) or noise.ndim > 1:
        raise ModelError(
            "measurement_sigma must be a number, or one for each node. To give it a prior, use "
            "gd.GaussianNetwork."
        )
    return noise


def _closed_form(
    summaries: Sequence[Family], rows: Ints, edges: int
) -> tuple[Parameters, Parameters, float]:
    """Regress each node on its parents; return the estimates, their errors and the maximum."""
    intercepts, intercepts_se, sigma = np.zeros((3, len(rows)))
    weights, weights_se = np.zeros((2, edges))
    for j, (own, _, _, (means,), factor) in enumerate(summaries):
        inverse = solve_triangular(factor[:-1, :-1], np.eye(len(own)))
        weights[own] = inverse @ factor[:-1, -1]
        intercepts[j] = means[-1] - means[:-1] @ weights[own]
        sigma[j] = abs(factor[-1, -1]) / np.sqrt(rows[j])
        weights_se[own] = sigma[j] * np.linalg.norm(inverse, axis=1)
        intercepts_se[j] = sigma[j] * np.sqrt(1 / rows[j] + np.sum((means[:-1] @ inverse) ** 2))
    return (
        Parameters(intercepts, weights, sigma),
        Parameters(intercepts_se, weights_se, sigma / np.sqrt(2 * rows)),
        float(-rows @ (np.log(sigma) + 0.5 * np.log(2 * np.pi) + 0.5)),
    )
