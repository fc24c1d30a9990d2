import itertools
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, softmax

import pm_gaussdep as gd
from case_studies import earthquakes
from case_studies import penguins as penguin_study
from tests.mininfo.exact import all_sums, enumerated_loglik, two_by_two, two_by_two_loglik

QUIET = {"progressbar": False, "random_seed": 1}
#: Four Monte Carlo errors of a default fit, in standard errors.
NOISE = 4 / np.sqrt(2000)


def fit(data, terms="pairs", method="cle", **options):
    return gd.fit_mininfo(gd.Statistics(data, terms), data, method, **QUIET, **options)


def test_two_by_two_against_the_exact_conditional_likelihood():
    cells = (60, 40, 35, 65)
    found = fit(two_by_two(*cells))
    theta = np.log(stats.contingency.odds_ratio(np.reshape(cells, (2, 2))).statistic)
    se = 1 / stats.nchypergeom_fisher(200, 100, 95, np.exp(theta)).std()
    assert found.theta["x:y"] == pytest.approx(theta, abs=NOISE * se)
    assert found.se["x:y"] == pytest.approx(se, rel=NOISE / np.sqrt(2))
    loglik = two_by_two_loglik(cells, theta)
    assert found.loglik == pytest.approx(loglik, abs=4 * found.loglik_se)
    assert found.loglik_se < 0.06
    assert found.aic == 2 - 2 * found.loglik
    assert found.likelihood_ratio_test()["statistic"] == 2 * found.loglik
    null = stats.hypergeom(200, 100, 95)
    score = (60 - null.mean()) ** 2 / null.var()
    assert found.score_test()["statistic"] == pytest.approx(score, rel=1.5 * NOISE)
    assert found.wald_test()["p_value"] == pytest.approx(found.to_dataframe()["p_value"].item())


def test_nested_tests_against_enumeration():
    x, y = np.array([[0.3, -1.2, 0.8, 2.0, -0.4, 1.1, 0.1], [1.0, -1.5, -0.5, 0.6, 0.2, 2.0, -1.0]])
    sums = all_sums([x, y], lambda x, y: [x * y, x * x * y])
    full = optimize.minimize(lambda t: -enumerated_loglik(sums, t), [0, 0])
    null = optimize.minimize(lambda t: -enumerated_loglik(sums[:, :1], t), [0])
    found = fit({"x": x, "y": y}, [("x", "y"), ("x", "x", "y")], draws=20_000)
    np.testing.assert_array_less(np.abs(found.theta - full.x), 0.03 * found.se)
    cov = np.linalg.inv(np.cov(sums.T, aweights=softmax(sums @ full.x), ddof=0))
    np.testing.assert_allclose(found.cov, cov, rtol=0.06)

    ratio = found.likelihood_ratio_test(("x", "x", "y"))
    assert ratio["statistic"] == pytest.approx(2 * (null.fun - full.fun), abs=0.06)
    assert ratio["df"] == 1
    weights = softmax(sums[:, 0] * null.x)
    gap = sums[0] - weights @ sums
    score = gap @ np.linalg.solve(np.cov(sums.T, aweights=weights, ddof=0), gap)
    assert found.score_test("x:x:y")["statistic"] == pytest.approx(score, abs=0.08)
    with pytest.raises(gd.ModelError, match="one of 'x:y', 'x:x:y', not 'x:z'"):
        found.wald_test("x:z")


@pytest.mark.parametrize("method", ["cle", "ple"])
def test_gaussian_data_give_minus_the_precision(method):
    cov = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    data = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, 400)
    found = gd.fit_mininfo(gd.Statistics(data, "pairs", copula=False), method=method, **QUIET)
    precision = np.linalg.inv(np.cov(data.T))[np.triu_indices(3, 1)]
    # By the paper's Table 3, "ple" differs from the Gaussian estimate by a third of an error.
    allowed = {"cle": 0.25, "ple": 1.0}[method] * found.se
    np.testing.assert_array_less(np.abs(found.theta + precision), allowed)


def test_penguins(penguins):
    data, statistics = penguins
    found = gd.fit_mininfo(statistics, data, **QUIET)
    se = np.array([0.26, 0.36, 0.31, 0.38, 0.12, 0.61, 0.33, 0.36])
    theta = [0.36, 1.32, 1.05, 1.23, 0.60, 2.85, 0.03, -0.80]
    np.testing.assert_array_less(np.abs(found.theta - theta), NOISE * se + 0.005)
    np.testing.assert_allclose(found.se, se, rtol=NOISE / np.sqrt(2), atol=0.005)
    pd.testing.assert_series_equal(gd.fit_mininfo(statistics, **QUIET).theta, found.theta)
    assert "Conditional maximum likelihood, 146 rows" in repr(found)


@pytest.mark.parametrize("method", ["cle", "ple"])
def test_units_and_origins_change_nothing(method):
    raw = penguin_study.load()[["bill_depth", "mass", "sex"]]
    standard, found = (
        gd.fit_mininfo(gd.Statistics(own, "pairs", copula=False), method=method, **QUIET)
        for own in (penguin_study.standardize(raw), raw.assign(mass=raw.mass * 1e3 + 1e12))
    )
    depth, mass = raw.bill_depth.std(), raw.mass.std() * 1e3
    rescaled = found.theta * [depth * mass, depth, mass]
    np.testing.assert_array_less(np.abs(rescaled - standard.theta), 1.5 * NOISE * standard.se)


def test_pseudo_likelihood_against_the_papers_formulas(mixed):
    values = mixed[["x", "y", "count"]].to_numpy()[:20]
    n = len(values)

    def h(row):
        return np.array([row[0] * row[1], row[0] / (1 + row[2]), row[0] * row[1] * row[2]])

    u = np.zeros((n, n, 3, 3))
    for s, t, i in itertools.product(range(n), range(n), range(3)):
        first, second = values[s].copy(), values[t].copy()
        first[i], second[i] = second[i], first[i]
        u[s, t, i] = h(values[s]) + h(values[t]) - h(first) - h(second)
    theta = optimize.minimize(lambda t: np.logaddexp(0, -u @ t).sum(), np.zeros(3), tol=1e-9).x
    miss = expit(-u @ theta)
    scores = np.einsum("sti,stik->sk", miss, u) / (n - 1)
    bread = np.linalg.inv(np.einsum("sti,stik,stil->kl", miss * (1 - miss), u, u) / (n * (n - 1)))

    terms = [(0, 1), {"ratio": (lambda x, count: x / (1 + count), [0, 2])}, (0, 1, 2)]
    found = fit(values, terms, "ple")
    np.testing.assert_allclose(found.theta, theta, rtol=1e-4)
    # The paper's sandwich, with its divisor n less the number of terms.
    sandwich = 4 / n * bread @ (scores.T @ scores / (n - 3)) @ bread
    np.testing.assert_allclose(found.cov, sandwich, rtol=1e-4)
    with pytest.raises(gd.ModelError, match="method='cle'"):
        found.score_test()


def test_pseudo_likelihood_never_holds_all_pairs():
    x, noise = np.random.default_rng(1).normal(size=(2, 2500))
    data, one_float_a_pair = {"x": x, "y": x + noise}, 8 * 2500**2 / 2
    tracemalloc.start()
    try:
        whole = fit(data, method="ple")
        assert tracemalloc.get_traced_memory()[1] < one_float_a_pair / 2
    finally:
        tracemalloc.stop()
    some = fit(data, method="ple", partners=100)
    assert some.theta.item() == pytest.approx(whole.theta.item(), abs=whole.se.item())
    assert some.se.item() == pytest.approx(whole.se.item(), rel=0.1)
    with pytest.raises(gd.LimitError, match="partners=200"):
        fit(np.random.default_rng(2).normal(size=(40_000, 2)), method="ple")


@pytest.mark.parametrize("method", ["cle", "ple"])
def test_separated_data_are_refused_by_name(mixed, method):
    with pytest.raises(gd.NotIdentifiedError, match=r"along 'x:y'\..*regularization=True"):
        fit(two_by_two(20, 5, 0, 15), method=method)
    with pytest.raises(gd.NotIdentifiedError, match=r"along .*'x:flag\[True\]'"):
        fit(mixed.assign(flag=mixed.x > 0), [("x", "y"), ("x", "flag")], method)


def test_one_discordant_pair_in_many_rows_is_enough():
    found = fit(two_by_two(300, 1, 1, 300), method="ple")
    assert found.theta.item() == pytest.approx(np.log(300 * 300), rel=1e-4)


def test_the_conjugate_prior_gives_separated_data_an_estimate():
    cells = (20, 0, 0, 20)
    found = fit(two_by_two(*cells), regularization=True)
    target = (20 + 10 / 40) / (1 + 1 / 40)
    theta = optimize.brentq(
        lambda t: stats.nchypergeom_fisher(40, 20, 20, np.exp(t)).mean() - target, 0, 15
    )
    assert found.theta.item() == pytest.approx(theta, abs=NOISE * found.se.item())
    assert "regularised with weight 0.025" in repr(found)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mle"},
        {"regularization": -1},
        {"method": "ple", "regularization": 1},
        {"draws": 1},
    ],
)
def test_bad_options(mixed, options):
    with pytest.raises(gd.ModelError):
        fit(mixed, [("x", "y")], **options)


@pytest.mark.parametrize(
    ("construction", "eigenvalues", "p_value"),
    [("both slips", [3.9, 0, -1.0], 0.02), ("normal and slip", [1.6, 0, -2.2], 0.01)],
)
def test_earthquakes(published, construction, eigenvalues, p_value):
    events = pd.read_csv(published("Mechsol_format.csv"))
    found = gd.fit_mininfo(earthquakes.build_statistics(events, construction), draws=8000, **QUIET)
    # The references are rounded, and Monte Carlo estimates themselves.
    np.testing.assert_allclose(earthquakes.principal_axes(found.theta)[0], eigenvalues, atol=0.15)
    assert found.wald_test()["p_value"] == pytest.approx(p_value, abs=0.008)


def test_an_estimate_is_refused_just_when_a_linear_programme_finds_a_separation():
    rng, outcomes = np.random.default_rng(0), []
    s, t = np.triu_indices(12, 1)
    for noise in np.geomspace(0.1, 3, 20):
        x = rng.normal(size=12)
        y, z = (own > np.median(own) for own in x + noise * rng.normal(size=(2, 12)))
        dx, dy, dz = (own[s] - 1.0 * own[t] for own in (x, y, z))
        products = np.column_stack([dx * dy, dx * dz, dy * dz])
        u = np.vstack([products * kept for kept in ([1, 1, 0], [1, 0, 1], [0, 1, 1])])
        separated = optimize.linprog(-u.sum(axis=0), -u, 0 * u[:, 0], bounds=(-1, 1)).fun < -1e-6
        with pytest.raises(gd.NotIdentifiedError) if separated else nullcontext():
            fit({"x": 1000 * x, "y": y, "z": z}, ["x:y", "x:z", "y:z"], "ple")
        outcomes.append(separated)
    assert 3 < sum(outcomes) < 17
