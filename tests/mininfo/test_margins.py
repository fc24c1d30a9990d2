import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pm_gaussdep as gd

MARGINS = {"x": {-1: 0.2, 0: 0.5, 2: 0.3}, "y": [1, 2, 3, 4], "kind": {"u": 0.6, "v": 0.4}}
TERMS = [("x", "y"), ("x", "y", "kind"), {"ratio": lambda x, y: x / (1 + y)}]
THETA = np.array([0.4, -0.7, 1.1])


@pytest.mark.parametrize(
    ("theta", "bounds"),
    [(10, [0.823, 0.874, 0.995, 0.937, 0.928]), (-10, [-0.500, -0.671, -0.736, -0.812, -0.871])],
)
def test_table_1(theta, bounds):
    for rate, bound in zip([0.25, 0.5, 1, 2, 4], bounds, strict=True):
        margins = {"x": stats.poisson.pmf(range(21), 1), "y": stats.poisson.pmf(range(21), rate)}
        joint = gd.mininfo_joint(margins, [("x", "y")], theta)
        assert joint.correlation("x", "y") == pytest.approx(bound, abs=6e-4)


def test_the_parts_rebuild_the_distribution():
    joint = gd.mininfo_joint(MARGINS, TERMS, THETA)
    cells = joint.to_dataframe().reset_index()
    x, y, p = cells.x, cells.y, cells.probability
    h = np.column_stack([x * y, x * y * (cells.kind == "v"), x / (1 + y)])
    exponent, independent = h @ THETA - joint.potential, 1.0
    for name, margin in MARGINS.items():
        mass = pd.Series(margin) / pd.Series(margin).sum()
        np.testing.assert_allclose(p.groupby(cells[name]).sum(), mass, atol=1e-9)
        assert joint.adjusting[name] @ mass == pytest.approx(0, abs=1e-12)
        exponent -= cells[name].map(joint.adjusting[name])
        independent *= cells[name].map(mass)
    np.testing.assert_allclose(p, np.exp(exponent) * independent)
    assert joint.total_correlation == pytest.approx(stats.entropy(p, independent, base=2))
    nats = gd.mininfo_joint(MARGINS, TERMS, THETA, units="nats").total_correlation
    assert nats == pytest.approx(stats.entropy(p, independent))
    assert "bits" in repr(joint)


def test_mean_and_information_are_derivatives_of_the_potential():
    joint = gd.mininfo_joint(MARGINS, TERMS, THETA)
    for k, step in enumerate(1e-3 * np.eye(3)):
        up, down = (gd.mininfo_joint(MARGINS, TERMS, THETA + s) for s in (step, -step))
        assert (up.potential - down.potential) / 2e-3 == pytest.approx(joint.mean.iloc[k], abs=1e-5)
        slope = (up.mean - down.mean) / 2e-3
        np.testing.assert_allclose(slope, joint.fisher_information.iloc[k], atol=1e-5)


def test_pairs_take_the_scores_of_the_margins():
    grid = np.linspace(-6, 6, 121)[::-1]
    margin = pd.Series(stats.norm.pdf(grid), np.exp(grid))
    joint = gd.mininfo_joint({"x": margin, "y": margin}, "pairs", 0.6 / 0.64, units="nats")
    assert joint.total_correlation == pytest.approx(-np.log(0.64) / 2, abs=1e-3)


def test_a_fine_grid_gives_the_gaussian():
    grid = np.linspace(-6, 6, 121)
    margin = pd.Series(stats.norm.pdf(grid), grid)
    joint = gd.mininfo_joint({"x": margin, "y": margin}, "x:y", 0.6 / 0.64, units="nats")
    assert joint.correlation("x", "y") == pytest.approx(0.6, abs=1e-5)
    assert joint.total_correlation == pytest.approx(-np.log(0.64) / 2, abs=1e-5)


@given(st.floats(-25, 25), st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_theta_is_the_log_odds_ratio(theta, first, second):
    margins = {"x": [1 - first, first], "y": [1 - second, second]}
    p = gd.mininfo_joint(margins, "pairs", theta).probability.to_numpy()
    assert np.log(p[0, 0] * p[1, 1] / (p[0, 1] * p[1, 0])) == pytest.approx(theta, abs=1e-8)
    np.testing.assert_allclose([p[1].sum(), p[:, 1].sum()], [first, second], atol=1e-7)


def test_bad_margins():
    with pytest.raises(gd.DataError, match=r"margin of 'x'.*for 1"):
        gd.mininfo_joint({"x": [0.5, 0, 0.5], "y": [1, 1]}, "pairs", 1)
    with pytest.raises(gd.ModelError, match="must be finite"):
        gd.mininfo_joint({"x": stats.poisson(1), "y": [1, 1]}, "pairs", 1)
    with pytest.raises(gd.ModelError, match="each of the 3 terms"):
        gd.mininfo_joint(MARGINS, TERMS, [1, 2])
    with pytest.raises(gd.LimitError):
        gd.mininfo_joint(dict.fromkeys("abc", np.ones(500)), "pairs", [0, 0, 0])


def test_simulation_matches_sinkhorn():
    margins = {
        "x": lambda rng, size: rng.choice([-1, 0, 2], size, p=[0.2, 0.5, 0.3]),
        "y": stats.rv_discrete(values=(range(4), [0.1, 0.2, 0.3, 0.4])),
        "kind": ["u", "u", "u", "v", "v"],
    }
    data = gd.simulate_mininfo(margins, TERMS, THETA, 4000, random_seed=1)
    expected = gd.mininfo_joint(MARGINS, TERMS, THETA).to_dataframe()["probability"]
    counts = data.value_counts().reindex(expected.index, fill_value=0)
    assert stats.chisquare(counts, expected / expected.sum() * 4000).pvalue > 1e-3
    again = gd.simulate_mininfo(margins, TERMS, THETA, 4000, random_seed=1)
    pd.testing.assert_frame_equal(data, again)


def test_simulated_directions_differ_by_a_von_mises_angle():
    margins = {"a": stats.uniform(0, 2 * np.pi), "b": stats.uniform(0, 2 * np.pi)}
    terms = {"cos": lambda a, b: np.cos(a - b)}
    data = gd.simulate_mininfo(margins, terms, {"cos": 2.0}, 1000, random_seed=2)
    cosine = np.cos(data.a - data.b)
    assert cosine.mean() == pytest.approx(special.i1(2) / special.i0(2), abs=4 * cosine.sem())


def test_a_vector_margin_keeps_its_columns_together():
    margins = {"axis": stats.uniform_direction(3), "z": stats.norm}
    data = gd.simulate_mininfo(margins, [("axis", "z")], [2, 0, 0], 300, random_seed=3)
    np.testing.assert_allclose((data.iloc[:, :3] ** 2).sum(axis=1), 1)
    assert data["axis[0]"].corr(data.z) > 0.5


def test_a_chain_that_cannot_settle_says_so():
    with pytest.warns(gd.ReliabilityWarning, match="before its chain had settled"):
        gd.simulate_mininfo(dict.fromkeys("xy", stats.norm), "pairs", 1e9, 2000, random_seed=4)
