"""Series: transfer entropy, learned graphs, and the speed of a lagged network's gradient."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, special, stats

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish, timed

ROWS, BURN = 1000, 200


def system(order: int, driver: bool, rng: np.random.Generator) -> gd.SEM:
    """Return an autoregression in which x drives y at a random lag, and z may drive both."""
    weights = {}
    for node in "xyz" if driver else "xy":
        own = np.zeros(0)
        for partial_correlation in rng.uniform(0.15, 0.55, order) * rng.choice([-1, 1], order):
            own = np.r_[own - partial_correlation * own[::-1], partial_correlation]
        weights |= {(f"{node}[t-{lag}]", node): weight for lag, weight in enumerate(own, 1)}
    weights[f"x[t-{rng.integers(order) + 1}]", "y"] = rng.uniform(0.15, 0.5)
    if driver:
        weights |= {(f"z[t-{rng.integers(order) + 1}]", child): 0.6 for child in "xy"}
    return gd.SEM(gd.Network(weights, lags=order), 0, list(weights.values()), 1)


def autoregression(order: int, driver: bool, trend: str, rng: np.random.Generator) -> list[bool]:
    """Return whether the interval covers, and whether each direction is found."""
    sem, given = system(order, driver, rng), "z" if driver else None
    truth = gd.transfer_entropy(sem, source="x", target="y", given=given).posterior
    data, time = sem.simulate([({}, ROWS)], rng)[0], np.linspace(0, 1, ROWS)[:, None]
    if trend == "jump":
        data += 2 * (time > rng.uniform(0.2, 0.8)) * data.std().to_numpy()
    elif trend:
        wave = np.sin(2 * np.pi * (rng.uniform(0.5, 1.5) * time + rng.random()))
        data += (3 * time + wave) * data.std().to_numpy()
    return judge(data, given, truth["transfer_entropy"].item(), rng)


def weak_driver(rng: np.random.Generator) -> list[bool]:
    """Do the same for a weak effect on a target with a long memory."""
    net = gd.Network([("x[t-1]", "x"), ("y[t-1]", "y"), ("x[t-1]", "y")], lags=1)
    sem = gd.SEM(net, 0, [0.5, 0.95, 0.15], 1)
    truth = gd.transfer_entropy(sem, source="x", target="y").posterior["transfer_entropy"].item()
    return judge(sem.simulate([({}, 1200)], rng)[0], None, truth, rng)


def curved(chaotic: bool, rng: np.random.Generator) -> list[Any]:
    """Do the same where x drives y through a square, or in two logistic maps. No truth is known."""
    rows, noise = np.full((ROWS + BURN, 2), 0.3), rng.normal(size=(ROWS + BURN, 2))
    for now in range(2, len(rows)):
        last, before = rows[now - 1], rows[now - 2]
        if chaotic:
            mixed = last @ [[1, 0.2], [0, 0.8]]
            rows[now] = ([3.8, 3.7] * mixed * (1 - mixed) + 0.02 * noise[now]).clip(0.01, 0.99)
        else:
            rows[now] = 0.6 * last - 0.3 * before + [0, 0.3 * before[0] ** 2] + noise[now]
    return [np.nan, *judge(pd.DataFrame(rows[BURN:]), None, np.nan, rng)[1:]]


def events(kind: str, rng: np.random.Generator) -> list[bool]:
    """Do the same for spikes, or counts, whose rates share a trend or the answer to a stimulus."""
    time = np.linspace(0, 1, 2 * ROWS)[None]
    course = 2 * time + np.sin(2 * np.pi * (rng.uniform(0.5, 1.5) * time + rng.random())) - 1.5
    if kind == "burst":
        time = np.tile(np.arange(-15, 50).clip(0) / rng.uniform(2, 6), (30, 1))
        course = 8 * time * np.exp(-time) - 1.5
    if kind == "counts":
        rate, effect = np.exp(course / 2), np.array([1, 1.5])
        chance, law = -np.expm1(-rate), stats.poisson(rate[..., None] * effect)
        x = rng.poisson(rate)
    else:
        chance, law = (
            special.expit(course),
            stats.bernoulli(special.expit(course[..., None] + [0, 1])),
        )
        x = rng.random(course.shape) < chance
    before, shares = np.roll(x, 1, axis=1) > 0, np.roll([1 - chance, chance], 1, axis=2)
    y = np.take_along_axis(
        law.rvs(size=(*course.shape, 2), random_state=rng), 1 * before[..., None], 2
    )[..., 0]
    each = law.pmf(np.arange(25)[:, None, None, None]).transpose(3, 1, 2, 0)
    mixed = (shares[..., None] * each).sum(axis=0)
    truth = (shares * stats.entropy(each, mixed[None], base=2, axis=3)).sum(axis=0).mean()
    cube = np.stack([x, y.astype(x.dtype)], axis=1)
    return judge(cube if kind == "burst" else pd.DataFrame(cube[0].T), None, truth, rng)


def judge(data: Any, given: str | None, truth: float, rng: Any) -> list[bool]:
    """Score the 90% intervals of a system in which only x drives y."""
    draws = gd.transfer_entropy(data, given=given, draws=500, random_seed=rng).posterior
    low, high = draws["transfer_entropy"].fillna(0).quantile([0.05, 0.95], ["chain", "draw"]).values
    return [low[0, 1] <= truth <= high[0, 1], low[0, 1] > 0, low[1, 0] > 0]


def calibration(repeats: int, seed: int) -> pd.DataFrame:
    """Return the shares of `judge` in each case."""
    cases: dict[str, Callable[..., list[bool]]] = {
        f"Order {order}": partial(autoregression, order, False, "") for order in range(1, 6)
    }
    cases["Order 3, common driver given"] = partial(autoregression, 3, True, "")
    cases["Order 2, shared slow trend"] = partial(autoregression, 2, False, "slow")
    cases["Order 2, shared sudden jump"] = partial(autoregression, 2, False, "jump")
    cases["Spikes, shared slow trend"] = partial(events, "trend")
    cases["Spikes, shared burst in 30 trials"] = partial(events, "burst")
    cases["Counts, shared slow trend"] = partial(events, "counts")
    cases["Weak effect on a slow target"] = weak_driver
    cases["A square at lag 2"] = partial(curved, False)
    cases["Chaotic logistic maps"] = partial(curved, True)
    rng = np.random.default_rng(seed)
    rows = [
        [name, *(f"{share:.1%}" for share in np.mean([case(rng) for _ in range(repeats)], axis=0))]
        for name, case in cases.items()
    ]
    columns = ["Case", "Covers", "True direction", "False direction"]
    return pd.DataFrame(rows, columns=columns).replace("nan%", "")


def all_pairs(channels: int) -> pd.DataFrame:
    """Time every pair of a recording, beside frites."""
    from frites.conn import conn_te

    noise = np.random.default_rng(0).normal(size=(40, channels, 100))
    recording = signal.lfilter([1], [1, -0.6, 0.3], noise)
    gd.transfer_entropy(recording[:, :3], random_seed=0)
    found, ours = timed(lambda: gd.transfer_entropy(recording, random_seed=0))
    delay = found.posterior.attrs["target_lags"]
    # frites works pair by pair, so it is timed on a few channels and scaled.
    few = min(channels, 12)
    peer = partial(conn_te, times=np.arange(100), max_delay=delay, n_jobs=1, verbose=False)
    theirs = timed(lambda: peer(recording[:, :few], roi=list(map(str, range(few)))))[1]
    theirs *= channels * (channels - 1) / few / (few - 1)
    row = {"Channels": channels, "Lags": delay, "Ours, with intervals (s)": ours}
    return pd.DataFrame([row | {"`frites.conn.conn_te` (s)": theirs}])


def gradients(sizes: list[int]) -> pd.DataFrame:
    """Time one log-density and gradient of a lagged network, for series of several lengths."""
    sem, rows = system(3, True, np.random.default_rng(0)), []
    for size in sizes:
        data = sem.simulate([({}, size)], 0)[0]
        with pm.Model() as model:
            gd.GaussianNetwork("x", gd.SEM.prior(sem.net, data), observed=data)
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        point = np.concatenate([value.ravel() for value in model.initial_point().values()])
        rows.append({"Rows": f"{size:,}", "µs": 1e6 * best_time(partial(function, point))})
    return pd.DataFrame(rows)


def hidden_driver(memory: float, rng: np.random.Generator) -> dict[str, list[int]]:
    """Return each method's true and sure edges, and the edges there are, in one random system."""
    from tigramite import data_processing, pcmci
    from tigramite.independence_tests.parcorr import ParCorr

    nodes = list("abcde")
    weights = {(f"{node}[t-1]", node): rng.uniform(0.2, 0.6) for node in nodes}
    pairs = [(parent, child) for parent in nodes for child in nodes if parent < child]
    for parent, child in rng.permutation(pairs)[:5].tolist():
        lag = rng.integers(3)
        weights[f"{parent}[t-{lag}]" if lag else parent, child] = rng.uniform(
            0.25, 0.5
        ) * rng.choice([-1, 1])
    true = {edge for edge in weights if edge[0][0] != edge[1]}
    weights |= {("h", child): 0.7 for child in rng.choice(nodes, 2, replace=False).tolist()}
    sem = gd.SEM(gd.Network([*weights, ("h[t-1]", "h")], lags=2), 0, [*weights.values(), memory], 1)
    data = sem.simulate([({}, 500)], rng)[0][nodes]

    with warnings.catch_warnings(action="ignore"):
        ours = gd.sample_structure(data, lags=2, draws=100, random_seed=rng, progressbar=False)
        peer = pcmci.PCMCI(data_processing.DataFrame(data.to_numpy()), ParCorr())
        marks = peer.run_pcmciplus(tau_max=2, pc_alpha=0.01)["graph"]
    chances = ours.edge_probability.stack()
    found = {
        "`sample_structure`": set(chances.index[chances > 0.9]),
        "PCMCI+": {
            (f"{nodes[i]}[t-{lag}]" if lag else nodes[i], nodes[j])
            for i, j, lag in np.argwhere(marks == "-->")
        },
    }
    between = {name: {edge for edge in own if edge[0][0] != edge[1]} for name, own in found.items()}
    return {name: [len(own & true), len(own), len(true)] for name, own in between.items()}


def graphs(repeats: int) -> pd.DataFrame:
    """Return the share of sure edges that are true, and of true edges that are sure."""
    rng, rows = np.random.default_rng(2026), []
    for memory in (0.0, 0.7):
        runs = [hidden_driver(memory, rng) for _ in range(repeats)]
        for name in runs[0]:
            right, sure, true = np.sum([run[name] for run in runs], axis=0)
            rows.append(
                [memory, name, f"{right} of {sure} ({right / sure:.0%})", f"{right / true:.0%}"]
            )
    columns = ["Driver's autocorrelation", "Method", "Sure edges that are true", "True edges found"]
    return pd.DataFrame(rows, columns=columns)


def main(quick: bool = False) -> None:
    """Run the studies and publish their tables."""
    publish("transfer-calibration", calibration(2 if quick else 200, 2026), quick=quick)
    publish("transfer-speed", all_pairs(4 if quick else 64), quick=quick)
    publish("series-graphs", graphs(1 if quick else 15), quick=quick)
    publish("lagged-gradient", gradients([300] if quick else [1000, 100_000]), quick=quick)


if __name__ == "__main__":
    main(arguments().quick)
