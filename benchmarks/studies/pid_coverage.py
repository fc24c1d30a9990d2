"""Coverage of posterior information, and the size of its tests, for each kind of column and row."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish, shared_data
from benchmarks.studies import _pid_mixes as mixes
from benchmarks.studies._pid_systems import Matrix, percent
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.decomposition.atoms import ATOMS

SIZES, REPEATS, NULL_REPEATS = (50, 300, 2000), 60, 100
QUIET = {"progressbar": False, "random_seed": 0}


def coverage(system: mixes.System, kind: str, rows: int, repeats: int, seed: int) -> pd.DataFrame:
    """Return the coverage and width of each atom's 90% interval, and the share of refusals."""
    rng, ends = np.random.default_rng(seed), []
    options = {"measure": mixes.MEASURES, "draws": 500, "random_seed": rng, **system.roles}
    for _ in range(repeats):
        try:
            with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
                found = gd.pid_posterior(**mixes.draw(system, kind, rows, rng), **options)
        except gd.DataError:
            continue
        ends.append(np.quantile(found.posterior["pid"][0], [0.05, 0.95], axis=0))
    low, high = np.swapaxes(ends, 0, 1)
    covered = (low <= system.truth + 1e-9) & (system.truth - 1e-9 <= high)
    table = pd.DataFrame(product(mixes.MEASURES, ATOMS), columns=["measure", "atom"])
    table["truth"], table["coverage"] = system.truth.ravel(), covered.mean(axis=0).ravel()
    return table.assign(width=(high - low).mean(axis=0).ravel(), refused=1 - len(ends) / repeats)


def coverage_tables(quick: bool, n_jobs: int | None) -> dict[str, pd.DataFrame]:
    """Return every cell of the study, and its summaries."""
    keys, tasks = [], []
    for family, systems in mixes.held_out().items():
        kinds = [k for k in mixes.ROWS if k != "skewed" or family not in ("categories", "counts")]
        for name, kind, rows in product(systems, kinds, SIZES[1:2] if quick else SIZES):
            keys.append((family, name, kind, rows))
            tasks.append((systems[name], kind, rows, 1 if quick else REPEATS, len(keys)))
    parts = run_tasks(coverage, tasks, n_jobs=n_jobs, progressbar=True)
    names = ["columns", "system", "kind", "rows"]
    cells = pd.concat(parts, keys=keys, names=names).reset_index(names)

    def summary(own: pd.DataFrame) -> str:
        atoms = own.groupby(["system", "measure", "atom"])["coverage"].mean()
        return f"{percent(own['coverage'].mean())} / {percent(atoms.min())}"

    families = cells.groupby(["columns", "kind"], sort=False).apply(summary).unstack(sort=False)
    sizes = [
        {
            "rows": rows,
            "mean": percent(own["coverage"].mean()),
            "atoms above zero": percent(own.query("truth > 0")["coverage"].mean()),
            "lowest cell": percent(own["coverage"].min()),
            "cells under 75%": f"{(own['coverage'] < 0.75).sum()} of {len(own)}",
            "refused": f"{own['refused'].mean():.1%}",
        }
        for rows, own in cells.groupby("rows")
    ]
    tables = {"pid_coverage": families.fillna("").reset_index(), "pid_cells": cells}
    return tables | {"pid_coverage_rows": pd.DataFrame(sizes)}


def _unrelated(family: str, u: Matrix) -> pd.DataFrame:
    """Make four correlated sources, and a target that is independent of them."""
    u = np.column_stack([(u[:, :4] + u[:, 4:5] / 2) / np.sqrt(1.25), u[:, 5]])
    data = pd.DataFrame(u, columns=list("abcdy"))
    if family == "sparse counts":
        return pd.DataFrame(
            stats.poisson.ppf(stats.norm.cdf(u), 0.3), columns=data.columns, dtype=int
        )
    cut = {"measurements": "", "a class target": "y", "categories": "abcdy"}[family]
    return data.assign(**{k: pd.cut(data[k], [-np.inf, -0.4, 0.4, np.inf]) for k in cut})


def rejections(family: str, kind: str, repeats: int, seed: int) -> dict[str, Any]:
    """Return how often tests at 5% reject a true null, over tables of 50 and of 300 rows."""
    rng, found = np.random.default_rng(seed), []
    system = mixes.System(lambda u: _unrelated(family, u), 6, mixes.ROLES, np.zeros(0))
    for rows in np.repeat(SIZES[:2], repeats):
        table, options = mixes.draw(system, kind, rows, rng), QUIET | {"random_seed": rng}
        try:
            test = gd.pid_test(**table, **mixes.ROLES, draws=19, **options)
            scan = gd.pid_scan(**table, target="y", draws=2, **options)
            lattice = np.nan
            if family == "measurements":
                lattice = gd.lattice_test(**table, **mixes.ROLES).loc["M2", "p_value"] <= 0.05
        except gd.GaussdepError:
            continue
        p, q = scan["joint_p"] <= 0.05, scan["joint_q"] <= 0.05
        found.append([test.p_value.sel(atom="joint").item() <= 0.05, p.mean(), q.any(), lattice])
    names = ("pid_test", "pid_scan, a pair", "pid_scan, any discovery", "lattice_test")
    rates = zip(names, np.mean(found, axis=0), strict=True)
    return {"columns": family, "kind": kind, **{k: round(rate, 3) for k, rate in rates}}


def peak(angle: Matrix) -> Matrix:
    """Return a tuning curve whose height is 1."""
    return np.exp(2 * np.cos(angle) - 2)


def curves(repeats: int) -> pd.DataFrame:
    """Return the share of the information that is found in curved dependence."""
    normal, angle = stats.norm(), stats.uniform(-np.pi, 2 * np.pi)
    shapes = {
        "a parabola": (normal, lambda x: stats.norm(x**2, 0.5)),
        "a sine": (normal, lambda x: stats.norm(np.sin(2 * x), 0.4)),
        "a spread that changes": (normal, lambda x: stats.norm(0, np.exp(0.7 * x.clip(-2, 2)))),
        "spikes tuned to an angle": (angle, lambda x: stats.poisson(15 + 25 * peak(x))),
        "sparse spikes, two peaks": (angle, lambda x: stats.poisson(3 * peak(2 * x))),
        "a V (new)": (normal, lambda x: stats.norm(abs(x), 0.3)),
        "a bump (new)": (normal, lambda x: stats.norm(np.exp(-2 * (x - 0.5) ** 2), 0.2)),
        "a cubic (new)": (normal, lambda x: stats.norm(x.clip(-2, 2) ** 3 - 2 * x, 0.6)),
        "spikes, one side (new)": (angle, lambda x: stats.poisson(2 + 10 * peak(x - 1))),
    }
    rng, table = np.random.default_rng(0), []
    for name, (cause, effect) in shapes.items():
        nodes, counts = cause.ppf((np.arange(2000) + 0.5) / 2000), cause is angle
        levels = np.arange(120) if counts else np.arange(-20, 20, 0.02)
        shares = (effect(nodes).pmf if counts else effect(nodes).pdf)(levels[:, None])
        truth = (stats.entropy(shares.sum(axis=1)) - stats.entropy(shares).mean()) / np.log(2)
        row = {"dependence": name, "bits": truth}
        for rows in (100, *SIZES[1:]):
            samples = (
                {"x": effect(x).rvs(random_state=rng), "y": x}
                for x in cause.rvs((repeats, rows), rng)
            )
            each = [
                gd.information_posterior(k, "x", "y", draws=500, random_seed=0) for k in samples
            ]
            found = np.mean([one.posterior["information"].median() for one in each])
            row[f"{rows} rows"] = percent(found / truth)
        table.append(row)
    return pd.DataFrame(table)


def curve_beside_line(repeats: int) -> pd.DataFrame:
    """Return mean atoms where one source is bent in the target and the other is straight."""
    axis, rng = np.linspace(-5, 5, 101), np.random.default_rng(0)
    a, b, y = np.meshgrid(axis, axis, axis, indexing="ij")
    table = np.exp(-(((a - abs(y)) / 0.4) ** 2 + ((b - y) / 0.5) ** 2 + y**2) / 2)
    found = {"truth": gd.pid(gd.JointTable(table / table.sum()), sources=(0, 1), target=2).values}
    for rows in (65, *SIZES[1:]):
        tables = (
            {"a": abs(y) + 0.4 * u, "b": y + 0.5 * v, "y": y}
            for u, v, y in rng.normal(size=(repeats, 3, rows))
        )
        each = [gd.pid_posterior(k, **mixes.ROLES, draws=500, random_seed=0) for k in tables]
        medians = [one.posterior["pid"].median(["chain", "draw"]) for one in each]
        found[f"{rows} rows"] = np.mean(medians, axis=0)
    return pd.DataFrame(found, list(ATOMS)).T.round(2).reset_index(names="bits")


def reaches(spikes: pd.DataFrame) -> pd.DataFrame:
    """Return what the neurons of motor cortex say about the direction of a reach."""
    neurons = [name for name in spikes.filter(regex=r"^n\d") if spikes[name].nunique() > 1]
    directions = [own for _, own in spikes.groupby("direction")]
    tuned = np.array(
        [stats.kruskal(*(own[k] for own in directions)).pvalue < 1e-3 for k in neurons]
    )
    shuffled = np.random.default_rng(0).permutation(spikes["direction"])
    table = []
    for name, direction, options in [
        ("a number", spikes["direction"], {}),
        ("a category", spikes["direction"].astype("category"), {}),
        ("a number, with curves=False", spikes["direction"], {"curves": False}),
        ("shuffled", shuffled, {}),
    ]:
        data = spikes.assign(direction=direction)
        each = (
            gd.information_posterior(data, k, "direction", random_seed=0, **options)
            for k in neurons
        )
        low, middle = np.transpose(
            [np.quantile(k.posterior["information"], [0.05, 0.5]) for k in each]
        )
        row = {"direction": name, f"found among the {tuned.sum()} tuned": (low[tuned] > 0).sum()}
        row[f"among the other {(~tuned).sum()}"] = (low[~tuned] > 0).sum()
        table.append(
            row | {"median bits, tuned": np.median(middle[tuned]), "most bits": middle.max()}
        )
    return pd.DataFrame(table)


def main() -> None:
    """Run the studies and publish their tables."""
    options = arguments()
    quick = options.quick
    warnings.simplefilter("ignore", gd.DataWarning)
    for name, table in coverage_tables(quick, options.n_jobs).items():
        publish(name, table, quick=quick)
    cases = list(
        product(("measurements", "a class target", "categories", "sparse counts"), mixes.ROWS)
    )
    cases = [case for case in cases if case[1] != "skewed" or case[0] == "measurements"]
    tasks = [(*case, 1 if quick else NULL_REPEATS, seed) for seed, case in enumerate(cases)]
    sizes = pd.DataFrame(run_tasks(rejections, tasks, n_jobs=options.n_jobs, progressbar=True))
    publish("pid_rejections", sizes.fillna(""), quick=quick)
    publish("pid_curves", curves(1 if quick else 20), quick=quick)
    publish("pid_curve_beside_line", curve_beside_line(1 if quick else 20), quick=quick)
    if path := shared_data("reach_spikes/counts.csv"):
        spikes = pd.read_csv(path)
        publish("pid_reaches", reaches(spikes.iloc[:, :12] if quick else spikes), quick=quick)


if __name__ == "__main__":
    main()
