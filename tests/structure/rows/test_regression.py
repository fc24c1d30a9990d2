"""The score of a family, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.prior import read_prior
from pm_gaussdep.structure.rows.score import Regressions, RowHyperparameters, graph_scores
from tests.structure.helpers import all_graphs


@pytest.mark.parametrize(
    "hyper",
    [
        RowHyperparameters(),
        RowHyperparameters(prior_scale=0.3, group_variance=0.7),
        RowHyperparameters(
            3.0, 0.5, activity=2.0, measurement_noise=0.8, noise_range=2.0, loud_rows=9.0
        ),
    ],
)
def test_the_score_is_a_product_of_multivariate_t_densities(hyper):
    rng = np.random.default_rng(0)
    values, groups = 2 * rng.standard_normal((14, 3)), rng.integers(3, size=14)
    mask, shifts, loud = np.zeros((14, 3), bool), np.zeros((14, 3)), np.arange(14) > 11
    mask[:3, 0], mask[2:4, 1], shifts[5:8, 2], groups[5:8] = True, True, 1, 0
    regressions = Regressions(
        Rows(values, mask, shifts, groups, np.zeros(3, bool), "abc"),
        np.zeros(3),
        np.ones(3),
        False,
        loud,
    )
    prior = read_prior(read_graph(nodes=range(3)), None, None, None, 0.4, None)

    real = mask | (shifts > 0) | (loud[:, None] & (hyper.loud_rows > 1))
    quiet = ~real / (1 + np.exp((values**2 - hyper.noise_range**2) / 2))
    passed = values * (1 - hyper.measurement_noise * quiet)
    activity = values * mask / np.maximum(np.abs(values * mask).max(axis=0), 1e-9)

    def density(child, parents):
        shape = np.diag(np.where(loud, hyper.loud_rows, 1.0))
        shape += hyper.group_variance * (groups[:, None] == groups)
        shape += passed[:, parents] @ passed[:, parents].T / hyper.prior_scale
        shape += hyper.activity**2 * activity[:, parents] @ activity[:, parents].T
        # Flat intercepts leave the contrasts within the shifted rows, and within the others.
        free, contrasts = ~mask[:, child], []
        for rows in (free & (shifts[:, child] > 0), free & (shifts[:, child] == 0)):
            contrasts += list(np.diff(np.eye(14)[rows], axis=0))
        contrasts, freedom = np.array(contrasts), 3 + parents.sum()
        shape = contrasts @ shape @ contrasts.T * hyper.prior_scale / freedom
        return stats.multivariate_t(shape=shape, df=freedom).logpdf(contrasts @ values[:, child])

    graphs = all_graphs(3)
    expected = [sum(density(j, g[:, j]) for j in range(3)) - 0.4 * g.sum() for g in graphs]
    np.testing.assert_allclose(graph_scores(regressions.scores(hyper, prior), graphs), expected)
