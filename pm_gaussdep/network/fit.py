"""Maximum likelihood in closed form (Nuel, Rau and Jaffrézic, section 4.2)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtri, stdtrit

from pm_gaussdep._shared.errors import NotIdentifiedError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.options import resolve_ci_prob
from pm_gaussdep._shared.tables.columns import numeric_matrix
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Flags, Floats, TableLike
from pm_gaussdep.network.core.sufficient import Family
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.do import DoLike, node_frame, read_experiment
from pm_gaussdep.network.inputs.identification import describe_open, open_parameters
from pm_gaussdep.network.inputs.rows import checked_families
from pm_gaussdep.network.sem import SEM, refuse_general


@dataclass(frozen=True, repr=False, eq=False)
class NetworkFit:
    """The maximum likelihood estimate that `fit_network` returns.

    Attributes
    ----------
    intercepts, weights, sigma : pandas.Series
        Estimates, by node or by edge. ``sigma`` divides by the rows, so it is slightly low.
    intercepts_se, weights_se, sigma_se : pandas.Series
        Standard errors from the observed information.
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

    @property
    def se(self) -> pd.Series:
        """Standard errors of the weights and then the sigmas, as in `SEM.standard_errors`."""
        return self._estimates()["se"].iloc[len(self.intercepts) :]

    def to_dataframe(self, ci_prob: float | None = None) -> pd.DataFrame:
        """Return every estimate with its standard error and an exact confidence interval.

        The intervals are those of least squares: Student's t, and chi-squared for a sigma.
        ``ci_prob`` is their probability, by default ArviZ's.
        """
        graph, table = graph_of(self.sem.net), self._estimates()
        tails = 0.5 + np.array([[-0.5], [0.5]]) * resolve_ci_prob(ci_prob)
        rows = np.round((self.sigma / self.sigma_se).to_numpy() ** 2 / 2)
        df = rows - 1 - np.bincount(graph.children, minlength=len(rows))
        owner = np.append(np.arange(len(rows)), graph.children)  # of each intercept and weight
        estimate, se = table.to_numpy()[: len(owner)].T
        linear = estimate + se * (stdtrit(df, tails) * np.sqrt(rows / df))[:, owner]
        lower, upper = np.hstack(
            [linear, self.sigma.to_numpy() * np.sqrt(rows / chdtri(df, tails))]
        )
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

    def __repr__(self) -> str:
        table = self._estimates().to_string(float_format="{:.4g}".format, max_rows=60)
        return f"Maximum likelihood fit of {self.sem.net}, loglik {self.loglik:.2f}\n{table}"


def fit_network(net: Network, data: TableLike, do: DoLike = None) -> NetworkFit:
    """Fit a network by maximum likelihood, in closed form.

    Parameters
    ----------
    net : Network
    data : table
        One column for each node, with no missing cells. Other columns are ignored.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.

    Returns
    -------
    NetworkFit

    Raises
    ------
    NotIdentifiedError
        Naming the parameters that the design cannot identify.

    See Also
    --------
    network_posterior : The exact posterior, which exists for any design.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 500), ({"b": 0.0}, 500)], random_seed=1)
    >>> gd.fit_network(net, data, do).weights.round().to_dict()
    {'a -> b': 2.0}
    """
    graph, (_, mask, summaries) = graph_of(net), complete_rows(net, data, do)
    if found := open_parameters(graph, summaries, mask):
        raise NotIdentifiedError(
            f"The design cannot identify {describe_open(found)}. Add rows where these nodes are "
            "free and their parents vary, or use gd.network_posterior or gd.GaussianNetwork, "
            "where such parameters keep their prior."
        )
    intercepts, intercepts_se, sigma = np.zeros((3, len(net.nodes)))
    weights, weights_se = np.zeros((2, len(net.edges)))
    rows = (~mask).sum(axis=0)
    for j, (edges, _, _, (means,), factor) in enumerate(summaries):
        inverse = solve_triangular(factor[:-1, :-1], np.eye(len(edges)))
        weights[edges] = inverse @ factor[:-1, -1]
        intercepts[j] = means[-1] - means[:-1] @ weights[edges]
        sigma[j] = abs(factor[-1, -1]) / np.sqrt(rows[j])
        weights_se[edges] = sigma[j] * np.linalg.norm(inverse, axis=1)
        intercepts_se[j] = sigma[j] * np.sqrt(1 / rows[j] + np.sum((means[:-1] @ inverse) ** 2))

    nodes = label_index(net.nodes, "node")
    labels = pd.Index(graph.edge_labels, name="edge")
    return NetworkFit(
        intercepts=pd.Series(intercepts, nodes),
        weights=pd.Series(weights, labels),
        sigma=pd.Series(sigma, nodes),
        intercepts_se=pd.Series(intercepts_se, nodes),
        weights_se=pd.Series(weights_se, labels),
        sigma_se=pd.Series(sigma / np.sqrt(2 * rows), nodes),
        loglik=float(-rows @ (np.log(sigma) + 0.5 * np.log(2 * np.pi) + 0.5)),
        sem=SEM(net, intercepts, weights, sigma),
    )


def complete_rows(net: Network, data: TableLike, do: DoLike) -> tuple[Floats, Flags, list[Family]]:
    """Return `Network.align` and its summaries, refusing missing cells."""
    refuse_general(net, "A closed form")
    frame = node_frame(net.nodes, data)
    refuse_covariance(frame)
    values, mask = read_experiment(net.nodes, data, do, frame)
    if np.isnan(values).any():
        remedy = "Drop those rows, or use gd.GaussianNetwork, which marginalises them."
        filled = pd.DataFrame(values, frame.index, label_index(net.nodes))
        numeric_matrix(filled, net.nodes, missing_remedy=remedy)
    return values, mask, checked_families(graph_of(net), values, mask, frame.index)
