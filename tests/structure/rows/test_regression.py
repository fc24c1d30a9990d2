"""The score of a family, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.observations import Rows
from pm_gaussdep.structure.prior import read_prior
from pm_gaussdep.structure.rows.score import Regressions, graph_scores
from tests.structure.helpers import all_graphs


@pytest.mark.parametrize(("prior_scale", "group_variance"), [(1.0, 0.0), (0.3, 0.7)])
def test_the_score_is_a_product_of_multivariate_t_densities(prior_scale, group_variance):
    rng = np.random.default_rng(0)
    values, groups = 2 * rng.standard_normal((14, 3)), rng.integers(3, size=14)
    mask, shifts = np.zeros((14, 3), bool), np.zeros((14, 3))
    mask[:3, 0], mask[2:4, 1], shifts[5:8, 2], groups[5:8] = True, True, 1, 0
    data = Rows(values, mask, shifts, groups, np.zeros(3, bool), "abc")
    prior = read_prior(read_graph(nodes=range(3)), None, None, None, 0.4, None, 3, False)
    scores = Regressions(data, np.zeros(3), np.ones(3), False).scores(
        prior, prior_scale, group_variance
    )

    def density(child, parents):
        shape = np.eye(14) + group_variance * (groups[:, None] == groups)
        shape += values[:, parents] @ values[:, parents].T / prior_scale
        # Flat intercepts leave the contrasts within the shifted rows, and within the others.
        free, contrasts = ~mask[:, child], []
        for rows in (free & (shifts[:, child] > 0), free & (shifts[:, child] == 0)):
            contrasts += list(np.diff(np.eye(14)[rows], axis=0))
        contrasts, freedom = np.array(contrasts), 3 + parents.sum()
        shape = contrasts @ shape @ contrasts.T * prior_scale / freedom
        return stats.multivariate_t(shape=shape, df=freedom).logpdf(contrasts @ values[:, child])

    graphs = all_graphs(3)
    expected = [sum(density(j, g[:, j]) for j in range(3)) - 0.4 * g.sum() for g in graphs]
    np.testing.assert_allclose(graph_scores(scores, graphs), expected)
