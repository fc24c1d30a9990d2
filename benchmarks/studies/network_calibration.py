"""Calibration of a network's intervals: the default prior, the fits' errors, counts and limits."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import arviz as az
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
from pm_gaussdep.network.experiment import read_for_fit
from pm_gaussdep.network.model.density import summarised_total
from pm_gaussdep.network.model.layout import RVInputs
from pm_gaussdep.network.model.prior import Scales
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.sufficient import patterns
from tests.network import departures

PAIR = gd.Network([("a", "b")])
#: No default was set on data from this seed.
SEED = 3141
#: What the prior takes from a table. Its other fields only steer the sampler.
SCALES = ("scale", "own_mean", "parent_mean", "noise", "read_noise")


class Refit:
    """The default model, compiled once for any number of tables.

    A table enters a model only through the scales of its prior and the summaries of its
    likelihood. Both are held in ``pm.Data`` here, so each table still gets its own model.
    """

    def __init__(
        self,
        net: gd.Network,
        pilot: pd.DataFrame,
        readings: gd.Readings | None = None,
        groups: ArrayLike | None = None,
        latent: bool = False,
        **options: Any,
    ) -> None:
        self.graph, self.groups, self.latent = graph_of(net), groups, latent
        self.by_group = "vary" in options
        scales, found, arrays = self.read(pilot, readings)
        with pm.Model() as self.model:
            held = {name: pm.Data(name, array) for name, array in arrays.items()}
            scales = scales._replace(**{name: held[name] for name in SCALES})
            with patch.object(Scales, "of", return_value=scales):
                sem = gd.SEM.prior(net, pilot, groups=groups, readings=readings, **options)
            if latent:  # a level for each cell of PAIR
                a = sem.intercepts[0] + sem.sigma[0] * pm.Normal("a", shape=len(pilot))
                b = sem.intercepts[1] + sem.sigma[1] * pm.Normal("b", shape=len(pilot))
                levels = pm.math.stack([a, b + sem.weights[0] * a], axis=1)
                rates = held["depth"][:, None] * pm.math.exp(levels)
                pm.Potential("x", held["values"] * levels - rates)
            else:
                x = gd.GaussianNetwork.dist(sem, groups=groups, readings=readings)
                found = found._replace(**{k: held[k] for k in found._fields if k in held})
                pm.Potential("x", summarised_total(found, RVInputs(*x.owner.inputs[2:])))
        names = ["m", "w", "sigma"] + ["rho"] * bool(net.links)
        self.compiled = nutpie.compile_pymc_model(self.model, freeze_model=False, var_names=names)

    def read(self, data: pd.DataFrame, readings: gd.Readings | None) -> tuple[Any, Any, dict]:
        """Return a table's scales and summaries, and the arrays of those that the model holds."""
        sample = read_for_fit(self.graph, data, None, self.groups, readings)
        scales, mask = Scales.of(self.graph, sample), sample.mask[:, : len(self.graph.nodes)]
        own = sample.groups.codes, sample.readout, self.by_group
        found = patterns(sample.values, mask, *own, summarise_counts=True)
        arrays = {name: np.asarray(part) for name, part in found._asdict().items()}
        if self.latent:
            arrays = {"values": sample.values, "depth": sample.readout.depth}
        return scales, found, arrays | {name: getattr(scales, name) for name in SCALES}

    def __call__(
        self,
        data: pd.DataFrame,
        seed: int,
        readings: gd.Readings | None = None,
        same_prior: bool = False,
        **options: int,
    ) -> xr.DataTree:
        """Sample the model of another table; with ``same_prior``, under the pilot's prior."""
        arrays = {
            name: np.array(array, self.model[name].dtype, order="C")
            for name, array in self.read(data, readings)[2].items()
            if name != "constant" and not (same_prior and name in SCALES)
        }
        options = {"draws": 500, "tune": 300, "chains": 1, "cores": 1} | options
        compiled = self.compiled.with_data(**arrays)
        return nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **options)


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


def ranks(repeats: int) -> pd.DataFrame:
    """Draw from the prior with groups and a link, simulate, and rank the truth among the draws."""
    edges = [("u", "a"), ("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]
    net = gd.Network(edges, inputs="u", links=[("b", "c")])
    design, groups = [({"u": np.arange(20) % 2}, 20)], np.repeat(["p", "q", "r"], 20)
    pilot = gd.SEM(net, 0, 0.5, 1).simulate(design * 3, SEED)[0]
    refit = Refit(net, pilot, None, groups, vary=["intercepts", "weights", "sigma", "correlations"])
    names = {"m": "Intercepts", "w": "Weights", "sigma": "Sigmas", "rho": "Correlations"}
    truths = pm.draw([refit.model[name] for name in names], repeats, SEED, mode="FAST_COMPILE")
    found, rng = [], np.random.default_rng(SEED)
    for seed, truth in enumerate(zip(*truths, strict=True)):
        data = gd.SEM(net, *truth[:3], correlations=truth[3]).simulate(design, rng)[0]
        table = pd.DataFrame(np.vstack(data.to_numpy()), columns=pilot.columns)
        draws = refit(table, seed, same_prior=True, draws=495).posterior
        gaps = [draws[k].to_numpy()[0, ::5] - own for k, own in zip(names, truth, strict=True)]
        gaps.append(gaps[1][:, 0] - gaps[1][:, 1])
        found.append([(gap < 0).sum(axis=0).ravel() for gap in gaps])
    rows = []
    for at, name in enumerate([*names.values(), "Differences of weights"]):
        own = np.array([one[at] for one in found])
        least = min(stats.chisquare(np.bincount(one // 10, minlength=10)).pvalue for one in own.T)
        covered = np.mean((own >= 5) & (own < 95))
        rows.append([name, own.shape[1], f"{covered:.0%}", min(1.0, own.shape[1] * least)])
    return pd.DataFrame(rows, columns=["Parameters", "Number", "Coverage", "p-value"])


def convergence(repeats: int) -> pd.DataFrame:
    """Sample a pathway with a loop, inputs, a hidden cause of two nodes and measurement noise."""
    weights = {("EGF", "EGFR"): 1.0, ("MEKi", "ERK"): -1.2, ("EGFR", "MEK"): 0.7}
    weights |= {("MEK", "ERK"): 0.9, ("ERK", "EGFR"): -0.5, ("ERK", "S6"): 0.6}
    weights |= {("load", "MEK"): 0.6, ("load", "S6"): 0.6}
    net = gd.Network(weights, feedback=True, inputs=["EGF", "MEKi"], hidden="load")
    design = [({}, 80), ({"EGF": 1.0}, 80), ({"MEKi": 1.0}, 80)]
    truth = gd.SEM(net, 4.0, weights, 0.5, 0.2)
    tables = [truth.simulate(design, [SEED, seed])[0] for seed in range(repeats)]
    refit = Refit(net, tables[0], measurement_sigma=0.2)
    fits = [refit(table, k, draws=1000, tune=400, chains=4) for k, table in enumerate(tables)]
    worst = max(float(az.rhat(fit, var_names="w")["w"][:6].max()) for fit in fits)
    lost = sum(int(fit.sample_stats["diverging"].sum()) for fit in fits)
    return pd.DataFrame({"Tables": [repeats], "Largest R-hat": f"{worst:.3f}", "Divergences": lost})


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

    refit, rows = Refit(net, gd.SEM(net, 0, 0.3, 1).simulate([({}, 100)], rng)[0]), []
    for name, weights in truths.items():
        truth, found = gd.SEM(net, 0, weights, 1), [[], [], []]
        for seed in range(repeats):
            data = truth.simulate([({}, 100)], rng)[0]
            exact = partial(gd.network_posterior, net, data, chains=1, draws=500, random_seed=rng)
            fits = refit(data, seed), exact(), exact(weight_scale=10)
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
        "The same, with effects half as large": partial(departures.plates, size=0.5),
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


def counts(repeats: int) -> pd.DataFrame:
    """Cover a weight of 0.8 from 2,000 rows of counts."""
    rng, rows = np.random.default_rng(SEED), []
    refit = Refit(PAIR, *counted(3, 0.6, 2000, rng))
    for count, sd in product((0.5, 3, 20), (0.3, 1.0)):
        tables = [counted(count, sd, 2000, rng) for _ in range(repeats)]
        draws = [ends(refit(data, k, own).posterior["w"]) for k, (data, own) in enumerate(tables)]
        fits = [fitted(data, readings=own) for data, own in tables]
        logs = [np.log1p(count * data.T / own.depth).to_numpy() for data, own in tables]
        plain = np.mean([np.polyfit(*pair, 1)[0] for pair in logs])
        rows.append([count, sd, f"{plain:.2f}", *map(with_median, (fits, draws))])
    return pd.DataFrame(rows, columns=["Count", "Level sd", *METHODS])


def limits(repeats: int) -> pd.DataFrame:
    """Cover a weight of 0.8 from 100 rows, in which parent and child have one lower limit."""
    rng, rows, truth = np.random.default_rng(SEED), [], gd.SEM(PAIR, 0, 0.8, [1, 0.6])
    limit, refit = gd.Readings(lower=0.0), None
    for share in (0.1, 0.4):
        tables = [truth.simulate([({}, 100)], rng)[0] for _ in range(repeats)]
        tables = [(data - stats.norm.ppf(share)).clip(lower=0) for data in tables]
        refit = refit or Refit(PAIR, tables[0], limit)
        draws = [ends(refit(data, k, limit).posterior["w"]) for k, data in enumerate(tables)]
        fits = [fitted(data, readings=limit) for data in tables]
        plain = np.mean([np.polyfit(data["a"], data["b"], 1)[0] for data in tables])
        rows.append([f"{share:.0%}", f"{plain:.2f}", *map(with_median, (fits, draws))])
    return pd.DataFrame(rows, columns=["At the limit", *METHODS])


def with_median(intervals: list[Floats]) -> str:
    """Return the coverage of a weight of 0.8, and the median of each end."""
    low, high = np.median(intervals, axis=0)
    return f"{coverage(intervals, 0.8)} [{low:.2f}, {high:.2f}]"


def latent_levels(draws: int) -> pd.DataFrame:
    """Compare the summary of counts with a model that samples a level for each cell."""
    rng, rows = np.random.default_rng(SEED), []
    summarised = Refit(PAIR, *counted(3, 0.6, 1000, rng))
    for size in (200, 1000):
        tables = {case: counted(*case, size, rng) for case in ((0.5, 1.0), (3, 0.6), (20, 0.3))}
        latent = Refit(PAIR, *tables[3, 0.6], latent=True)
        for case, (data, own) in tables.items():
            fits = [one(data, SEED, own, draws=draws).posterior for one in (summarised, latent)]
            parts = [fit["w"] for fit in fits] + [fit["sigma"][..., 1] for fit in fits]
            rows.append([size, *case, *(f"{p.mean():.3f} ± {p.std():.3f}" for p in parts)])
    pairs = product(("Weight", "Child's sigma"), ("ours", "latent"))
    return pd.DataFrame(rows, columns=["Rows", "Count", "Level sd", *map(", ".join, pairs)])


METHODS = ["Plain regression", "`fit_network`", "`SEM.prior`"]
STUDIES: dict[str, tuple[Callable[[int], pd.DataFrame], int]] = {
    "network ranks": (ranks, 150),
    "network convergence": (convergence, 6),
    "network latent levels": (latent_levels, 2000),
    "network counts": (counts, 100),
    "network limits": (limits, 100),
    "network informations": (informations, 80),
    "network errors": (errors, 500),
}

if __name__ == "__main__":
    quick = arguments().quick
    warnings.simplefilter("ignore", gd.GaussdepWarning)
    for title, (study, size) in STUDIES.items():
        publish(title, study(max(size // 40, 2) if quick else size), quick=quick)
