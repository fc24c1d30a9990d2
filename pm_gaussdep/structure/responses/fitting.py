"""`sample_structure` with ``using="responses"``: from a screen to its DataTree."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import progress, run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Array, Floats, GroupsLike, LabelsLike, RandomSeed
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.core.responses import tuning
from pm_gaussdep.structure.core.responses.chain import Run, run_chain, split_draws
from pm_gaussdep.structure.core.responses.forecast import total_effects
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.settings import Settings, build_model
from pm_gaussdep.structure.inputs.prior import EdgesLike, TiersLike, read_prior
from pm_gaussdep.structure.inputs.responses.readings import (
    input_labels,
    open_readings,
    read_inputs,
)
from pm_gaussdep.structure.inputs.responses.screen import read_screen
from pm_gaussdep.structure.inputs.responses.targets import column_labels
from pm_gaussdep.structure.learning import Recipe, convergence
from pm_gaussdep.structure.responses.storage import Draws, to_datatree

MAX_NODES = 1_000
MAX_INPUTS = 1_000
#: The most that chains × draws × nodes may be: a result of about 1 GB.
MAX_KEPT = 25_000_000


class Arguments(NamedTuple):
    """The arguments of `sample_structure` that describe the screen, as they were given."""

    data: Array
    do: Array
    groups: GroupsLike
    shifts: Array
    inputs: Array
    nodes: LabelsLike
    control: LabelsLike
    off_target: bool


def learn_from_responses(
    arguments: Arguments,
    constraints: tuple[EdgesLike, EdgesLike, TiersLike, float | None, int | None],
    recipe: Recipe,
    chains: int,
    random_seed: RandomSeed,
    n_jobs: int | None,
    progressbar: bool,
) -> tuple[xr.DataTree, list[Hashable]]:
    """Return the posterior, and the labels of its nodes and then its inputs."""
    data, do, groups, shifts, inputs, nodes, control, off_target = arguments
    others = [*input_labels(inputs), *column_labels(do), *column_labels(shifts)]
    readings = open_readings(data, nodes, groups, others)
    size = len(readings.nodes)
    remedy = "Choose the targeted genes, and those of most interest, with nodes=."
    check_limit("nodes", size, MAX_NODES, remedy)
    remedy = "Keep fewer draws, and raise thin to run the chains as long."
    check_limit("values (chains × draws × nodes)", chains * recipe.draws * size, MAX_KEPT, remedy)
    doses = read_inputs(readings, inputs)
    check_limit("inputs", doses.shape[1], MAX_INPUTS, "Give guides with known targets as shifts.")
    columns = [*readings.nodes, *doses]
    prior = read_prior(read_graph(nodes=columns), *constraints, doses.shape[1], feedback=True)
    screen, labels, counts = read_screen(readings, do, shifts, groups, doses, control)

    # A hub's edges would be cheaper than the stray pushes that they must be weighed against.
    wanted = set(recipe.refinements) - ({"hubs"} if off_target else set())
    given = Settings(off_target=float(off_target))
    if len(screen.groups) and recipe.group_variance is None:
        wanted.add("group_variance")
    elif len(screen.groups):
        given = given._replace(group_variance=float(recipe.group_variance or 0))
    pilot_seed, baseline_seed, *seeds = spawn_seeds(random_seed, 2 + chains)
    with progress(tuning.ROUNDS, "Fitting hyperparameters", progressbar) as advance:
        rng = np.random.default_rng(pilot_seed)
        tuned = tuning.tune(screen, prior, given, wanted, rng, advance)
    model = build_model(screen, prior, tuned)
    level, shares, variance = tuned.nuisance(screen).baseline()
    tasks = [(model, shares, recipe.tune, recipe.draws, recipe.thin, seed) for seed in seeds]
    runs = run_tasks(
        run_chain, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Sampling graphs"
    )

    weights, pushes = split_draws(sparse.vstack([run.draws for run in runs], "csr"), screen)
    sums, fits = np.vstack([run.sums for run in runs]), np.array([run.fits for run in runs])
    errors = np.random.default_rng(baseline_seed).standard_normal(sums.shape)
    baseline = level - sums + errors @ np.linalg.cholesky(variance * tuned.noise).T
    r_hat, ess = convergence([fits, np.diff(weights.indptr).reshape(fits.shape).astype(float)])
    draws, graph = Draws(weights, pushes, baseline, fits), _summarize(screen, runs, weights)
    checks = {"r_hat": r_hat, "ess": ess}
    return to_datatree(labels, screen, counts, prior, tuned, draws, graph, checks), columns


def _summarize(screen: Screen, runs: Sequence[Run], weights: sparse.csr_array) -> dict[str, Floats]:
    """Return the probabilities of edges and of paths, and the error of the former."""
    size, width = len(screen.scale), len(screen.scale) + screen.n_inputs
    sources = np.append(np.arange(size), np.arange(size, width) + len(screen.targets))
    halves = np.concatenate([run.chances[..., sources] for run in runs]).mT
    edges, error = np.zeros((2, width, width))
    edges[:, :size] = halves.mean(axis=0)
    error[:, :size] = halves.std(axis=0, ddof=1) / np.sqrt(len(halves))
    paths, count = np.zeros((width, width)), 0
    for batch in total_effects(weights, width):
        paths, count = paths + (batch != 0).sum(axis=0), count + len(batch)
    np.fill_diagonal(paths, 0.0)
    ancestors = np.maximum(paths / count, edges)
    return {"edge_probability": edges, "ancestor_probability": ancestors, "edge_mcse": error}
