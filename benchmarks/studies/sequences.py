"""Bias, coverage and error rates of the sequence functions, with their defaults."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from tests.sequences import simulators as sim

QUIET = {"ci_prob": 0.9, "progressbar": False}
#: Transition table, tuple length and events.
CHAINS = {
    "5 independent states, pairs": (sim.sticky(5, 1 / 5), 2, 2000),
    "6 independent states, triples": (sim.sticky(6, 1 / 6), 3, 300),
    "6 states, stay 0.5, triples": (sim.sticky(6, 0.5), 3, 300),
    "5 states, stay 0.3, triples": (sim.sticky(5, 0.3), 3, 2000),
    "2 states, stay 0.9, pairs": (sim.sticky(2, 0.9), 2, 2000),
}
#: Animals, events, the rise in log odds over the recording, and the height of a burst.
RECORDINGS = {
    "Animals differ": (30, 150, 0, 0),
    "They drift too": (30, 150, 2.5, 0),
    "They drift, short tracks": (150, 25, 2.5, 0),
    "One animal drifts": (1, 4000, 2.5, 0),
    "They differ, and share a burst": (40, 80, 0, 3),
}
#: Trials, how their events are timed, and what changes. No shuffle of these is exact.
CHANGES = {
    "A burst, 60 trials of unequal length": (60, "unequal", "burst"),
    "A burst, 30 trials with irregular times": (30, "irregular", "burst"),
    "A burst, 6 trials": (6, "regular", "burst"),
    "15 animals, each with its own wave": (15, "regular", "wave"),
    "15 animals, each with its own jump": (15, "regular", "jump"),
}


def one_chain(table: sim.Array, length: int, events: int, rng: np.random.Generator) -> dict:
    """Return the error of the estimate before and after correction, and the intervals' hits."""
    truth = sim.true_information(table, length) / np.log(2)
    values = sim.run_chains(table[None], events, rng)[0]
    found = gd.sequence_information(values, length, draws=50, random_seed=rng, **QUIET)
    error = found.total_correlation - truth
    return {
        "True bits": truth,
        "Plug-in bias": found.plugin - truth,
        "First-order bias": found.corrections["first_order"] - truth,
        "Default's bias": error,
        "Coverage": found.ci_lower - 1e-9 <= truth <= found.ci_upper,
        "Coverage, equation 29": abs(error) <= 1.645 * found.standard_errors["equation_29"],
    }


def unlike_animals(animals: int, events: int, rng: np.random.Generator) -> dict:
    """Return whether intervals hold the values of the population that the animals are from."""
    leans = stats.norm(0, 0.7).ppf(np.linspace(0, 1, 501)[1:-1])
    row, options = {}, {"groups": np.arange(animals * events) // events, "random_seed": rng}
    for function, carry_over in ((gd.sequence_information, 0.4), (gd.sequence_variability, 0)):
        truth = sim.true_information(sim.leaning(leans, carry_over)) / np.log(2)
        values = sim.run_chains(sim.leaning(rng.choice(leans, animals), carry_over), events, rng)
        found = function(values.ravel(), draws=50, **options, **QUIET)
        row[f"`{function.__name__}`"] = found.ci_lower <= truth <= found.ci_upper
    return row


def memory(animals: int, events: int, rise: float, burst: float, rng: np.random.Generator) -> dict:
    """Return what is found without memory, and how much of a real memory is found."""
    time = np.linspace(-0.5, 0.5, events)
    odds = rng.normal(0, 0.6, (animals, 1)) + rise * time + burst * (np.exp(-400 * time**2) - 0.4)
    options = {"groups": np.arange(odds.size) // events, "draws": 39, "random_seed": rng, **QUIET}
    none, some = (sim.turns(odds, carry_over, rng).ravel() for carry_over in (0, 0.35))
    part = gd.sequence_partition(none, **options).loc["memory"]
    # The true memory is what the turns have over independent ones with the same probabilities.
    after = sim.leaning(odds, 0.35)
    chances = [np.stack([1 - (p := 1 / (1 + np.exp(-odds[:, 0]))), p], axis=-1)]
    for event in range(1, events):
        chances.append(np.einsum("as,ast->at", chances[-1], after[:, event]))
    marginal = np.stack(chances, axis=1)
    pairs = [marginal[:, :-1, :, None] * then for then in (after[:, 1:], marginal[:, 1:, None])]
    bits = [information(each.mean(axis=(0, 1))) for each in pairs]
    return {
        "Test rejects": gd.sequence_information(none, **options).p_value <= 0.05,
        "Memory covers 0": part["ci_lower"] <= 0 <= part["ci_upper"],
        "Markov check rejects": gd.sequence_markov_check(some, 3, **options).p_value[3] <= 0.05,
        "Share of real memory found": gd.sequence_information(some, **options).excess
        / (bits[0] - bits[1]),
    }


def change(trials: int, timing: str, kind: str, rng: np.random.Generator) -> dict:
    """Return what the test finds in turns that have no memory, and their information."""
    times, own = np.tile(np.arange(150.0), (trials, 1)), rng.uniform(30, 120, (trials, 1))
    if timing == "irregular":
        times = np.sort(rng.uniform(0, 150, times.shape))
    kept = times < (30 + rng.exponential(25, own.shape) if timing == "unequal" else np.inf)
    odds = {
        "burst": 3 * np.exp(-(((times - 17) / 5) ** 2)) - 1.2,
        "wave": 1.25 * np.sin(2 * np.pi * (times - own) / 200),
        "jump": 2.5 * (times > own) - 1.25,
    }
    turns = sim.turns(odds[kind] + rng.normal(0, 0.6, own.shape), 0, rng)
    events = gd.Sequences(turns[kept], np.nonzero(kept)[0], times=times[kept])
    found = gd.sequence_information(events, draws=39, random_seed=rng, **QUIET)
    return {"Test rejects": found.p_value <= 0.05, "Bits": found.plugin, "Excess": found.excess}


def information(joint: sim.Array) -> float:
    """Return the mutual information of a table, in bits."""
    return stats.entropy(joint.ravel(), np.outer(joint.sum(1), joint.sum(0)).ravel(), base=2)


def study(trial: Callable[..., dict], cases: dict[str, Any], repeats: int, n_jobs: Any) -> Any:
    """Return the mean of each finding in each case, with shares as percentages."""
    rows = []
    for seed, (name, setting) in enumerate(cases.items(), 100):
        tasks = [(*setting, np.random.default_rng(each)) for each in spawn_seeds(seed, repeats)]
        found = pd.DataFrame(run_tasks(trial, tasks, n_jobs=n_jobs))
        means = {
            key: f"{values.mean():.0%}" if values.dtype == bool else round(values.mean(), 3) + 0
            for key, values in found.items()
        }
        rows.append({"Case": name} | means)
    return pd.DataFrame(rows)


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its tables."""
    sizes = {f"{g} animals × {n} events": (g, n) for g, n in ((300, 10), (18, 200), (5, 500))}
    for name, trial, cases in (
        ("sequence-memory", memory, RECORDINGS),
        ("sequence-changes", change, CHANGES),
        ("sequence-bias", one_chain, CHAINS),
        ("sequence-animals", unlike_animals, sizes),
    ):
        publish(name, study(trial, cases, 2 if quick else 200, n_jobs), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
