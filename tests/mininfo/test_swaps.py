import _thread
import threading
from signal import SIGINT, default_int_handler
from signal import signal as set_handler

import arviz as az
import numpy as np
import pytest
from scipy import signal, stats
from scipy.special import softmax

import pm_gaussdep as gd
from pm_gaussdep.mininfo import arrangements
from pm_gaussdep.mininfo.statistics import table_for
from pm_gaussdep.mininfo.swaps import SwapChain, autocorrelation_times
from tests.mininfo.exact import all_sums, two_by_two

X, Y, Z = np.array([[0.3, -1.2, 0.8, 2.0], [1.0, 0.0, 3.0, 2.0], [0.5, -0.7, 0.1, 1.4]])
KIND = np.array(["a", "c", "b", "a"])
DATA = {"x": X, "y": Y, "z": Z, "kind": KIND}
WAVE = [("x", "y"), {"wave": lambda x, y, z: np.cos(x - z) / (1 + y)}]

#: Terms, options, the variables, and the same terms written out.
CASES = {
    "products": (
        [("x", "y"), ("y", "z"), ("x", "y", "z")],
        {},
        [X, Y, Z],
        lambda x, y, z: [x * y, y * z, x * y * z],
    ),
    "category": ([("x", "kind")], {}, [X, KIND], lambda x, k: [x * (k == "b"), x * (k == "c")]),
    "vector": (
        [("x", "y"), ("x", "z", "y")],
        {"vectors": {"v": ["x", "z"]}},
        [np.column_stack([X, Z]), Y],
        lambda v, y: [v[:, 0] * y, v[:, 0] * v[:, 1] * y],
    ),
    "function": (WAVE, {}, [X, Y, Z], lambda x, y, z: [x * y, np.cos(x - z) / (1 + y)]),
}


@pytest.mark.parametrize("case", [*CASES, "function in NumPy"])
def test_the_chain_visits_arrangements_as_enumeration_says(case, monkeypatch):
    in_numpy = case not in CASES
    if in_numpy:
        monkeypatch.setattr(arrangements, "MAX_LOOKUP", 10)
    terms, options, variables, h = CASES[case.split()[0]]
    table = table_for(gd.Statistics(DATA, terms, **options))
    assert (table.lookup is None) == in_numpy
    theta = np.array([0.4, -0.9, 0.3])[: table.n_terms]
    sums = all_sums(variables, h)
    energy = (sums - sums[0]) @ theta
    edges = np.quantile(energy, [0.3, 0.5, 0.7, 0.85]) + 1e-9
    expected = np.bincount(np.searchsorted(edges, energy), softmax(energy))

    drawn = SwapChain(table, np.random.default_rng(1)).run(theta, 4000 if in_numpy else 200_000)[
        ::5
    ]
    counts = np.bincount(np.searchsorted(edges, drawn @ theta))
    assert stats.chisquare(counts, expected * len(drawn)).pvalue > 1e-3


@pytest.mark.parametrize("in_numpy", [False, True])
def test_groups_are_rearranged_apart(in_numpy, monkeypatch):
    monkeypatch.setattr(arrangements, "MAX_LOOKUP", 10 if in_numpy else 1000)
    x, y = np.random.default_rng(0).normal(size=(2, 10))
    site = np.array(list("abcabdabac"))
    statistics = gd.Statistics({"x": x, "y": y, "s": site}, {"f": lambda x, y: x * y}, groups="s")
    mean = variance = 0
    for own in (site == name for name in "abcd"):
        sums = all_sums([x[own], y[own]], lambda x, y: [x * y])[:, 0]
        weights = softmax(0.7 * sums)
        mean += weights @ sums - sums[0]
        variance += weights @ sums**2 - (weights @ sums) ** 2
    chain = SwapChain(table_for(statistics), np.random.default_rng(1))
    run = chain.probe(np.array([0.7]), 800 if in_numpy else 20_000, 1)
    assert run.mean == pytest.approx(mean, abs=4 * np.sqrt(variance / run.effective_draws))
    squares = (run.sums[:, 0] - mean) ** 2  # they are skewed, and have a longer memory
    assert squares.mean() == pytest.approx(variance, abs=4 * az.mcse(squares[None]))
    assert (site[chain.rows] == site).all()


def test_two_binary_columns_follow_fishers_distribution():
    table = table_for(gd.Statistics(two_by_two(60, 40, 35, 65), "pairs"))
    both = 60 + SwapChain(table, np.random.default_rng(2)).run(np.array([1.5]), 100_000)[::5, 0]
    exact = stats.nchypergeom_fisher(200, 100, 95, np.exp(1.5))
    assert abs(both.mean() - exact.mean()) < 4 * exact.std() / np.sqrt(len(both))
    assert both.std() == pytest.approx(exact.std(), rel=4 / np.sqrt(2 * len(both)))


def test_a_sweep_is_reversible():
    table = table_for(gd.Statistics({"x": X[:3], "y": Y[:3], "z": Z[:3]}, "pairs"))
    sums = SwapChain(table, np.random.default_rng(3)).run(np.array([0.8, -0.9, 0.5]), 400_000)
    states = np.unique((sums @ [1, 1.7, 2.9]).round(6), return_inverse=True)[1]
    flows = np.zeros((36, 36))
    np.add.at(flows, (states[:-1], states[1:]), 1)
    busy = np.triu(flows + flows.T >= 20, 1)
    imbalance = ((flows - flows.T)[busy] ** 2 / (flows + flows.T)[busy]).sum()
    assert stats.chi2.sf(imbalance, busy.sum()) > 1e-3


def test_a_slow_difference_between_fast_statistics_is_found():
    fast, shocks = np.random.default_rng(4).normal(size=(2, 40_000))
    slow = signal.lfilter([0.02], [1, -0.9], shocks)
    longest, _ = autocorrelation_times(np.column_stack([fast + slow, 1e6 * (fast - slow)]))
    assert longest == pytest.approx((1 + 0.9) / (1 - 0.9), rel=0.2)


def test_ctrl_c_is_heard_between_short_compiled_calls(request):
    # A background job starts with SIGINT ignored.
    before = set_handler(SIGINT, default_int_handler)
    request.addfinalizer(lambda: set_handler(SIGINT, before))
    table = table_for(gd.Statistics(np.random.default_rng(5).normal(size=(50_000, 2)), "pairs"))
    chain = SwapChain(table, np.random.default_rng(5))
    chain.run(np.ones(1), 1)
    rate = chain.swap_rate
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        chain.run(np.ones(1), 200_000)
    assert chain.swap_rate == rate, "the run went on to its end"
    assert np.array_equal(np.sort(chain.rows), table.identity)
