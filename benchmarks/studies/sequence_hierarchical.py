"""Whether the model of models/sequence_hierarchical.py finds the memory that is there."""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import special, stats
from scipy.linalg import helmert

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from tests.sequences import simulators as sim

ANIMALS, PERIODS, EVENTS, STATES = 20, 6, 25, 6


def compile_model() -> Any:
    """Return the model, compiled once, with turns and a choice of prior that can be replaced."""
    contrasts, free = helmert(STATES), STATES - 1
    animal, period = np.divmod(np.arange(ANIMALS * PERIODS), PERIODS)
    time = 2 * period[:, None] / period.max() - 1
    with pm.Model() as model:
        course = pm.Normal("course", 0, 1.5, shape=(PERIODS, free))
        spread = pm.HalfNormal("spread", 1, shape=2)
        own = pm.Normal("own", shape=(2, ANIMALS, free))[:, animal]
        scale = pm.HalfNormal("strength") ** pm.Data("learned", 1.0)
        memory = contrasts.T @ (scale * pm.Normal("pattern", shape=(free, free))) @ contrasts
        bias = (course[period] + spread[0] * own[0] + spread[1] * own[1] * time) @ contrasts
        transition = pm.math.softmax(bias[:, None, :] + memory, axis=-1)
        codes = pm.Data("codes", np.zeros(len(animal) * EVENTS, dtype=int))
        gd.MarkovSequence(
            "turns", transition, observed=codes, groups=np.arange(len(animal)).repeat(EVENTS)
        )
        gd.SequenceInformation("information", transition, split=True)
    return nutpie.compile_pymc_model(model, var_names=["information"])


def simulate(repeat: float, rng: np.random.Generator) -> tuple[sim.Array, float]:
    """Return turns whose last state gains ``repeat`` in log odds, and their memory in bits."""
    time = np.linspace(-1, 1, PERIODS * EVENTS)[:, None]
    trend = rng.normal(0, 0.7, STATES) + rng.normal(0, 0.2, (ANIMALS, 1, STATES))
    odds = rng.normal(0, 0.4, (ANIMALS, 1, STATES)) + trend * time
    tables = special.softmax(odds[:, :, None] + repeat * np.eye(STATES), axis=-1)
    share = np.linalg.matrix_power(tables, 64)[:, :, 0]
    bits = share * stats.entropy(tables, share[:, :, None], base=2, axis=-1)
    noisy = odds + rng.gumbel(size=odds.shape)
    turns = noisy.argmax(axis=-1)
    for event in range(1, len(time)):
        turns[:, event] = (noisy[:, event] + repeat * np.eye(STATES)[turns[:, event - 1]]).argmax(1)
    return turns.ravel(), bits.sum(axis=-1).mean()


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its table."""
    compiled, rows = compile_model(), []
    for prior, repeat in (("Learned", 0.0), ("Learned", 0.5), ("Fixed at 1", 0.0)):
        rng, found = np.random.default_rng(1), []
        for _ in range(1 if quick else 20):
            codes, truth = simulate(repeat, rng)
            trace = nutpie.sample(
                compiled.with_data(codes=codes, learned=float(prior == "Learned")),
                draws=250,
                tune=150,
                chains=1,
                seed=int(rng.integers(2**31)),
                progress_bar=False,
            )
            memory = trace.posterior["information"].sel(information_part="memory")
            found.append([truth, *np.quantile(memory, [0.05, 0.5, 0.95])])
        truth, lower, _, upper = np.transpose(found)
        covered = f"{np.mean((lower <= truth) & (truth <= upper)):.0%}" if repeat else ""
        rows.append([prior, *np.mean(found, axis=0).round(4) + 0, covered])
    columns = ["Scale of the memory", "True bits", "Lower end", "Median", "Upper end", "Coverage"]
    publish("sequence-hierarchical", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
