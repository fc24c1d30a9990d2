"""Whether chosen experiments pay, predicted errors hold, and budgets are split well."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from tests.network.reference import TOY
from tests.network.simulators import random_pathway, random_sem

START, REPLICATES = 20, 10
#: Name: the most targets in one experiment, and the levels to which they may be set.
POOLS = {
    "single knock-outs": (1, [0.0]),
    "single and double knock-outs": (2, [0.0]),
    "single and double knock-outs and knock-downs": (2, [0.0, 1.5]),
}


def closed_loop(seed: int, pool: str, strategy: str, steps: int) -> list[float]:
    """Fit, choose, simulate and refit; return the weights' squared error after each experiment."""
    truth, rng = random_sem(10, 15, seed), np.random.default_rng([seed, 1])
    net, (targets, levels) = truth.net, POOLS[pool]
    candidates = gd.candidate_designs(
        net, REPLICATES, levels=levels, max_targets=targets, observation=False
    )
    done, errors = [({}, START)], []
    data, do = net.align(*truth.simulate(done, rng))
    for _ in range(steps + 1):
        idata = gd.network_posterior(net, data, do, draws=200, chains=1, random_seed=rng)
        sem = gd.SEM.from_posterior(net, idata)
        errors.append(np.mean((sem.weights.mean(axis=(0, 1)) - truth.weights) ** 2))
        if strategy == "chosen":
            options: dict[str, Any] = {"parameters": "weights", "draws": 50, "progressbar": False}
            name = gd.rank_designs(sem, candidates, done, "A", **options).index[0]
        else:
            name = rng.choice(list(candidates))
        done += candidates[name]
        new, set_cells = net.align(*truth.simulate(candidates[name], rng))
        data, do = np.vstack([data, new]), np.vstack([do, set_cells])
    return errors


def study_closed_loop(networks: int, steps: int, n_jobs: int | None, quick: bool) -> None:
    """Find how many chosen experiments match the error of a number of random ones."""
    rows, curves = [], {}
    for pool in POOLS:
        errors = {}
        for strategy in ("chosen", "random"):
            tasks = [(seed, pool, strategy, steps) for seed in range(networks)]
            errors[strategy] = np.array(
                run_tasks(closed_loop, tasks, n_jobs=n_jobs, progressbar=True)
            )
            long = pd.DataFrame(np.sqrt(errors[strategy])).melt(
                var_name="experiments", value_name="error"
            )
            curves[strategy] = long.assign(strategy=strategy)  # the figure shows the last pool
        resamples = np.random.default_rng(1).integers(networks, size=(1000, networks))
        for count in (steps // 4, steps // 2, steps):
            ratios = [_needed(errors, some, count) / count for some in (slice(None), *resamples)]
            low, high = np.quantile(ratios[1:], [0.05, 0.95])
            error = np.sqrt(errors["random"][:, count].mean())
            rows.append(
                [pool, count, error, ratios[0] * count, ratios[0], f"{low:.2f} to {high:.2f}"]
            )
    columns = [
        "Candidates",
        "Random experiments",
        "RMS error",
        "Chosen needed",
        "Ratio",
        "90% interval",
    ]
    publish("design-closed-loop", pd.DataFrame(rows, columns=columns), quick=quick)
    if not quick:
        ax = gd.plot_learning_curves(pd.concat(curves.values()), ylabel="RMS error of the weights")
        ax.set_title(pool.capitalize())
        ax.figure.savefig(ROOT / "docs/figures/design_learning.png", dpi=100)


def _needed(errors: dict[str, Any], networks: Any, count: int) -> float:
    """Interpolate the number of chosen experiments at which the mean error reaches random's."""
    chosen = np.minimum.accumulate(errors["chosen"][networks].mean(axis=0))
    goal = errors["random"][networks, count].mean()
    return float(np.interp(-np.log(goal), -np.log(chosen), np.arange(len(chosen))))


def plain(replicates: int) -> tuple[gd.SEM, Any, dict[str, Any]]:
    """Return a model, a design and the options of its fit: ten nodes, with four knock-outs."""
    truth = random_sem(10, 15, 0)
    return truth, [({}, 2 * replicates), *(({k: 0.0}, replicates) for k in truth.nodes[:4])], {}


def pathway(replicates: int) -> tuple[gd.SEM, Any, dict[str, Any]]:
    """Do the same with loops, doses, a hidden cause and noise, and every knock-out and dose."""
    truth = random_pathway(6, 0)
    design = [entry for [entry] in gd.candidate_designs(truth.net, replicates).values()]
    return truth, design, {"measurement_sigma": 0.3}


def chain(sigma: float, depth: float | None) -> tuple[gd.SEM, Any, dict[str, Any]]:
    """Do the same for a chain at two doses, with counts at this depth or else with a link."""
    links = [] if depth else [("a", "b")]
    net = gd.Network([("drug", "a"), ("a", "b"), ("b", "c")], inputs="drug", links=links)
    truth = gd.SEM(net, 0, [0.7, 0.6, -0.5], sigma, correlations=[0.5] * len(links))
    readings = gd.Readings(counts=True, depth=depth) if depth else None
    design = [(gd.Setup({"drug": dose}, readings=readings), 300) for dose in (0.0, 1.0)]
    return truth, design, {"readings": readings}


#: Each case, and its share of the repeats.
CASES = {
    "Plain": (plain(5), 2),
    "The same": (plain(100), 2),
    "Loops, doses, a hidden cause, noise": (pathway(20), 1),
    "A link": (chain(0.8, None), 1),
    "Counts near 1, sigma 0.3": (chain(0.3, 1.0), 1),
    "Counts near 1, sigma 0.8": (chain(0.8, 1.0), 1),
    "Counts near 20, sigma 0.8": (chain(0.8, 20.0), 1),
}


def error_ratios(name: str, repeats: int) -> list[Any]:
    """Compare the sd of simulated estimates of the weights with their predicted errors."""
    (truth, design, options), share = CASES[name]
    tables = (truth.simulate(design, 1000 + seed) for seed in range(share * repeats))
    # A clean table with a row that looks wild, or a fit that is slow to settle, counts too.
    with warnings.catch_warnings(action="ignore", category=gd.GaussdepWarning):
        weights = [gd.fit_network(truth.net, *table, **options).weights for table in tables]
    measured = [parent not in truth.net.hidden for parent, _ in truth.net.edges]
    errors = truth.standard_errors(design).to_numpy()[: len(measured)]
    ratios = (np.std(weights, axis=0, ddof=1) / errors)[measured]
    rows = sum(replicates for _, replicates in design)
    return [name, rows, len(weights), ratios.mean(), f"{ratios.min():.2f}-{ratios.max():.2f}"]


def study_errors(repeats: int, n_jobs: int | None, quick: bool) -> None:
    """See whether predicted standard errors are those of simulated experiments."""
    rows = run_tasks(error_ratios, [(name, repeats) for name in CASES], n_jobs=n_jobs)
    columns = ["Network", "Rows", "Experiments", "Mean", "Range"]
    publish("design errors", pd.DataFrame(rows, columns=columns), quick=quick)


def allocate(seed: int) -> list[float]:
    """Return the search's share of the optimum, its efficiency, and any fall with the budget.

    Every third problem is on the three-node network of Nuel, Rau and Jaffrézic.
    """
    rng, sem = np.random.default_rng(seed), TOY if seed % 9 < 3 else random_sem(5, 6, seed)
    conditions = [{}, *({node: 0.0} for node in sem.nodes)]
    costs, options = rng.choice([1, 1.5, 2, 3, 4], len(conditions)), ([({}, 5)], "DAE"[seed % 3])
    counts = itertools.product(*(range(int(16 // cost) + 1) for cost in costs))
    full = (own for own in counts if 0 <= 16 - costs @ own < costs.min())
    designs = [list(zip(conditions, own, strict=True)) for own in full]
    best = gd.score_designs(sem, designs, *options, progressbar=False).max().item()
    plans = [gd.optimize_design(sem, conditions, b, costs, *options) for b in (15, 15.5, 16)]
    fell = np.diff([plan.score for plan in plans]) < -1e-9 * best
    return [plans[-1].score / best, plans[-1].efficiency, fell.sum()]


def study_allocation(problems: int, n_jobs: int | None, quick: bool) -> None:
    """Check the search against scoring every allocation."""
    tasks, rows = [(seed,) for seed in range(99, 99 + problems)], []
    results = np.array(run_tasks(allocate, tasks, n_jobs=n_jobs, progressbar=True))
    for offset, name in enumerate("DAE"):
        share, efficiency, fell = results[offset::3].T
        found = f"{(share > 1 - 1e-9).sum()} of {len(share)}"
        falls = f"{fell.sum():.0f} of {2 * len(fell)}"
        rows.append([name, found, share.min(), efficiency.mean(), falls])
    columns = ["Criterion", "Optimum found", "Worst share", "Mean efficiency", "Falls with budget"]
    publish("design allocation", pd.DataFrame(rows, columns=columns), quick=quick)


def carry_out(seed: int) -> list[float]:
    """Plan from a pilot, run the plan, and return its cost, worst true error and squared errors."""
    truth, rng = random_sem(4, 4, seed), np.random.default_rng([seed, 2])
    net, conditions = truth.net, [{}, *({node: 0.0} for node in truth.nodes)]
    with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
        pilot = net.align(*truth.simulate([({}, 30)], rng))
        draws = gd.SEM.from_posterior(net, gd.network_posterior(net, *pilot, random_seed=rng))
        done = gd.design_of(*pilot, net=net)
        plan = gd.least_budget(draws, conditions, 0.05, [1, 3, 3, 3, 3], done, draws=30)
        new = net.align(*truth.simulate(plan.design, rng))
        fit = gd.fit_network(net, *map(np.vstack, zip(pilot, new, strict=True)))
    errors = truth.standard_errors(done + plan.design)[:4]
    return [plan.cost, errors.max(), np.mean(((fit.weights - truth.weights) / errors) ** 2)]


def study_plans(pilots: int, n_jobs: int | None, quick: bool) -> None:
    """See whether plans from `least_budget` give the errors that they promise."""
    tasks = [(seed,) for seed in range(pilots)]
    cost, worst, squares = np.array(run_tasks(carry_out, tasks, n_jobs=n_jobs, progressbar=True)).T
    row = {
        "Pilots": pilots,
        "Median cost": np.median(cost),
        "Reach 0.05": f"{np.mean(worst <= 0.05):.0%}",
        "Largest error": worst.max(),
        "Actual over predicted error": np.sqrt(squares.mean()),
    }
    publish("design plans", pd.DataFrame([row]), quick=quick)


if __name__ == "__main__":
    options = arguments()
    shared = (options.n_jobs, options.quick)
    study_closed_loop(*((2, 4) if options.quick else (20, 20)), *shared)
    study_errors(3 if options.quick else 100, *shared)
    study_plans(1 if options.quick else 40, *shared)
    study_allocation(3 if options.quick else 45, *shared)
