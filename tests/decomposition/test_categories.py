"""Any mix of categories, counts and measurements, and curved dependence."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import pm_gaussdep as gd
from benchmarks.studies import _pid_mixes as mixes
from tests.decomposition import reference as ref

ROLES = {"sources": ("a", "b"), "target": "s"}
QUIET = {"random_seed": 0, "progressbar": False}
MEANS = np.array([[0, 0], [1.5, 0.2], [0.5, -1.2]])
COV = np.array([[1, 0.5], [0.5, 1.0]])


def mixture(means=MEANS, rows=600, shares=None, cov=COV, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(means), rows, p=shares)
    values = means[labels] + rng.multivariate_normal(np.zeros(len(cov)), cov, rows)
    data = pd.DataFrame(values, columns=list("abcdef"[: len(cov)]))
    return data.assign(s=np.array(["face", "house", "car", "dog"])[labels])


def gate(rule, rows=400, error=0.0, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, rows)) < 0.5
    return pd.DataFrame({"a": a, "b": b, "s": rule(a, b) ^ (rng.random(rows) < error)})


def draw(data, **options):
    found = gd.pid_posterior(data, **ROLES | {"random_seed": 1, "draws": 1000} | options)
    return found.posterior["pid"][0].to_numpy()


def on_a_grid(means, shares, cov=COV, measure="idep"):
    """Return the atoms of the same system as a table, on a fine grid."""
    axis = np.linspace(means.min() - 6, means.max() + 6, 90)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    table = np.stack([stats.multivariate_normal(m, cov).pdf(grid) for m in means], -1) * shares
    table = gd.JointTable(table / table.sum())
    return gd.pid(table, sources=(0, 1), target=2, measure=measure).to_numpy()


def covers(draws, truth):
    lower, upper = np.quantile(draws, [0.005, 0.995], axis=0)
    return ((lower - 1e-9 <= truth) & (truth <= upper + 1e-9)).all()


@pytest.mark.parametrize(
    ("means", "shares"),
    [(MEANS, [0.2, 0.5, 0.3]), (MEANS[1:], [0.9, 0.1]), (np.array([[0, 0], [4, 4]]), [0.5, 0.5])],
)
def test_a_long_sample_gives_the_atoms_of_its_system(means, shares):
    found = draw(mixture(means, 50_000, shares), measure=["idep", "mmi"])
    assert covers(found, on_a_grid(means, shares, measure=["idep", "mmi"]))
    assert found.std(axis=0).max() < 0.006


def test_labels_change_nothing():
    data = mixture()
    codes = data["s"].map({"face": 2, "house": 0, "car": 1})
    np.testing.assert_array_equal(draw(data.assign(s=codes.astype("category"))), draw(data))
    two = data.assign(s=data["s"] == "car")
    np.testing.assert_array_equal(draw(two.assign(s=3.5 - two["s"])), draw(two))


def test_separate_classes_give_their_entropy_and_no_more():
    joint = draw(mixture(np.array([[0, 0], [30, 20], [60, 40]]), 120)).sum(axis=-1)
    assert joint.max() <= np.log2(3) + 1e-12
    assert np.median(joint) > 1.5


def test_scores_keep_the_gap_between_classes():
    means = np.array([[0, 0], [3, 2]])
    data = mixture(means, 2000)
    bent = draw(data.assign(a=np.exp(data["a"]), b=data["b"] ** 3))
    np.testing.assert_allclose(bent, draw(data))
    assert covers(bent, on_a_grid(means, [0.5, 0.5]))


def test_covariates_are_taken_out_of_the_sources():
    data = mixture(rows=3000).assign(z=np.random.default_rng(1).normal(size=3000))
    moved = data.assign(a=data["a"] + 5 * data["z"])
    assert covers(draw(moved, covariates="z"), on_a_grid(MEANS, [1 / 3] * 3))


@pytest.mark.filterwarnings("ignore:One row decides")
def test_the_rare_values_of_a_covariate_are_not_merged():
    rng = np.random.default_rng(0)
    dose = np.r_[np.zeros(380), np.arange(1, 21)][rng.permutation(400)]
    data = {"x": dose + rng.normal(size=400), "y": dose + rng.normal(size=400), "z": dose}
    assert covers(information(data, given="z", copula=False), 0)


def test_what_a_covariate_says_of_the_class_is_not_counted():
    data = mixture(np.array([[0, 0], [1.5, 0]]), 4000, cov=np.eye(2))
    data["z"] = np.random.default_rng(1).normal(size=4000) + 2 * (data["s"] == "face")
    alone, both = (on_a_grid(np.array([[0, 0], [k, 0]]), [0.5] * 2, np.eye(2)) for k in (2, 2.5))
    assert covers(draw(data, covariates="z"), both - alone)


@pytest.mark.parametrize(
    "system",
    [
        mixes.cells("y", [0.5, 0.5], [[0, 0], [0.8, 0.5]], [[1, 1], [2, 1.5]], [0, 0.6]),
        mixes.cells("a", [0.7, 0.3], [[0, -2], [0, 2]], 1, 0.6),
        mixes.cells("b", [0.5, 0.5], 0, 1, [0.6, -0.6]),
        mixes.poisson([0.1, 0.8], [0.1, 0.5]),
        mixes.poisson([10, 15, 22], [20, 14, 20]),
    ],
    ids=["unequal spread", "a category as a source", "opposed slopes", "sparse", "high rates"],
)
def test_any_mix_has_the_atoms_of_its_exact_table(system):
    data = mixes.draw(system, "skewed", 5000, np.random.default_rng(0))["data"]
    found = draw(data, target="y", measure=["idep", "mmi"])
    assert covers(found, system.truth)
    assert found.std(axis=0).max() < 0.025


def test_a_product_has_the_atoms_of_its_exact_table():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 6000))
    found = gd.pid_posterior({"a": a, "b": b, "s": a * b + noise}, random_seed=0, **ROLES).posterior
    assert found.attrs["estimator"] == "curved"
    assert "terms" in found.attrs["cut"]
    exact = [0.014, 0.077, 0.077, 0.308]  # by proportional fitting on a fine grid
    np.testing.assert_allclose(found["pid"].median(["chain", "draw"]), exact, atol=0.03)


def test_a_curve_in_few_rows_keeps_the_straight_dependence_beside_it():
    rng, found = np.random.default_rng(0), []
    for a, s, noise in rng.normal(size=(12, 3, 65)):
        data = {"a": s**2 + a / 2, "b": s + noise / 4, "s": s}
        result = gd.pid_posterior(data, draws=200, random_seed=0, **ROLES).posterior
        atoms = result["pid"].sel(atom=["redundant", "unique_1"]).sum("atom")
        found += [atoms.median()] if result.attrs["estimator"] == "curved" else []
    assert len(found) > 8
    assert np.mean(found) == pytest.approx(np.log2(17) / 2, abs=0.3)


@pytest.mark.parametrize(("rows", "noise", "wild"), [(100, 0.1, 0), (2000, 0.7, 3)])
def test_the_errors_of_scores_are_not_taken_for_a_curve(rows, noise, wild):
    for a, b, own in np.random.default_rng(0).normal(size=(8, 3, rows)):
        own[[10, 50, 90][:wild]] = 1e9
        found = gd.pid_posterior({"a": a, "b": b, "s": a + b + noise * own}, draws=9, **ROLES)
        assert found.posterior.attrs["estimator"] == "gaussian"


def test_a_dose_that_is_mostly_zero_calls_for_no_curve():
    rng, dose = np.random.default_rng(0), np.r_[np.zeros(54), np.full(10, 2.2), 3.5]
    a, b, noise = rng.normal(size=(3, 65))
    z = rng.permutation(dose)
    data = {"a": a, "b": b, "s": a + b + noise / 2 - 2 * z, "z": z}
    straight = draw(data, covariates="z", curves=False)
    np.testing.assert_array_equal(draw(data, covariates="z"), straight)


def information(data, x="x", y="y", **options):
    found = gd.information_posterior(data, x, y, random_seed=0, **options)
    return found.posterior["information"].to_numpy()[0]


def test_a_parabola_is_found_unless_curves_are_ruled_out():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    nodes, levels = np.linspace(-6, 6, 1201), np.linspace(-4, 40, 1101)
    density = stats.norm.pdf(levels[:, None], nodes**2, 0.5) @ stats.norm.pdf(nodes) * 0.01
    truth = (stats.entropy(density) + np.log(0.04) - stats.norm(0, 0.5).entropy()) / np.log(2)
    data = {"x": x, "y": x**2 + noise / 2}
    assert 0.8 * truth < np.median(information(data)) < 1.05 * truth
    assert np.median(information(data, curves=False)) < 0.01
    with pytest.raises(gd.ModelError, match=r"curved dependence in 'x'.*BROJA.*curves=False"):
        draw(data | {"b": noise[::-1]}, sources=("x", "b"), target="y", measure="broja")


def test_conditional_information_takes_blocks():
    cov = ref.random_cov(6, 0)
    data, roles = ref.sample(cov, 5000, 0), {"x": [0, 1], "y": 2, "given": [3, 4, 5]}
    assert covers(information(data, **roles), gd.conditional_information(cov, **roles))
    plain = information(data, calibrate=False, **roles)
    assert covers(plain, gd.conditional_information(data.cov(), **roles))


def test_a_stimulus_says_the_same_as_a_number_and_as_a_category():
    rng = np.random.default_rng(0)
    y = 45 * rng.integers(8, size=160)
    data = pd.DataFrame({"x": rng.poisson(12 - 8 * np.cos(np.radians(y))), "y": y})
    np.testing.assert_allclose(information(data), information(data.astype({"y": "category"})))


def test_a_boolean_says_no_more_than_one_bit():
    x = np.arange(400) % 2 == 0
    found = information({"x": x, "y": 20 * x + np.random.default_rng(0).normal(size=400)})
    assert 0.9 < np.median(found) <= found.max() <= 1 + 1e-12


def test_subjects_have_a_mean_information():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    data = {"x": x, "y": x + noise, "who": np.arange(3000) // 300}
    assert covers(information(data, subjects="who"), 0.5)


@pytest.mark.parametrize("data", [mixture(rows=200), gate(np.logical_or, 200, 0.1)])
def test_repeated_rows_are_worth_no_more(data):
    repeated = data.loc[data.index.repeat(4)]
    attrs = gd.pid_posterior(repeated, draws=9, **ROLES).posterior.attrs
    assert 120 < attrs["effective_rows"] < 330


def test_scan_p_values_hold_where_atoms_are_zero():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=150)
    data = pd.DataFrame(rng.normal(size=(150, 24)) + np.outer(labels, np.arange(24) < 12))
    scan = gd.pid_scan(data.assign(s=pd.Categorical(labels)), target="s", draws=500, **QUIET)
    assert (scan["synergy_p"] < 0.05).mean() < 0.07
    assert (scan.query("source_1 >= 12")["unique_1_q"] < 0.05).mean() < 0.05
    assert (scan.query("source_1 < 12")["redundant_q"] < 0.05).all()


@pytest.mark.parametrize("data", [mixture(), gate(np.logical_and, 600, 0.1)])
def test_differences_and_surrogates(data):
    noise = data.assign(s=np.random.default_rng(3).permutation(data["s"]))
    both = pd.concat([noise.assign(state="off"), data.assign(state="on")])
    change = gd.pid_difference(both, condition="state", draws=500, random_seed=0, **ROLES)
    assert change.posterior["difference"].sum("atom").quantile(0.01) > 0.1
    test = gd.pid_test(data, draws=99, **ROLES, **QUIET)
    assert test.p_value.sel(atom="joint") == 0.01
    assert covers(draw(data), test.observed[:4].to_numpy())
    assert gd.pid_test(noise, draws=99, **ROLES, **QUIET).p_value.sel(atom="joint") > 0.05
    np.testing.assert_allclose(
        gd.pid_test(data, null=[data], **ROLES, **QUIET).null[0], test.observed, atol=1e-6
    )


@pytest.mark.parametrize(
    ("rule", "atoms"),
    [(np.logical_xor, [0, 0, 0, 1]), (np.logical_and, [0.0817, 0.2296, 0.2296, 0.2704])],
)
def test_gates_with_empty_cells(rule, atoms):
    found = draw(gate(rule))
    assert covers(found, atoms)
    assert found.sum(axis=-1).max() <= 1 + 1e-12
    np.testing.assert_allclose(np.median(found, axis=0), atoms, atol=0.06)


def test_strata_are_conditioned_on():
    data = gate(np.logical_and, 2000).assign(z=np.tile(["p", "q"], 1000))
    data["s"] ^= data["z"] == "q"
    assert covers(draw(data, covariates="z"), [0.0817, 0.2296, 0.2296, 0.2704])


def test_tuples_of_turns_go_straight_in():
    rng, turns = np.random.default_rng(0), [0, 1]
    for _ in range(2000):
        turns.append(turns[-1] ^ turns[-2] ^ (rng.random() < 0.2))
    tuples = gd.sequence_tuples(np.array(["L", "R"])[turns], length=3)
    found = draw(tuples, sources=("value[t-2]", "value[t-1]"), target="value[t]")
    assert covers(found, [0, 0, 0, 1 - stats.entropy([0.2, 0.8], base=2)])


FLAGS = mixture().assign(s=lambda d: d["s"] == "car")


DATA = mixture()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"measure": "broja"}, "BROJA"),
        (DATA, {"prior_cov": np.eye(3), "prior_rows": 1}, r"'s'. prior_cov needs.*astype"),
        (
            mixture(np.zeros((2, 4)), cov=np.eye(4)),
            {"sources": ("s", "a"), "target": list("bcd")},
            "Idep then needs a target of up to 2",
        ),
        (
            DATA[:60].assign(a=[f"c{k % 29}" for k in range(60)], b=list("pqrs" * 15)),
            {},
            "Too many cells: 'a', 'b', 's'",
        ),
        (DATA, {"target": DATA["s"]}, "in the target.*not a vector"),
        (DATA, {"target": np.arange(600) % 2}, "not a vector"),
        (DATA, {"sources": (DATA[["a"]].to_numpy(), "b")}, "flat list"),
        (DATA.assign(a=DATA["a"].astype(str)), {}, "stored as text"),
        (DATA.assign(s=np.tile(["1", "2", "catch"], 200)), {}, "'catch' in row 2"),
        (DATA.assign(s=DATA["s"].where(DATA.index != 7)), {}, r"Missing values .* \(rows 7\)"),
        (DATA.assign(s=[[1, 2]] * 600), {}, r"holds \[1, 2\] in row 0"),
        (DATA.assign(s="face"), {}, "Constant.*'s'"),
        (DATA.assign(a=(DATA["s"] == "car") * 0.5), {"curves": False}, "'a' does not vary within"),
        (DATA.assign(a=DATA["b"] + (DATA["s"] == "car")), {"copula": False}, "within 's', 'b'"),
        (DATA.assign(s=[f"c{k % 33}" for k in range(600)]), {}, "33, where the limit is 32"),
        (DATA.assign(**dict.fromkeys("abs", DATA.index.map(lambda k: f"c{k % 22}"))), {}, "10,648"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        draw(data, **options)


def test_the_lattice_tests_point_to_the_posterior():
    with pytest.raises(gd.ModelError, match="pid_posterior"):
        gd.lattice_test(DATA, **ROLES)
    with pytest.raises(gd.ModelError, match="pid_posterior"):
        gd.zero_probability(FLAGS, draws=9, **ROLES)


def over_time(data, call=gd.pid_posterior, **options):
    recording = data.rename_axis("trial").to_xarray()
    recording["b"] = recording["b"] * xr.DataArray([1, 2], dims="time")
    return call(recording, sample_dim="trial", **ROLES, **options)


SCAN = partial(gd.pid_scan, target="s", draws=9, **QUIET)
TEST = partial(gd.pid_test, draws=9, **ROLES, **QUIET)


@pytest.mark.parametrize("call", [draw, TEST, SCAN, partial(over_time, draws=9)])
def test_a_total_or_an_empty_row_is_named_beside_a_class(call):
    data = DATA.assign(a=DATA["a"] + 5).set_axis(DATA.index + 1000)
    data.loc[5000] = [data["a"].sum(), data["b"].sum(), "Total"]
    with (
        pytest.warns(gd.DataWarning, match="Row 5000 holds the sum"),
        pytest.raises(gd.DataError, match="class 'Total' of 's' has only row 5000"),
    ):
        call(data)
    data.loc[5000] = np.nan
    with pytest.raises(gd.DataError, match="5000"):
        call(data)


def test_polars_categories_may_look_like_numbers():
    codes = DATA["s"].map({"face": "1", "house": "2", "car": "3"})
    table = pl.DataFrame(DATA.assign(s=codes).to_dict("list")).cast({"s": pl.Categorical})
    np.testing.assert_array_equal(draw(table), draw(DATA))


def test_a_population_knows_no_more_than_the_entropy():
    gaps = [6, 6, 6, 6, 2]
    each = [mixture(np.outer([0, gap], [1, 1]), 120, seed=k) for k, gap in enumerate(gaps)]
    data = pd.concat(each, ignore_index=True).assign(who=np.repeat(list("vwxyz"), 120))
    joint = draw(data, subjects="who").sum(axis=-1)
    assert joint.max() == pytest.approx(1)
    assert covers(joint, np.mean([draw(one).sum(axis=-1).mean() for one in each]))
