import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

BITS = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
ROLES = {"sources": ("a", "b"), "target": "y"}
PLACES = {"sources": (0, 1), "target": 2}


def random_table(shape, seed=0, batch=()):
    size = int(np.prod(shape))
    return np.random.default_rng(seed).dirichlet(np.ones(size), batch).reshape(*batch, *shape)


def information(p):
    return sum(stats.entropy(m.ravel(), base=2) for m in (p.sum(2), p.sum((0, 1)))) - stats.entropy(
        p.ravel(), base=2
    )


def fitted(p, summed):
    q = np.full(p.shape, 1 / p.size)
    for axes in summed * 300:
        q = q * p.sum(axes, keepdims=True) / q.sum(axes, keepdims=True)
    return q


@pytest.mark.parametrize(
    ("gate", "atoms"),
    [
        ("a & b", [0.0817, 0.2296, 0.2296, 0.2704]),
        ("(a + b) % 2", [0, 0, 0, 1]),
        ("a + b", [0.1887, 0.3113, 0.3113, 0.6887]),
        ("2 * a + b", [0, 1, 1, 0]),
    ],
)
def test_gates(gate, atoms):
    table = gd.JointTable(BITS.assign(y=BITS.eval(gate)).value_counts())
    np.testing.assert_allclose(gd.pid(table, **ROLES), atoms, atol=5e-5)


def test_a_fit_at_infinity_is_reached():
    # These margins leave only the table itself, though none of them has an empty cell.
    counts = np.arange(8).reshape(2, 2, 2) % 7
    lattice = gd.dependency_lattice(gd.JointTable(counts), **PLACES)
    assert lattice.edges.loc["m", "value"] == pytest.approx(0, abs=1e-5)


def test_the_lattice_is_that_of_proportional_fitting():
    p = random_table((3, 4, 2))
    alone = [(1, 2), (0, 2), (0, 1)]
    kept = [[], [2], [1], [0], [2, 1], [2, 0], [1, 0], [0, 1, 2]]
    expected = [information(fitted(p, alone + more)) for more in kept] + [information(p)]
    lattice = gd.dependency_lattice(gd.JointTable(p), **PLACES)
    np.testing.assert_allclose(lattice.models["information"], expected, atol=1e-9)
    unique = lattice.edges.query("minimum").groupby("adds")["value"].min()
    np.testing.assert_allclose(gd.pid(gd.JointTable(p), **PLACES)[1:3], unique, atol=1e-9)
    assert "adds all three together" in [
        t.get_text() for t in gd.plot_lattice(lattice).get_legend().texts
    ]


def test_a_fine_grid_gives_the_gaussian_atoms():
    cov = ref.equicorrelated(-0.2, 0.7, -0.7)
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 31)] * 3, indexing="ij"), axis=-1)
    density = stats.multivariate_normal(cov=cov).pdf(grid)
    options = {"measure": ["idep", "mmi"], **PLACES}
    found = gd.pid(gd.JointTable(density / density.sum()), **options)
    np.testing.assert_allclose(found, gd.pid(cov, **options), atol=1e-5)


def test_blocks_conditions_and_draws():
    p = random_table((2, 3, 2, 3), batch=(2, 3))
    array = xr.DataArray(p, {"draw": [5, 6, 7]}, ("chain", "draw", "a", "b", "z", "y"))
    table, one = gd.JointTable(array.transpose("y", "chain", "z", ...)), p[1, 2]
    joint = gd.pid(table, sources=(["a", "z"], "b"), target="y").sum("atom")
    assert joint.sel(chain=1, draw=7) == pytest.approx(information(one.reshape(2, 6, 3)))
    within = sum(
        one[:, :, z].sum() * information(one[:, :, z] / one[:, :, z].sum()) for z in (0, 1)
    )
    assert gd.pid(table, given="z", **ROLES).sum("atom")[1, 2] == pytest.approx(within)
    assert gd.conditional_information(table, ["a", "b"], "y", "z")[1, 2] == pytest.approx(within)
    margins = stats.contingency.margins(one)
    total = sum(stats.entropy(m.ravel()) for m in margins) - stats.entropy(one.ravel())
    assert gd.total_correlation(table, units="nats")[1, 2] == pytest.approx(total)
    stacked = gd.JointTable(array.stack(sample=["chain", "draw"]))
    assert gd.total_correlation(stacked, units="nats")[-1] == pytest.approx(total)


def test_models_give_their_tables():
    coin = {0: 0.5, 1: 0.5}
    joint = gd.mininfo_joint(dict.fromkeys("aby", coin), [("a", "b", "y")], [2.0])
    assert gd.total_correlation(joint) == pytest.approx(joint.total_correlation)

    class Model:
        columns = ("other", "a", "b", "y")

        def joint(self, columns):
            assert sorted(columns) == ["a", "b", "y"]
            return gd.JointTable(joint.probability)

    np.testing.assert_allclose(gd.pid(Model(), **ROLES), gd.pid(joint, **ROLES))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(arrays(int, (3, 2, 3), elements=st.sampled_from([0, 0, 1, 2, 1000])).filter(np.any))
def test_atoms_add_up_and_ignore_the_order_of_levels(counts):
    atoms = gd.pid(gd.JointTable(counts), **PLACES).to_numpy()
    assert atoms.min() >= 0
    assert atoms.sum() == pytest.approx(information(counts / counts.sum()), abs=1e-9)
    swapped = gd.pid(gd.JointTable(counts[::-1, :, [1, 2, 0]]), sources=(1, 0), target=2)
    np.testing.assert_allclose(swapped[[0, 2, 1, 3]], atoms, atol=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.full((2, 2, 2), 0.3), {}, "sum to 2.4"),
        (np.zeros((2, 2, 2)), {}, "sum to 0"),
        (-np.ones((2, 2, 2)), {}, "holds -1.0 at"),
        (BITS, {}, "value_counts"),
        (np.ones((2, 2, 2)), {"measure": "broja"}, "BROJA"),
        (np.ones((2, 2, 2)), {"sample_size": 8}, "pid_posterior"),
        (np.ones((2, 2, 2)), {"target": "y"}, "no variable 'y'"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        gd.pid(gd.JointTable(values), **(PLACES | options))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("empty", [0, 0.3])
def test_against_dit(empty):
    dit = pytest.importorskip("dit")
    p = random_table((3, 2, 3), 1) * (np.random.default_rng(2).random((3, 2, 3)) >= empty)
    p /= p.sum()
    theirs = dit.pid.PID_dep(dit.Distribution.from_ndarray(p))
    nodes = [((0,), (1,)), ((0,),), ((1,),), ((0, 1),)]
    expected = [theirs.get_pi(node) for node in nodes]
    np.testing.assert_allclose(gd.pid(gd.JointTable(p), **PLACES), expected, atol=1e-3)


def test_variables_named_by_numbers_keep_their_levels():
    rows = pd.DataFrame([["a", "x", "u"], ["a", "y", "v"], ["b", "x", "v"], ["b", "y", "u"]])
    table = gd.JointTable(rows.value_counts())
    assert gd.pid(table, sources=(0, 1), target=2).sel(atom="synergy") == pytest.approx(1)
    assert "<th>v</th>" in table._repr_html_()
    with pytest.raises(gd.DataError, match="0: 'a', 1: 'x', 2: 'u'"):
        gd.JointTable(-rows.value_counts())


COUNTS = pd.DataFrame([[90, 10], [20, 80]], list("xy"), list("pq"))
ACROSS = COUNTS.assign(Summe=COUNTS.sum(axis=1))
BOTH = pd.concat([ACROSS, ACROSS.sum().to_frame("All").T])


@pytest.mark.parametrize(
    "table",
    [
        BOTH.stack(),
        ACROSS.stack(),
        BOTH.to_numpy(),
        xr.DataArray(BOTH),
        BOTH.stack() / 200,
        BOTH.stack() / 800,
    ],
)
def test_a_table_with_its_totals_is_refused(table):
    with pytest.raises(gd.DataError, match="hold the sums of the others"):
        gd.JointTable(table)


def test_a_true_level_may_equal_the_sum_of_the_others():
    coins = pd.DataFrame({"coin": [0, 0, 1, 1], "sum": [0, 1, 1, 2]})
    named = coins.assign(sum=list("aeeb")).value_counts(normalize=True)
    for table in (coins.value_counts(), named):
        assert gd.mutual_information(gd.JointTable(table), "coin", "sum") == pytest.approx(0.5)
