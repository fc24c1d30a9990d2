"""What the posterior expects of experiments that have not been run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.options import check_count, check_limit, nats_per, resolve_ci_prob
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import summarize_draws
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.network.core.conditions import design_rows
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.inputs.designs import read_candidates, read_design
from pm_gaussdep.structure.core.families import distinct_families, node_evidence
from pm_gaussdep.structure.core.information import Forecast, information_gains
from pm_gaussdep.structure.core.mechanisms import batches, propagate
from pm_gaussdep.structure.storage import Model, read_draws, read_mechanisms

MAX_PREDICTED = 100_000_000
MAX_REPLICATES = 100_000
_CANDIDATES_PER_TASK = 4
#: Gains above this share of the most that the sampled graphs can show are too low to compare.
_SATURATED = 0.9


def predict(
    idata: xr.DataTree,
    model: Model,
    net: Network,
    do: Any,
    ci_prob: float | None,
    random_seed: RandomSeed,
) -> pd.DataFrame:
    """Summarise each node under one condition, or under each of several."""
    ci_prob = resolve_ci_prob(ci_prob)
    named = _name_conditions(do)
    conditions = read_design(
        graph_of(net), [(c, 1) for c in ([do] if named is None else named.values())]
    )
    n_draws, n_nodes = len(read_draws(idata, "n_edges")), len(net.nodes)
    size = n_draws * len(conditions) * n_nodes
    check_limit("predicted values", size, MAX_PREDICTED, "Ask for fewer conditions at a time.")
    mask, values = (model.from_user(table, 1) for table in design_rows(conditions, len(net.nodes)))
    regressions, settings = model.regressions, model.settings
    levels = np.where(mask, regressions.standardize(values), 0.0)

    rng = np.random.default_rng(random_seed)
    batch_effects, noise = rng.standard_normal((2, n_draws, 1, n_nodes))
    batch_effects *= np.sqrt(settings.group_variance)
    results = np.empty((3, n_draws, *mask.shape))
    for batch in batches(n_draws, n_nodes * max(n_nodes, len(mask))):
        mechanisms = read_mechanisms(idata, model, batch)
        sources = (0 * noise[batch], batch_effects[batch], batch_effects[batch] + noise[batch])
        for result, source in zip(results, sources, strict=True):
            result[batch] = propagate(regressions, settings, mechanisms, mask, levels, source)[0]
    results *= regressions.baseline.scale
    results += regressions.baseline.centre
    results[:, :, mask] = values[mask]
    expected, level, measured = model.to_user(results, 1).reshape(3, n_draws, -1)

    index = label_index(net.nodes, "node")
    if named is not None:
        names = label_index(named, "condition")
        index = pd.MultiIndex.from_product([names, index])
    single = summarize_draws(measured, index, ci_prob)
    return summarize_draws(level, index, ci_prob).assign(
        mean=expected.mean(axis=0), pi_lower=single["ci_lower"], pi_upper=single["ci_upper"]
    )


def _name_conditions(do: Any) -> dict[Any, Any] | None:
    """Return several conditions by name, or ``None`` if ``do`` is a single one."""
    if isinstance(do, Mapping) and do and all(isinstance(c, Mapping) for c in do.values()):
        return dict(do)
    if isinstance(do, Mapping | None):
        return None
    if isinstance(do, list | tuple) and do and all(isinstance(c, Mapping | None) for c in do):
        return dict(enumerate(do))
    raise ModelError(
        "do must be a condition such as {'Raf': 0.0, 'PKA': 0.0}, or a non-empty list or dict of "
        f"conditions, not {do!r}."
    )


def rank_candidates(
    idata: xr.DataTree,
    model: Model,
    net: Network,
    candidates: Any,
    *,
    simulations: int,
    units: str,
    ci_prob: float | None,
    random_seed: RandomSeed,
    n_jobs: int | None,
    progressbar: bool,
) -> pd.DataFrame:
    """Rank candidate designs by the mutual information between their result and the graph."""
    named = read_candidates(graph_of(net), candidates)
    simulations = check_count("simulations", simulations, minimum=2)
    unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
    most = max(sum(c.replicates for c in design) for design in named.values())
    check_limit("replicates in a candidate", most, MAX_REPLICATES, "Scale the candidates down.")
    rank = np.argsort(model.order)
    designs = [[c._replace(targets=rank[c.targets]) for c in design] for design in named.values()]

    graphs = model.from_user(read_draws(idata, "edge"), 2) > 0
    families = distinct_families(graphs)
    evidence = node_evidence(model.scores, families).sum(axis=0)
    worlds = read_mechanisms(idata, model, np.arange(simulations) * len(graphs) // simulations)
    parts = (model.regressions, model.settings, model.prior)
    [seed] = spawn_seeds(random_seed, 1)
    forecast = Forecast(*parts, model.scores, families, evidence, worlds, seed)
    starts = range(0, len(designs), _CANDIDATES_PER_TASK)
    tasks = [(forecast, designs[start : start + _CANDIDATES_PER_TASK]) for start in starts]
    options: dict[str, Any] = {"n_jobs": n_jobs, "progressbar": progressbar}
    gains = np.vstack(run_tasks(information_gains, tasks, description="Ranking", **options)).T

    if gains.mean(axis=0).max() > _SATURATED * np.log(len(graphs)) > 0:
        warn(
            f"The best candidates would each single out one of the {len(graphs):,} sampled graphs, "
            "so their information is understated and their order is uncertain. Compare candidates "
            "with fewer replicates, or sample more graphs.",
            ReliabilityWarning,
        )
    best = gains >= gains.max(axis=1, keepdims=True) - 1e-9
    index = label_index(named, "design")
    table = summarize_draws(gains / unit, index, ci_prob)
    table["prob_best"] = (best / best.sum(axis=1, keepdims=True)).mean(axis=0)
    table["mcse"] = table["sd"] / np.sqrt(simulations)
    return table.sort_values("mean", ascending=False, kind="stable")
