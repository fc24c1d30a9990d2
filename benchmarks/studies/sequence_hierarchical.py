"""Whether the model of models/sequence_hierarchical.py finds the memory that is there."""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from tests.sequences import simulators as sim

ANIMALS, PERIODS, EVENTS = 20, 8, 15


def compile_model() -> Any:
    """Return the model for two states, compiled once, with turns that can be replaced."""
    with pm.Model() as model:
        course = pm.Normal("course", 0, 1.5, shape=PERIODS)
        own = pm.HalfNormal("spread", 1, shape=2) * pm.Normal("own", shape=(ANIMALS, 2))
        lean = course + own[:, :1] + own[:, 1:] * np.linspace(-1, 1, PERIODS)
        second = pm.math.sigmoid(lean.reshape((-1, 1)) + pm.Normal("carry_over") * np.r_[-1, 1])
        gd.MarkovSequence(
            "turns",
            pm.math.stack([1 - second, second], axis=-1),
            observed=pm.Data("codes", np.zeros(ANIMALS * PERIODS * EVENTS, dtype=int)),
            groups=np.repeat(np.arange(ANIMALS * PERIODS), EVENTS),
        )
    return nutpie.compile_pymc_model(model, var_names=["carry_over"])


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its table."""
    compiled, rng, rows = compile_model(), np.random.default_rng(0), []
    for truth in (0.0, 0.3):
        found = []
        for _ in range(2 if quick else 40):
            level, rise = rng.normal([0, 1], [0.7, 0.4], (ANIMALS, 2)).T[..., None]
            turns = sim.turns(level + rise * np.linspace(-1, 1, PERIODS * EVENTS), truth, rng)
            trace = nutpie.sample(
                compiled.with_data(codes=turns.ravel().astype(int)),
                draws=400,
                tune=200,
                chains=1,
                seed=int(rng.integers(2**31)),
                progress_bar=False,
            )
            found.append(np.quantile(trace.posterior["carry_over"], [0.05, 0.5, 0.95]))
        lower, median, upper = np.transpose(found)
        rows.append([truth, median.mean(), f"{np.mean((lower <= truth) & (truth <= upper)):.0%}"])
    columns = ["True `carry_over`", "Mean estimate", "Coverage"]
    publish("sequence-hierarchical", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
