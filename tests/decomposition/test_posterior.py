import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

ROLES = {"sources": ("a", "b"), "target": "y"}
DATA = ref.sample(ref.equicorrelated(-0.2, 0.6, 0.4), 200, 0, list("aby"))


def draw(data=DATA, **options):
    options = ROLES | {"draws": 500, "random_seed": 0} | options
    return gd.pid_posterior(data, **options).posterior["pid"]


def covers(draws, truth):
    lower, upper = np.quantile(draws[0], [0.05, 0.95], axis=0)
    return (lower <= truth + 1e-12) & (truth - 1e-12 <= upper)


def assert_same_distribution(ours, theirs):
    for one, other in zip(ours.T, theirs.T, strict=True):
        assert stats.ks_2samp(one, other).pvalue > 1e-4


@pytest.mark.parametrize("prior_rows", [0, 30])
def test_conjugate_posterior_is_inverse_wishart(prior_rows):
    sizes = (2, 1, 2)
    data = ref.sample(ref.random_cov(5, 0), 25, 0) * [1, 10, 100, 1, 0.1]
    prior = ref.random_cov(5, 1)
    options = {"prior_cov": prior, "prior_rows": prior_rows} if prior_rows else {"calibrate": False}
    ours = draw(data, draws=4000, measure="broja", **ref.roles(sizes), **options)
    exact = stats.invwishart(24 + prior_rows, 24 * data.cov().to_numpy() + prior_rows * prior)
    theirs = gd.pid(exact.rvs(4000, random_state=0), measure="broja", **ref.roles(sizes))
    assert_same_distribution(ours[0].to_numpy(), theirs.to_numpy())


def test_a_labelled_prior_is_matched_by_label():
    prior = pd.DataFrame(ref.random_cov(4, 0), list("yzba"), list("yzba"))
    found = draw(prior_cov=prior, prior_rows=1e8).mean(["chain", "draw"])
    np.testing.assert_allclose(found, gd.pid(prior, **ROLES), atol=1e-3)


@pytest.mark.parametrize(
    ("sizes", "rows", "cov"),
    [
        ((1, 1, 1), 50, ref.equicorrelated(0.6, 0.5, 0.3)),  # zero atoms
        ((1, 1, 1), 100, ref.equicorrelated(-0.2, 0.6, 0.6)),  # a tie for MMI
        pytest.param(  # synergy
            (5, 5, 5), 100, ref.equicorrelated(-0.05, 0.11, 0.1, (5, 5, 5)), marks=pytest.mark.slow
        ),
        ((4, 4, 4), 80, np.kron(ref.equicorrelated(0.25, 0.5, 0.5), np.eye(4))),  # every tie
    ],
)
def test_intervals_cover(sizes, rows, cov):
    options = {"measure": ref.MEASURES, **ref.roles(sizes)}
    truth, repeats = gd.pid(cov, **options).to_numpy(), 100
    found = [draw(ref.sample(cov, rows, k), random_seed=k + 999, **options) for k in range(repeats)]
    hits = np.sum([covers(draws, truth) for draws in found], axis=0)
    assert hits.min() >= stats.binom.ppf(0.001, repeats, 0.87)
    # The yardstick for width is how much the estimate varies between samples.
    means = np.array([draws.mean(["chain", "draw"]) for draws in found])
    assert np.mean([draws.std("draw") for draws in found]) < 1.8 * means.std(axis=0).mean()


def test_an_interval_spans_the_answers_with_and_without_stray_rows():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 2000))
    y, roles = a + b + noise / 3, {"sources": ("a", "b"), "target": "y"}
    clean = draw({"a": a, "b": b, "y": y}, **roles).sum("atom").median()
    y[[100, 700, 1300]] = 1e9
    low, high = draw({"a": a, "b": b, "y": y}, **roles).sum("atom").quantile([0.05, 0.95])
    scores = stats.norm.ppf(stats.rankdata([a, b, y], axis=1) / 2001)
    assert low < gd.mutual_information(np.cov(scores), [0, 1], 2) < clean < high


def test_the_uncorrected_posterior_fails_where_ours_does_not():
    data, options = ref.sample(np.eye(30), 200, 0), ref.roles((10, 10, 10))
    assert covers(draw(data, **options), 0).all()
    assert not covers(draw(data, calibrate=False, **options), 0).any()


def test_draws_are_consistent_across_measures():
    data, options = ref.sample(ref.random_cov(7, 0), 60, 0), ref.roles((3, 2, 2))
    atoms = draw(data, measure=ref.MEASURES, draws=101, **options)
    assert atoms.shape == (1, 101, 3, 4)
    assert (atoms >= 0).all()
    idep, mmi, broja = atoms[0].to_numpy().transpose(1, 2, 0)
    for other in (mmi, broja):
        np.testing.assert_allclose(other[0] + other[1:3], idep[0] + idep[1:3], atol=1e-12)
        np.testing.assert_allclose(other.sum(axis=0), idep.sum(axis=0), atol=1e-12)
    assert ((idep[0] <= broja[0]) & (broja[0] <= mmi[0])).all()
    np.testing.assert_allclose(draw(data, draws=101, **options)[0], idep.T, atol=1e-12)


def test_arviz_reads_the_draws_and_files_keep_them(tmp_path):
    idata = gd.pid_posterior(DATA, measure=["idep", "mmi"], draws=1000, random_seed=0, **ROLES)
    assert "pid[idep, synergy]" in az.summary(idata, kind="stats").index
    assert az.ess(idata)["pid"].sel(measure="idep").min() > 700
    assert idata.posterior["pid"].attrs["units"] == "bits"
    halves = np.arange(len(DATA)) % 2
    for number, tree in enumerate([idata, gd.pid_difference(DATA, condition=halves, **ROLES)]):
        tree.to_netcdf(tmp_path / f"{number}.nc", engine="h5netcdf")
        tree.to_zarr(tmp_path / f"{number}.zarr", zarr_format=2)
        for name in (f"{number}.nc", f"{number}.zarr"):
            with xr.open_datatree(tmp_path / name) as loaded:
                xr.testing.assert_equal(loaded, tree)


def test_tables_of_every_kind_give_the_same_draws():
    expected = draw()
    forms = [DATA[["y", "b", "a"]], pl.from_pandas(DATA), DATA.convert_dtypes(), DATA.to_xarray()]
    for form in [*forms, DATA * [1e8, 1e-8, 1] + [0, 0, 1e6], DATA.set_axis(range(200, 0, -1))]:
        np.testing.assert_allclose(draw(form), expected, atol=1e-8)
    np.testing.assert_allclose(draw(DATA.to_numpy(), sources=(0, 1), target=2), expected)
    np.testing.assert_allclose(draw(units="nats"), expected * np.log(2))
    assert not np.allclose(draw(random_seed=1), expected)


def test_copula_ignores_monotone_changes():
    warped = DATA.assign(a=np.exp(3 * DATA["a"]), y=DATA["y"] ** 3)
    np.testing.assert_allclose(draw(warped), draw())
    with pytest.warns(gd.DataWarning, match="One row decides"):
        draw(warped, copula=False)


def test_copula_invents_nothing_from_ties():
    rng = np.random.default_rng(0)
    sparse = pd.DataFrame(rng.exponential(size=(500, 3)) * (rng.random((500, 3)) < 0.1))
    by_position = stats.norm.ppf(sparse.rank(method="first") / 501)
    assert gd.mutual_information(np.cov(by_position.T), 0, 2) > 0.2
    atoms = draw(sparse, sources=(0, 1), target=2)
    assert atoms.sum("atom").mean() < 0.02
    assert covers(atoms, 0).all()


def test_covariates_are_conditioned_on():
    rng = np.random.default_rng(0)
    cov = ref.random_cov(4, 3)
    data = ref.sample(cov, 20_000, 1, list("abyz"))
    site = rng.integers(3, size=len(data))
    data = data.add(site**2, axis=0).assign(site=np.array(["p", "q", "r"])[site])
    atoms = draw(data, covariates=["z", "site"])
    truth = gd.pid(cov, sources=(0, 1), target=2, given=3)
    assert (abs(atoms.mean("draw") - truth) <= 4 * atoms.std("draw") + 1e-12).all()


def test_difference_between_conditions_of_unequal_size():
    options = {"condition": "state", "random_seed": 0, **ref.roles((4, 4, 4))}
    same = ref.equicorrelated(0, 0.15, 0.1, (4, 4, 4))
    other = ref.equicorrelated(0, 0.22, 0.1, (4, 4, 4))
    parts = {"few": (same, 80), "many": (same, 4000), "other": (other, 4000)}
    data = pd.concat(
        ref.sample(*part, k).assign(state=name) for k, (name, part) in enumerate(parts.items())
    )
    for contrast, (one, two) in {
        ("few", "many"): (same, same),
        ("other", "many"): (other, same),
    }.items():
        found = gd.pid_difference(data, contrast=contrast, **options).posterior
        truth = gd.pid(one, **ref.roles((4, 4, 4))) - gd.pid(two, **ref.roles((4, 4, 4)))
        difference = found["difference"]
        assert (abs(difference.mean("draw") - truth) < 3 * difference.std("draw")).all()
        assert tuple(found["condition"].values) == contrast
    assert difference.sel(atom="unique_0").min() > 0
    assert abs(xr.corr(found["pid"][0, :, 0, 1], found["pid"][0, :, 1, 1])) < 0.07
    with pytest.raises(gd.ModelError, match="two different levels"):
        gd.pid_difference(data, **options)
    with pytest.raises(gd.DataError, match="letter case"):
        gd.pid_difference(data, contrast=("Few", "many"), **options)
    with pytest.raises(gd.DataError, match="condition 'few': Too few rows"):
        gd.pid_difference(data[75:], contrast=("few", "many"), **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[:2], {}, "Too few rows: there are 2 for the 3 columns 'a', 'b', 'y'.*Use more"),
        (DATA.assign(b=DATA["a"]), {}, "'b' is a duplicate.*of 'a'. Drop"),
        (DATA.assign(b=0.1), {}, "Constant columns.*'b'. Drop"),
        (
            DATA.assign(y=DATA["a"] - DATA["b"]),
            {},
            "'y' is a duplicate or an exact linear function of 'a', 'b'",
        ),
        (DATA.assign(y=DATA["a"] + DATA["b"]).astype("float32"), {}, "'y' is a duplicate"),
        (DATA.assign(y=np.exp(DATA["a"])), {"copula": True}, "monotone.*of 'a'"),
        (
            DATA.assign(b=DATA["b"].mask(DATA.index == 7)),
            {},
            r"Missing values in 'b' \(rows 7\).*dropna",
        ),
        (DATA.assign(z=2 * DATA["y"]), {"covariates": "z"}, "'y' is a duplicate.*'z'"),
        (DATA.assign(z="1,5"), {"covariates": "z"}, "comma"),
        (DATA.cov(), {}, "This is a covariance"),
        (DATA, {"covariates": "a"}, "overlap"),
        (DATA, {"target": "Y"}, "letter case"),
        (DATA, {"draws": 0}, "draws"),
        (DATA, {"draws": 10**9}, "Too many draws"),
        (DATA, {"autocorrelation": True}, "autocorrelation must be"),
        (DATA, {"prior_rows": 5}, "both prior_cov"),
        (DATA, {"prior_cov": np.eye(3), "prior_rows": 5, "calibrate": True}, "undo the prior"),
        (np.zeros((2, 700)), ref.roles((300, 300, 100)), "Too many columns"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        draw(data, **options)


def test_sources_and_target_are_keyword_only():
    with pytest.raises(TypeError):
        gd.pid_posterior(DATA, ("a", "b"), "y")


def test_calibration_after_sampling_covers():
    sizes, rows, repeats = (5, 5, 5), 100, 40
    cov, options = ref.equicorrelated(-0.05, 0.11, 0.1, sizes), ref.roles(sizes)
    truth, raw, mended = gd.pid(cov, **options).to_numpy(), [], []
    for seed in range(repeats):
        sample = ref.sample(cov, rows, seed).cov()
        covs = stats.invwishart(rows + 15, rows * sample).rvs(300, random_state=seed)[None]
        raw.append(covers(gd.pid(covs, **options), truth))
        mended.append(
            covers(gd.calibrate_pid(covs, estimate=sample, random_seed=seed, **options), truth)
        )
    assert np.sum(raw, axis=0).min() < repeats / 2
    assert np.sum(mended, axis=0).min() >= stats.binom.ppf(0.001, repeats, 0.9)


def test_calibration_after_sampling_keeps_labels_and_checks_its_input():
    covs = stats.invwishart(200, 200 * DATA.cov()).rvs((2, 50), random_state=0)
    coords = {"chain": [0, 1], "draw": range(50), "v": list("aby"), "v_aux": list("aby")}
    covs = xr.DataArray(covs, coords)
    atoms = gd.calibrate_pid(covs, measure=ref.MEASURES, estimate=DATA.cov(), **ROLES)
    assert atoms.dims == ("chain", "draw", "measure", "atom")
    xr.testing.assert_allclose(
        gd.calibrate_pid(covs, estimate=DATA.cov(), random_seed=0, **ROLES),
        gd.calibrate_pid(
            covs, estimate=DATA[["y", "a", "b"]].cov(), sources=(0, 1), target=2, random_seed=0
        ),
    )
    with pytest.raises(gd.DataError, match="posterior draws"):
        gd.calibrate_pid(DATA.cov(), estimate=DATA.cov(), **ROLES)
    with pytest.raises(gd.DataError, match="one covariance"):
        gd.calibrate_pid(covs.rename(chain="subject"), estimate=DATA.cov(), **ROLES)


def test_calibration_of_a_network_posterior_under_an_intervention():
    net = gd.Network([("a", "y"), ("b", "y"), ("c", "a"), ("c", "b")])
    truth = gd.SEM(net, 0, 0.7, 1)
    data, _ = truth.simulate([({}, 2000)], random_seed=0)
    drawn = gd.SEM.from_posterior(net, gd.network_posterior(net, data, random_seed=0))
    fit = gd.fit_network(net, data).sem
    for do in ({}, {"c": 0.0}):
        atoms = gd.calibrate_pid(drawn, estimate=fit, do=do, random_seed=0, **ROLES)
        error = atoms.mean(["chain", "draw"]) - gd.pid(truth, do=do, **ROLES)
        assert (abs(error) <= 4 * atoms.std(["chain", "draw"]) + 1e-12).all()


def test_the_copula_does_not_hide_an_exact_sum_or_take_an_outlier_for_one():
    with pytest.raises(gd.DataError, match=r"'y' is a duplicate.*'a', 'b'"):
        draw(DATA.assign(y=2 * DATA["a"] - DATA["b"] + 3), copula=True)
    wild, tame = DATA.copy(), DATA.copy()
    wild.iloc[0], tame.iloc[0] = 1e12, 10.0
    np.testing.assert_allclose(draw(wild, copula=True), draw(tame, copula=True))
