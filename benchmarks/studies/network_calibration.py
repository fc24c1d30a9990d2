"""Coverage of a network's intervals: the default prior, the fits' errors, counts and limits.

To compile each model once, its prior takes its scales from a pilot table, and the data of each
repeat are put in afterwards.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.model.density import count_total
from pm_gaussdep.network.model.layout import RVInputs
from pm_gaussdep.network.readings import read_readings
from pm_gaussdep.network.sufficient import CountSummary, summarise_counts
from tests.network import departures

PAIR = gd.Network([("a", "b")])
SEED = 2028


def sampler(model: pm.Model) -> Callable[..., xr.DataTree]:
    """Return a function that samples the model with new data."""
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)
    options = {"draws": 500, "tune": 300, "chains": 1, "cores": 1}
    return lambda seed, **data: nutpie.sample(
        compiled.with_data(**data), seed=seed, progress_bar=False, **options
    )


def ends(draws: ArrayLike) -> Floats:
    """Return the central 90% interval."""
    return np.quantile(draws, [0.05, 0.95])


def fitted(data: pd.DataFrame, **options: object) -> Floats:
    """Return the 90% interval of `fit_network` for a -> b."""
    return gd.fit_network(PAIR, data, **options).to_dataframe(0.9).to_numpy()[2, 2:]


def coverage(intervals: list[Floats], truth: float) -> str:
    """Return the share of intervals that hold the truth."""
    low, high = np.transpose(intervals)
    return f"{np.mean((low < truth) & (truth < high)):.0%}"


def informations(repeats: int) -> pd.DataFrame:
    """Cover what eight sources say about three targets, from 100 rows and all 24 edges."""
    sources, targets = list("abcdefgh"), list("xyz")
    net = gd.Network([(s, t) for s in sources for t in targets], nodes=sources + targets)
    rng = np.random.default_rng(SEED)
    truths = {
        "Two weights are not 0": np.eye(24)[0] * 0.7 + np.eye(24)[13] * 0.5,
        "All are about 0.15": rng.normal(0, 0.15, 24),
        "All are about 0.5": rng.normal(0, 0.5, 24),
    }

    def joint(sem: gd.SEM) -> Floats:
        return np.asarray(gd.mutual_information(sem, sources, targets))

    with pm.Model() as model:
        pilot = rng.normal(size=(100, 11))
        gd.GaussianNetwork("x", gd.SEM.prior(net, pilot), observed=pm.Data("values", pilot))
    sample, rows = sampler(model), []
    for name, weights in truths.items():
        truth, found = gd.SEM(net, 0, weights, 1), [[], [], []]
        for seed in range(repeats):
            data = truth.simulate([({}, 100)], rng)[0]
            exact = partial(gd.network_posterior, net, data, chains=1, draws=500, random_seed=rng)
            standard = np.ascontiguousarray(stats.zscore(data.to_numpy()))
            fits = sample(seed, values=standard), exact(), exact(weight_scale=10)
            for own, fit in zip(found, fits, strict=True):
                own.append(ends(joint(gd.SEM.from_posterior(net, fit))))
        rows.append([name, *(coverage(own, joint(truth)) for own in found)])
    return pd.DataFrame(rows, columns=["Truth", "`SEM.prior`", "`network_posterior`", "Flat prior"])


def errors(repeats: int) -> pd.DataFrame:
    """Cover a weight of 0.5 when the noise is not as the model assumes."""
    cases = {
        "Clean": lambda rng: departures.table(*rng.normal(size=(2, departures.ROWS))),
        "Clean, 20 rows": lambda rng: departures.table(*rng.normal(size=(2, departures.ROWS)))[:20],
        "Noise in proportion to the parent": departures.unequal_noise,
        "Heavy tails, t with 5 df": departures.heavy_tails,
        "A series, AR(1) with 0.85": departures.series,
        "Twelve plates, not named": departures.plates,
        "Twelve plates, as `groups=`": departures.plates,
        "The child is read where its parent is high": departures.gaps,
    }
    rng, rows = np.random.default_rng(SEED), []
    for name, make in cases.items():
        usual, fits, draws, groups = [], [], [], "plate" if "groups=" in name else None
        for data in (make(rng) for _ in range(repeats)):
            line = stats.linregress(*(whole := data.dropna())[["a", "b"]].to_numpy().T)
            usual.append(stats.t.interval(0.9, len(whole) - 2, line.slope, line.stderr))
            fits.append(fitted(data, groups=groups))
            if len(whole) == len(data):
                idata = gd.network_posterior(PAIR, data, groups=groups, chains=1, random_seed=rng)
                draws.append(ends(idata.posterior["w"]))
        shown = [
            f"{coverage(own, 0.5)} ({np.diff(own).mean() / np.diff(usual).mean():.2f})"
            if own
            else ""
            for own in (fits, draws)
        ]
        rows.append([name, coverage(usual, 0.5), *shown])
    return pd.DataFrame(
        rows, columns=["Data", "Least squares", "`fit_network`", "`network_posterior`"]
    )


def counted(
    count: float, sd: float, rows: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, gd.Readings]:
    """Return counts whose levels both have this sd, with a weight of 0.8 between them."""
    readings = gd.Readings(counts=True, depth=count * rng.lognormal(0, 0.3, rows))
    truth = gd.SEM(PAIR, 0, 0.8, [sd, 0.6 * sd])
    return truth.simulate([({}, rows)], rng, readings=readings)[0], readings


def summary_of(data: pd.DataFrame, readings: gd.Readings) -> dict[str, Floats]:
    """Return the arrays through which counts enter the likelihood."""
    readout = read_readings(readings, PAIR.nodes)
    found = summarise_counts(data.to_numpy(), np.zeros(2, dtype=bool), readout)
    return {name: getattr(found, name)[None].copy() for name in ("estimate", "factor", "gap")}


def readings(repeats: int) -> pd.DataFrame:
    """Cover a weight of 0.8 from 2,000 rows of counts, or from 300 with a detection limit."""
    rng, rows = np.random.default_rng(SEED), []
    pilot = counted(3, 0.6, 2000, rng)
    with pm.Model() as model:
        sem = gd.SEM.prior(PAIR, pilot[0], readings=pilot[1])
        given = RVInputs(*gd.GaussianNetwork.dist(sem).owner.inputs[2:]).for_rows()
        given = given._replace(mask=np.zeros((1, 2), dtype=bool))
        held = {name: pm.Data(name, own) for name, own in summary_of(*pilot).items()}
        pm.Potential("x", count_total(CountSummary(np.zeros((1, 2)), **held, constant=0), given))
    sample = sampler(model)
    for count, sd in product((0.5, 3, 20), (0.3, 1.0)):
        tables = [counted(count, sd, 2000, rng) for _ in range(repeats)]
        draws = [ends(sample(k, **summary_of(*t)).posterior["w"]) for k, t in enumerate(tables)]
        fits = [fitted(data, readings=own) for data, own in tables[: repeats // 2]]
        logs = np.mean(
            [np.polyfit(*np.log1p(count * d.T / own.depth).to_numpy(), 1)[0] for d, own in tables]
        )
        rows.append(
            [f"Count {count}, sd {sd}", f"{logs:.2f}", coverage(fits, 0.8), coverage(draws, 0.8)]
        )
        print(rows[-1][0], "median interval of the fit:", np.median(fits, axis=0), flush=True)
    for share in (0.1, 0.4):
        limit = gd.Readings(lower=stats.norm.ppf(share))
        truth = gd.SEM(PAIR, 0, 0.8, [1, 0.6])
        tables = [truth.simulate([({}, 300)], rng, readings=limit)[0] for _ in range(2 * repeats)]
        plain = np.mean([np.polyfit(data["a"], data["b"], 1)[0] for data in tables])
        fits = [fitted(data, readings=limit) for data in tables]
        rows.append([f"{share:.0%} of both at a limit", f"{plain:.2f}", coverage(fits, 0.8), ""])
    return pd.DataFrame(rows, columns=["Data", "Plain regression", "`fit_network`", "`SEM.prior`"])


STUDIES = {
    "network errors": (errors, 200),
    "network informations": (informations, 40),
    "network readings": (readings, 60),
}

if __name__ == "__main__":
    quick = arguments().quick
    warnings.simplefilter("ignore", gd.GaussdepWarning)
    for title, (study, size) in STUDIES.items():
        publish(title, study(max(size // 20, 4) if quick else size), quick=quick)
