"""A class as the target, and tables of categories."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import pm_gaussdep as gd
from pm_gaussdep.decomposition import categorical, mixtures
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


@pytest.mark.parametrize(
    ("count", "width", "spread"), [(2, 3, 2), (5, 1, 3), (8, 6, 1), (12, 14, 0.5)]
)
def test_the_integrals_agree_with_simulation(count, width, spread):
    rng = np.random.default_rng(0)
    means, shares = spread * rng.normal(size=(count, width + 1)), rng.dirichlet([3] * count)
    labels = rng.choice(count, 50_000, p=shares)
    points = means[labels] + rng.normal(size=(len(labels), width + 1))
    logs = np.log(shares) + points[:, :width] @ means[:, :width].T
    logs -= np.square(means[:, :width]).sum(axis=1) / 2
    losses = logsumexp(logs, axis=1) - logs[np.arange(len(labels)), labels]
    gaps = (means[1:] - means[0]).T
    left = mixtures.log_shares_left(np.eye(width + 1), gaps, shares, width, mixtures.FINE)[0]
    error = 4 * stats.sem(losses)
    assert np.exp(left) * stats.entropy(shares) == pytest.approx(losses.mean(), abs=error)


def test_a_batch_gives_what_its_members_do():
    factors = np.linalg.cholesky([ref.random_cov(6, seed) for seed in range(6)]).reshape(2, 3, 6, 6)
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    classes = mixtures.Classes(np.array([30.0, 40, 30]), np.array([0.49, 0.46]), 97)

    def posterior(factor):
        rng = np.random.default_rng(0)
        found = categorical.draw_classes(factor, (3, 1, 2), classes, 501, rng)
        return categorical.calibrate_classes(found, rng).joint

    np.testing.assert_allclose(posterior(factors)[1, 2], posterior(factors[1, 2]), atol=1e-9)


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


def test_the_copula_keeps_the_gap_between_classes():
    means = np.array([[0, 0], [3, 2]])
    data = mixture(means, 2000)
    bent = draw(data.assign(a=np.exp(data["a"]), b=data["b"] ** 3), copula=True)
    np.testing.assert_allclose(bent, draw(data, copula=True))
    assert covers(bent, on_a_grid(means, [0.5, 0.5]))


def test_covariates_are_taken_out_of_the_sources():
    data = mixture(rows=3000).assign(z=np.random.default_rng(1).normal(size=3000))
    moved = data.assign(a=data["a"] + 5 * data["z"])
    assert covers(draw(moved, covariates="z"), on_a_grid(MEANS, [1 / 3] * 3))
    with pytest.warns(gd.ReliabilityWarning, match="predict the class"):
        draw(data.assign(z=data["z"] + 2 * (data["s"] == "car")), covariates="z")


def test_unequal_covariances_give_a_warning_and_sorted_rows_do_not():
    data = mixture().sort_values("s")
    draw(data)
    data.loc[data["s"] == "car", "a"] *= 2
    for call in (
        draw,
        partial(gd.pid_scan, target="s", **QUIET),
        partial(gd.pid_test, **ROLES, **QUIET),
    ):
        with pytest.warns(gd.ReliabilityWarning, match="'a', 'b' clearly differ"):
            call(data, draws=9)


@pytest.mark.parametrize("data", [mixture(rows=200), gate(np.logical_or, 200, 0.1)])
def test_repeated_rows_are_worth_no_more(data):
    repeated = data.loc[data.index.repeat(4)]
    with pytest.warns(gd.ReliabilityWarning, match="autocorrelated"):
        draw(repeated)
    attrs = gd.pid_posterior(repeated, autocorrelation="correct", draws=9, **ROLES).posterior.attrs
    assert 120 < attrs["effective_rows"] < 330


def test_a_scan_agrees_with_the_posterior_and_with_anova():
    data = mixture().assign(c=np.random.default_rng(1).normal(size=600))
    data["y"] = data["c"] + np.random.default_rng(2).normal(size=600)
    options = {"sources": list("abc"), "ci_prob": 0.9, "draws": 4000, **QUIET}
    scan = gd.pid_scan(data, target=["s", "y"], **options)
    ends = np.quantile(draw(data, draws=4000), [0.05, 0.95], axis=0)
    for end, suffix in zip(ends, ("_lower", "_upper"), strict=True):
        np.testing.assert_allclose(scan[[a + suffix for a in ref.ATOMS]].loc[0], end, atol=0.01)
    anova = stats.f_oneway(*(rows["c"] for _, rows in data.groupby("s")))
    assert scan.loc[1, "redundant_p"] == pytest.approx(anova.pvalue)
    alone = gd.pid_scan(data, target="y", **options)
    np.testing.assert_allclose(scan["synergy_upper"][3:], alone["synergy_upper"])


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
        gd.pid_test(data, null=[data], **ROLES, **QUIET).null[0], test.observed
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


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FLAGS, {"measure": "broja"}, "'s'. BROJA has no estimator"),
        (FLAGS, {"prior_cov": np.eye(3), "prior_rows": 1}, "prior_cov needs"),
        (FLAGS.assign(a=FLAGS["a"] > 0, s=FLAGS["b"] + FLAGS["a"]), {}, "gd.fit_mininfo"),
        (FLAGS.assign(s=pd.Categorical(np.arange(600) * 7 % 40)), {}, "Too many classes"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only a few whole")
def test_categories_with_no_estimator_are_refused_until_made_numbers(data, options, message):
    with pytest.raises(gd.GaussdepError, match=rf"{message}.*astype\(float\)"):
        draw(data, **options)
    nudged = data.astype(float) + 1e-9 * np.random.default_rng(0).normal(size=data.shape)
    found = draw(data.astype(float), **options)
    np.testing.assert_allclose(found, draw(nudged, **options), atol=1e-6)


def test_a_scan_refuses_boolean_sources_and_codes_give_a_warning():
    data = FLAGS.assign(c=FLAGS["a"] > 0)
    with pytest.raises(gd.DataError, match=r"'c' hold categories.*astype\(float\)"):
        gd.pid_scan(data, target="s", **QUIET)
    with pytest.warns(gd.DataWarning, match="few whole numbers occur in 'c'"):
        gd.pid_scan(data.astype({"c": float}), target="s", draws=0, **QUIET)
    with pytest.warns(gd.DataWarning, match="few whole numbers occur in 's'"):
        draw(FLAGS.assign(s=np.arange(600) % 3))


DATA = mixture()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"measure": "broja"}, "BROJA"),
        (DATA, {"sources": ("a", "s"), "target": "b"}, r"categories \('s'\) and numbers"),
        (DATA, {"target": DATA["s"]}, "in the target.*not a vector"),
        (DATA, {"target": np.arange(600) % 2}, "not a vector"),
        (DATA, {"sources": (DATA[["a"]].to_numpy(), "b")}, "flat list"),
        (DATA.assign(a=DATA["a"].astype(str)), {}, "stored as text"),
        (DATA.assign(s=np.tile(["1", "2", "catch"], 200)), {}, "'catch' in row 2"),
        (DATA.assign(s=DATA["s"].where(DATA.index != 7)), {}, r"Missing values .* \(rows 7\)"),
        (DATA.assign(s=[[1, 2]] * 600), {}, r"holds \[1, 2\] in row 0"),
        (DATA.assign(s="face"), {}, "one class 'face'"),
        (DATA.assign(a=(DATA["s"] == "car") * 0.5), {}, "'a' do not vary within"),
        (DATA.assign(a=DATA["b"] + (DATA["s"] == "car")), {}, "within each class"),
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


def test_samples_where_coverage_fell_short_give_a_warning():
    with pytest.warns(gd.ReliabilityWarning, match="all but 0 of the rows"):
        draw(gate(lambda a, b: a, 60))
    with pytest.warns(gd.ReliabilityWarning, match="all but 4 of the rows"):
        draw(gate(lambda a, b: a ^ np.isin(np.arange(300), [3, 70, 150, 290]), 300))
    wide = mixture(np.zeros((2, 6)), 50, cov=np.eye(6)).assign(g=np.sin(np.arange(50.0) ** 2))
    with pytest.warns(gd.ReliabilityWarning, match="from 56 rows"):
        draw(wide, sources=(list("abc"), list("defg")))


def over_time(data, call=gd.pid_posterior, **options):
    recording = data.rename_axis("trial").to_xarray()
    recording["b"] = recording["b"] * xr.DataArray([1, 2], dims="time")
    return call(recording, sample_dim="trial", **ROLES, **options)


SCAN = partial(gd.pid_scan, target="s", draws=9, **QUIET)
TEST = partial(gd.pid_test, draws=9, **ROLES, **QUIET)


@pytest.mark.parametrize("call", [draw, SCAN, partial(over_time, draws=9)])
def test_nearly_separate_classes_warn_only_in_short_samples(call):
    apart = np.array([[0, 0], [0, 5]])
    with pytest.warns(gd.ReliabilityWarning, match="nearly separates"):
        call(mixture(apart, 60))
    call(mixture(apart, 120))
    call(mixture(apart / 4, 60))


@pytest.mark.parametrize("call", [draw, SCAN, partial(over_time, draws=9)])
def test_tied_sources_warn_only_under_mmi_in_short_samples(call):
    tied = np.array([[0, 0], [1.8, 1.8]])
    with pytest.warns(gd.ReliabilityWarning, match="equally good"):
        call(mixture(tied, 200), measure="mmi")
    call(mixture(tied, 200))
    call(mixture(tied, 600), measure="mmi")
    call(mixture(tied * [0.3, 1.5], 200), measure="mmi")


@pytest.mark.parametrize("call", [draw, TEST, SCAN, partial(over_time, draws=9)])
def test_a_total_or_an_empty_row_is_named_beside_a_class(call):
    data = DATA.assign(a=DATA["a"] + 5).set_axis(DATA.index + 1000)
    data.loc[5000] = [data["a"].sum(), data["b"].sum(), "Total"]
    with pytest.warns(gd.DataWarning) as seen:
        call(data)
    assert "row 5000 (position 600) has 'Total' in 's'" in str(seen[1].message)
    assert "Row 5000 holds the sum" in str(seen[0].message)
    data.loc[5000] = np.nan
    with pytest.raises(gd.DataError, match="5000"):
        call(data)


@pytest.mark.parametrize("call", [draw, TEST])
def test_a_total_or_an_empty_row_is_named_among_categories(call):
    data = gate(np.logical_or, error=0.1).map({True: "yes", False: "no"}.get)
    data.loc[400] = ["Total", "all", "all"]
    with pytest.warns(gd.DataWarning, match="row 400 has 'Total'"):
        call(data)
    data.loc[400] = None
    with pytest.raises(gd.DataError, match=r"\(rows 400\)"):
        call(data)


@pytest.mark.parametrize(("column", "value"), [("a", 900.0), ("s", "slip")])
def test_a_difference_counts_rows_in_the_table_given(column, value):
    data = DATA.assign(state=np.tile(["on", "off"], 300), block=np.arange(600) // 2 % 3)
    data.loc[501, column] = value
    data.index += 1000
    with warnings.catch_warnings(record=True, action="always") as seen:
        gd.pid_difference(data, condition="state", groups="block", draws=9, **ROLES)
    assert "row 1501 (position 501)" in str(seen[0].message)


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
