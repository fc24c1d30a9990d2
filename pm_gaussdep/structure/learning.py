"""Fitting the row model: its hyperparameters, and then its graphs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.parallel import progress, run_tasks
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core import tuning
from pm_gaussdep.structure.core.baseline import find_baseline
from pm_gaussdep.structure.core.chain import run_chain
from pm_gaussdep.structure.core.exact import ExactPosterior
from pm_gaussdep.structure.core.families import Scores, graph_scores
from pm_gaussdep.structure.core.mechanisms import total_effect_draws
from pm_gaussdep.structure.core.records import Experiment, Prior, Sample
from pm_gaussdep.structure.core.regression import Regressions, RowModel


class Recipe(NamedTuple):
    """The options of `sample_structure` that, with the data and the prior, decide a fit."""

    refinements: tuple[str, ...]
    group_variance: float | None
    method: str
    draws: int
    tune: int
    thin: int


def learn(
    experiment: Experiment,
    prior: Prior,
    recipe: Recipe,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None = 1,
    progressbar: bool = False,
) -> tuple[RowModel, Sample, float]:
    """Return the model, one chain of graphs for each seed, and the shape of any hubs."""
    shaped = "prior_scale" in recipe.refinements
    regressions = Regressions(experiment, find_baseline(experiment), shaped=shaped)
    with progress(tuning.ROUNDS, "Fitting hyperparameters", progressbar) as advance:
        settings, prior, hub_shape = tuning.fit_hyperparameters(
            regressions, prior, recipe.refinements, recipe.group_variance, advance
        )
    model = RowModel(regressions, prior, settings, regressions.scores(settings, prior))
    if recipe.method == "exact":
        return model, _sample_exactly(model.scores, recipe.draws, seeds, progressbar), hub_shape
    tasks = [(model.scores, recipe.tune, recipe.draws, recipe.thin, seed) for seed in seeds]
    runs = run_tasks(
        run_chain, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Sampling graphs"
    )
    return model, _combine_chains(model.scores, runs), hub_shape


def _sample_exactly(
    scores: Scores, draws: int, seeds: list[np.random.SeedSequence], progressbar: bool
) -> Sample:
    with progress(2 + len(seeds), "Summing over graphs", progressbar) as advance:
        posterior = ExactPosterior(scores)
        advance()
        edges, ancestors = posterior.marginals()
        advance()
        graphs = []
        for seed in seeds:
            graphs.append(posterior.draw(draws, np.random.default_rng(seed)))
            advance()
    edges[scores.required] = ancestors[scores.required] = 1.0
    logs = np.array([graph_scores(scores, chain) for chain in graphs])
    return Sample(np.array(graphs), logs, edges, ancestors, 0 * edges, 1.0, float(logs.size))


def _combine_chains(scores: Scores, runs: list[tuple[Flags, Floats]]) -> Sample:
    graphs = np.array([graphs for graphs, _ in runs])
    halves = np.concatenate([chances for _, chances in runs])
    ancestors = np.mean([(total_effect_draws(chain) > 0).mean(axis=0) for chain in graphs], axis=0)
    np.fill_diagonal(ancestors, 0.0)
    edges = halves.mean(axis=0)
    error = halves.std(axis=0, ddof=1) / np.sqrt(len(halves))

    # Equivalent graphs tie but for rounding, which ranks would magnify.
    log_scores = np.array([graph_scores(scores, chain) for chain in graphs])
    traces = [(log_scores - log_scores.max()).round(4), graphs.sum(axis=(2, 3)).astype(float)]
    r_hat, ess = convergence(traces)
    # The edge estimate is the finer one, and a path is at least as likely as its edge.
    return Sample(graphs, log_scores, edges, np.maximum(ancestors, edges), error, r_hat, ess)


def convergence(traces: Sequence[Floats]) -> tuple[float, float]:
    """Return the worst R-hat and effective sample size of traces (chain, draw)."""
    from arviz_stats.base import array_stats

    r_hat, ess = 1.0, float(traces[0].size)
    for trace in traces:
        if np.ptp(trace) > 0:
            split = trace if len(trace) > 1 else trace[:, : trace.shape[1] // 2 * 2].reshape(2, -1)
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat = float(np.fmax(r_hat, array_stats.rhat(split, method="z_scale")))
                ess = float(np.fmin(ess, array_stats.ess(trace)))
    return r_hat, ess
