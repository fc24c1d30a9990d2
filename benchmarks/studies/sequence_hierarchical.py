"""How the model of models/sequence_hierarchical.py attributes information, by simulation."""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy.linalg import helmert

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from tests.sequences import simulators as sim

PARTS = ["pooled", "memory", "variability"]
#: Animals, events from each, and ``condition_on``; then the spreads and carry-overs to simulate.
DESIGNS = {
    (200, 10, 0): [(1.0, 0.0), (1.0, 0.4), (0.0, 0.4)],
    (200, 10, 1): [(1.0, 0.0)],
    (20, 100, 0): [(1.0, 0.0), (1.0, 0.4)],
    (500, 4, 0): [(1.0, 0.0)],
    (500, 4, 1): [(1.0, 0.0)],
}


def compile_model(animals: int, events: int, condition_on: int) -> Any:
    """Return the model compiled once, with turns that can be replaced."""
    contrasts = helmert(2)
    with pm.Model() as model:
        typical = pm.Normal("typical", 0, 1.5, shape=1)
        spread = pm.HalfNormal("spread", 1)
        own = pm.Normal("own", 0, 1, shape=(animals, 1))
        carry_over = pm.Normal("carry_over", 0, 1, shape=(1, 1))
        bias = (typical + spread * own) @ contrasts
        memory = contrasts.T @ carry_over @ contrasts
        transition = pm.math.softmax(bias[:, None, :] + memory, axis=-1)
        gd.MarkovSequence(
            "turns",
            transition,
            observed=pm.Data("codes", np.zeros(animals * events, dtype=int)),
            groups=np.repeat(np.arange(animals), events),
            condition_on=condition_on,
        )
        gd.SequenceInformation("information", transition, split=True, units="nats")
    return nutpie.compile_pymc_model(model, var_names=["information"])


def fit(
    design: tuple[int, int, int], settings: list[tuple[float, float]], repeats: int, seed: int
) -> list[dict[str, Any]]:
    """Return a row of results for each setting."""
    animals, events, condition_on = design
    compiled, rng, rows = compile_model(*design), np.random.default_rng(seed), []
    for spread, carry_over in settings:
        truths, summaries = [], []
        for _ in range(repeats):
            tables = sim.leaning(rng.normal(0, spread, animals), carry_over)
            pooled = sim.true_information(tables)
            memory = np.mean([sim.true_information(table) for table in tables]) if carry_over else 0
            truths.append([pooled, memory, pooled - memory])
            trace = nutpie.sample(
                compiled.with_data(codes=sim.run_chains(tables, events, rng).ravel()),
                draws=600,
                tune=250,
                chains=1,
                seed=int(rng.integers(2**31)),
                progress_bar=False,
            )
            draws = trace.posterior["information"].to_numpy()[0]
            summaries.append([draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)])
        truth = np.array(truths) / np.log(2)
        mean, lower, upper = np.moveaxis(summaries, 1, 0) / np.log(2)
        row = {"Animals × events": f"{animals} × {events}", "`condition_on`": condition_on}
        for part, name in enumerate(PARTS):
            text = f"{truth[:, part].mean().round(4) + 0:.4f} / {mean[:, part].mean():.4f}"
            if truth[:, part].mean() > 1e-9:
                covered = (lower[:, part] <= truth[:, part]) & (truth[:, part] <= upper[:, part])
                text += f" ({covered.mean():.0%})"
            row[name.capitalize()] = text
        rows.append(row)
    return rows


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the study and publish its table."""
    designs = list(DESIGNS.items())[: 1 if quick else None]
    tasks = [(*design, 2 if quick else 100, seed) for seed, design in enumerate(designs)]
    rows = [row for rows in run_tasks(fit, tasks, n_jobs=n_jobs) for row in rows]
    publish("sequence-hierarchical", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
