"""Meek's rules, against the classes of all graphs."""

from collections import defaultdict

import numpy as np
import pytest

from pm_gaussdep.structure.rows.row_model import reversible_edges
from tests.structure.helpers import (
    all_graphs,
    equivalence_key,
)


@pytest.mark.parametrize(("size", "targets"), [(4, []), (4, [[0]]), (4, [[0, 1], [2]]), (5, [[0]])])
def test_reversible_edges_are_those_that_differ_within_a_class(size, targets):
    classes = defaultdict(list)
    for graph in all_graphs(size):
        classes[equivalence_key(graph, targets)].append(graph)
    fixed = np.zeros((size, size), dtype=bool)
    for target in targets:
        hit = np.isin(np.arange(size), target)
        fixed |= hit != hit[:, None]
    for members in list(classes.values())[:: 1 if size == 4 else 7]:
        union = np.any(members, axis=0)
        np.testing.assert_array_equal(reversible_edges(members[0], fixed), union & union.T)
