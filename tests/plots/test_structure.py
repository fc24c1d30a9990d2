"""The matrix of edge probabilities."""

import numpy as np
import pytest

import pm_gaussdep as gd
from tests.structure.helpers import (
    known_result,
)


@pytest.mark.parametrize("kind", ["edge", "ancestor"])
def test_the_matrix_plot_has_the_parent_in_the_row(kind):
    known = known_result()
    ax = gd.plot_edge_probabilities(known, kind=kind)
    np.testing.assert_array_equal(
        ax.images[0].get_array().filled(0), getattr(known, f"{kind}_probability")
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abcd")
