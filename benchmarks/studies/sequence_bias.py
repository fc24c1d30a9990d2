"""Bias, p-values and coverage of ``sequence_information`` on simulated sequences."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._sequence_repeats import percent, repeat, with_error
from tests.sequences import simulators as sim

TUPLES = 2000
CORRECTIONS = {
    "none": "Plug-in",
    "first_order": "First order",
    "null": "Shuffle",
    "extrapolation": "Extrapolation",
}
QUIET = {"units": "nats", "ci_prob": 0.9, "progressbar": False}

#: Probabilities of the states, tuple length, events in a track, and options.
INDEPENDENT: dict[str, tuple[Any, ...]] = {
    "2 states, pairs": ([0.5] * 2, 2, None, {}),
    "2 states, pairs, no overlap": ([0.5] * 2, 2, None, {"overlap": False}),
    "5 states, pairs": ([0.2] * 5, 2, None, {}),
    "5 states, pairs, no overlap": ([0.2] * 5, 2, None, {"overlap": False}),
    "5 states, triples": ([0.2] * 5, 3, None, {}),
    "5 states, triples, no overlap": ([0.2] * 5, 3, None, {"overlap": False}),
    "3 unequal states, pairs, separate margins": (
        [0.6, 0.3, 0.1],
        2,
        None,
        {"margins": "separate"},
    ),
    "3 states, triples, tracks of 10": ([1 / 3] * 3, 3, 10, {}),
}

#: Transition table and tuple length.
CHAINS = {
    "2 states, stay 0.9, pairs": (sim.sticky(2, 0.9), 2),
    "2 states, stay 0.6, pairs": (sim.sticky(2, 0.6), 2),
    "2 states, stay 0.53, pairs": (sim.sticky(2, 0.53), 2),
    "2 states, stay 0.97 and 0.8, pairs": (np.array([[0.97, 0.03], [0.2, 0.8]]), 2),
    "5 states, stay 0.4, pairs": (sim.sticky(5, 0.4), 2),
    "5 states, stay 0.3, triples": (sim.sticky(5, 0.3), 3),
}


def independent(
    chances: list[float],
    length: int,
    track: int | None,
    options: dict[str, Any],
    count: int,
    rng: np.random.Generator,
) -> list[dict[str, float]]:
    """Return each correction's estimate of 0, and both p-values."""
    if track:
        events = TUPLES // (track - length + 1) * track
        options = options | {"tracks": np.arange(events) // track}
    else:
        events = TUPLES + length - 1 if options.get("overlap", True) else TUPLES * length
    rows = []
    for values in rng.choice(len(chances), (count, events), p=chances):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            shuffled, resampled = (
                gd.sequence_information(
                    values, length, random_seed=rng, null=null, draws=199, **options, **QUIET
                )
                for null in ("shuffle", "bootstrap")
            )
        rows.append(
            (2 * TUPLES * shuffled.corrections).to_dict()
            | {"bootstrap": 2 * TUPLES * resampled.corrections["null"], "warned": bool(caught)}
            | {"p_shuffle": shuffled.p_value, "p_bootstrap": resampled.p_value}
        )
    return rows


def markov(
    table: sim.Array, length: int, count: int, rng: np.random.Generator
) -> list[dict[str, float]]:
    """Return each correction's error, and whether each kind of interval holds the truth."""
    truth, ratios = sim.true_information(table, length), sim.log_ratios(table, length)[1]
    rows = []
    for values in sim.run_chains(np.tile(table, (count, 1, 1)), TUPLES + length - 1, rng):
        found = gd.sequence_information(values, length, random_seed=rng, draws=99, **QUIET)
        # The mean true log ratio has the truth as its expectation and most of the noise.
        control = ratios[tuple(np.lib.stride_tricks.sliding_window_view(values, length).T)].mean()
        reach = stats.norm.ppf(0.95) * found.standard_errors["equation_29"]
        rows.append(
            (2 * TUPLES * (found.corrections - control)).to_dict()
            | {"covered": found.ci_lower <= truth <= found.ci_upper}
            | {"paper": abs(found.total_correlation - truth) <= reach}
        )
    return rows


def uniformity(p_values: pd.Series) -> dict[str, float]:
    """Return the share at or under 0.05, and a chi-squared test of ten equal bins."""
    counts = np.histogram(p_values - 1e-9, 10, (0, 1))[0]
    return {"rejects": (p_values <= 0.05).mean(), "uniform": stats.chisquare(counts).pvalue}


def worst_biases(biases: pd.DataFrame) -> pd.DataFrame:
    """Return for each correction the setting with the largest bias."""
    worst = biases.loc[biases.groupby("Correction", sort=False)["size"].idxmax()]
    return worst[["Correction", "Bias", "Setting"]].rename(columns={"Bias": "Largest bias"})


def error_rates(tests: pd.DataFrame) -> pd.DataFrame:
    """Return for each null the extremes over the settings."""
    return pd.DataFrame(
        {
            "Null": null,
            "Rejects": f"{own['rejects'].min():.1%} to {own['rejects'].max():.1%}",
            "Least p of uniformity": f"{own['uniform'].min():.2f}",
            "Most false warnings": f"{own['warned'].max():.1%}",
        }
        for null, own in tests.groupby("Null", sort=False)
    )


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its tables."""
    repeats = 10 if quick else 1000
    bias, tests, chains = [], [], []
    for seed, (name, setting) in enumerate(INDEPENDENT.items()):
        found = repeat(independent, setting, repeats, seed, n_jobs)
        for key, title in (CORRECTIONS | {"bootstrap": "Bootstrap"}).items():
            shown, size = with_error(found[key], 2), abs(found[key].mean())
            bias.append({"Setting": name, "Correction": title, "Bias": shown, "size": size})
        for null in ("shuffle", "bootstrap"):
            row = {"Null": null.title(), "warned": found["warned"].mean()}
            tests.append(row | uniformity(found[f"p_{null}"]))
    for seed, (name, setting) in enumerate(CHAINS.items(), 100):
        found = repeat(markov, setting, repeats, seed, n_jobs)
        chains.append(
            {"Chain": name, "True bits": sim.true_information(*setting) / np.log(2)}
            | {v: with_error(found[k], 1) for k, v in CORRECTIONS.items()}
            | {"Coverage": percent(found["covered"])}
            | {"Coverage, equation 29": percent(found["paper"])}
        )
    publish("sequence-independent-bias", worst_biases(pd.DataFrame(bias)), quick=quick)
    publish("sequence-p-values", error_rates(pd.DataFrame(tests)), quick=quick)
    publish("sequence-markov-bias", pd.DataFrame(chains), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
