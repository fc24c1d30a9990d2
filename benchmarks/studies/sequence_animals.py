"""Animals that differ or drift: the size of the tests, and the coverage of the intervals."""

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._sequence_repeats import percent, repeat, with_error
from tests.sequences import simulators as sim

QUIET = {"ci_prob": 0.9, "draws": 199, "progressbar": False}
#: Numbers of animals, and of events from each.
SIZES = [(300, 10), (60, 50), (18, 200), (5, 500)]
#: Each animal's probability is Beta(3, 2), which has this mean and variance.
MEAN, VARIANCE = 0.6, 0.04

type Rows = list[dict[str, float]]


def no_memory(animals: int, events: int, count: int, rng: np.random.Generator) -> Rows:
    """Return the pooled information and its prediction, for animals that only differ."""
    truth, rows = sim.equation_23(MEAN, VARIANCE) / np.log(2), []
    for _ in range(count):
        chance = rng.beta(3, 2, animals)
        values = rng.random((animals, events)) < chance[:, None]
        turns = gd.Sequences(values.ravel(), np.repeat(np.arange(animals), events))
        pooled = gd.sequence_information(turns, random_seed=rng, **QUIET)
        alone = gd.sequence_variability(turns, random_seed=rng, **QUIET)
        rows.append(
            {
                "exact": sim.equation_23(chance.mean(), chance.var()) / np.log(2),
                "pooled": pooled.total_correlation,
                "predicted": alone.information,
                "paper": alone.plugin,
                "rejected": pooled.p_value <= 0.05,
                "covered": alone.ci_lower <= truth <= alone.ci_upper,
            }
        )
    return rows


def with_memory(animals: int, events: int, count: int, rng: np.random.Generator) -> Rows:
    """Return whether intervals hold the information of the population that the animals are from."""
    leans = stats.norm(0, 0.7).ppf(np.linspace(0, 1, 2001)[1:-1])
    truth, rows = sim.true_information(sim.leaning(leans, 0.4)) / np.log(2), []
    for _ in range(count):
        values = sim.run_chains(sim.leaning(rng.choice(leans, animals), 0.4), events, rng)
        groups = np.repeat(np.arange(animals), events)
        found = gd.sequence_information(values.ravel(), 2, groups=groups, random_seed=rng, **QUIET)
        reach = stats.norm.ppf(0.95) * found.standard_errors["equation_29"]
        rows.append(
            {
                "truth": truth,
                "covered": found.ci_lower <= truth <= found.ci_upper,
                "paper": abs(found.total_correlation - truth) <= reach,
                "rejected": found.p_value <= 0.05,
            }
        )
    return rows


def drifting(count: int, rng: np.random.Generator) -> Rows:
    """Return which tests find memory in 30 animals whose bias drifts over 200 events."""
    rows = []
    for _ in range(count):
        lean = rng.normal(0, 0.5, (30, 1)) + np.linspace(-1, 1, 200)
        turns = gd.Sequences((rng.logistic(size=lean.shape) < lean).ravel(), np.arange(6000) // 200)
        nulls = {"All events": {"within": "all"}, "Within animals": {}}
        nulls["Within windows"] = {"window": 20}
        rows.append(
            {
                name: gd.sequence_information(turns, random_seed=rng, **options, **QUIET).p_value
                for name, options in nulls.items()
            }
        )
    return rows


def renewal(count: int, rng: np.random.Generator) -> Rows:
    """Return which tests find memory in the independent intervals of 100 unlike animals."""
    rows = []
    for _ in range(count):
        intervals = rng.exponential(size=(100, 60)) * rng.lognormal(0, 0.4, (100, 1))
        starts = (intervals.cumsum(axis=1) - intervals).ravel()
        events = gd.Sequences(intervals.ravel(), np.arange(6000) // 60, 4, times=starts)
        nulls = {"All events": {"within": "all"}, "Within animals": {}}
        nulls["Within windows"] = {"window": 5.0}
        rows.append(
            {
                name: gd.sequence_information(events, random_seed=rng, **options, **QUIET).p_value
                for name, options in nulls.items()
            }
        )
    return rows


def all_three(count: int, rng: np.random.Generator) -> Rows:
    """Return the partition of 50 animals that differ, drift and remember."""
    lean = rng.normal(0, 0.6, (count, 50, 1)) + np.linspace(-1, 1, 100)
    values = rng.logistic(size=lean.shape) < lean
    for event in range(1, 100):
        odds = lean[..., event] + 0.3 * (2 * values[..., event - 1] - 1)
        values[..., event] = rng.logistic(size=odds.shape) < odds
    groups = np.arange(5000) // 100
    return [
        gd.sequence_partition(each.ravel(), 2, groups=groups, random_seed=rng, window=20, **QUIET)
        .stack()
        .to_dict()
        for each in values
    ]


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its tables."""
    repeats = 4 if quick else 1000
    differing, remembering, drift = [], [], []
    for seed, size in enumerate(SIZES):
        found = repeat(no_memory, size, repeats, seed, n_jobs)
        differing.append(
            {
                "Animals × events": "{} × {}".format(*size),
                "Equation 23": f"{found['exact'].mean():.4f}",
                "Pooled less it": with_error(found["pooled"] - found["exact"], 4),
                "`sequence_variability` less it": with_error(
                    found["predicted"] - found["exact"], 4
                ),
                "Section 3.2 less it": with_error(found["paper"] - found["exact"], 4),
                "Test rejects": percent(found["rejected"]),
                "Coverage": percent(found["covered"]),
            }
        )
    for seed, size in enumerate(SIZES, 10):
        found = repeat(with_memory, size, repeats, seed, n_jobs)
        remembering.append(
            {
                "Animals × events": "{} × {}".format(*size),
                "True bits": found["truth"].mean(),
                "Coverage": percent(found["covered"]),
                "Coverage, equation 29": percent(found["paper"]),
                "Test rejects": percent(found["rejected"]),
            }
        )
    trials = {"Biases that differ and drift": drifting, "Intervals at rates that differ": renewal}
    for seed, (name, trial) in enumerate(trials.items(), 20):
        found = repeat(trial, (), repeats // 2, seed, n_jobs)
        drift.append({"No memory": name} | (found <= 0.05).apply(percent).to_dict())
    found = repeat(all_three, (), repeats // 2, 30, n_jobs)
    parts = []
    for part in ("animals", "drift", "memory", "total"):
        mean = found[part, "estimate"].mean()
        covered = (found[part, "ci_lower"] <= mean) & (mean <= found[part, "ci_upper"])
        parts.append({"Part": part, "Mean, bits": mean, "Coverage": percent(covered)})
    publish("sequence-no-memory", pd.DataFrame(differing), quick=quick)
    publish("sequence-animal-coverage", pd.DataFrame(remembering), quick=quick)
    publish("sequence-drift", pd.DataFrame(drift), quick=quick)
    publish("sequence-partition", pd.DataFrame(parts), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
