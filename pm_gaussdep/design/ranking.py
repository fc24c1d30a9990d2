"""Scoring and ranking candidate experiments over posterior draws, with no refit."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import posterior_dataset, rank_draws
from pm_gaussdep._shared.types import Draws, LabelsLike, RandomSeed
from pm_gaussdep.design.measured import extrapolates
from pm_gaussdep.design.objective import Objective, Target, read_objective
from pm_gaussdep.network.candidates import Candidates, name_candidates, read_candidates
from pm_gaussdep.network.conditions import Design, read_design
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.sem import SEM

#: Scores times their cost in one task: about a second's work, so that Ctrl-C is heard.
_TASK_SIZE = 5_000_000
#: Even quick scores are split this finely, so that every worker gets some.
_DRAWS_PER_TASK = 250


@runtime_checkable
class RanksDesigns(Protocol):
    """A result that ranks candidates in its own way, as `StructurePosterior` does."""

    @property
    def rank_designs(self) -> Callable[..., pd.DataFrame]:
        """The method that takes the candidates."""


def score_designs(
    sem: SEM,
    candidates: Candidates,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: LabelsLike = None,
    target: Target | None = None,
    intercepts: str = "shared",
    draws: int | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Score candidate experiments at each posterior draw. Higher is better.

    Parameters
    ----------
    sem : SEM
        Draws from `SEM.from_posterior`, or a single model.
    candidates, given, criterion, parameters, intercepts
        As for `DesignScore`.
    target : (cause, effect) or callable, optional
        Score by the precision (one over the variance) of one quantity instead of ``criterion``. A
        pair is a total effect. A function takes a batch of models and returns one number for each,
        as ``lambda sem: gd.pid(sem, sources=..., target=...).sel(atom="synergy")`` does.
    draws : int, optional
        Use at most this many, evenly spaced. The default is all.
    n_jobs : int, optional
        Workers, through joblib. The result does not depend on it.
    progressbar : bool, default True

    Returns
    -------
    xarray.DataArray
        The batch dimensions of ``sem`` (``sample`` if thinned), then ``design``.

    Notes
    -----
    Scores ignore the prior, and take ``measurement_sigma`` as known. A knock-down enters as an
    input, or as a node that is set to a lower level.

    With loops, inputs, hidden causes or measurement noise, the cost of a score grows with the cube
    of the number of parameters. See the [limits](limits.md) on size.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)
    >>> candidates = {"watch": [({}, 10)], "a off": [({"a": 0.0}, 10)]}
    >>> scores = gd.score_designs(sem, candidates, [({}, 10)], target=("a", "b"))
    >>> scores.to_series().round(1).to_dict()
    {'watch': 19.0, 'a off': 54.5}
    """
    objective = read_objective(sem, criterion, parameters, [target], intercepts, draws)
    graph, batch = objective.graph, objective.batch
    designs, base = read_candidates(graph, candidates), read_design(graph, given or [])
    Limit.ARRAY.check(batch.size * len(designs), "Thin the posterior with draws=200.", "scores")
    packed = objective.pack(every := [base, *designs.values()])
    work = len(designs) * packed.form.cost
    if packed.dense:
        Limit.SCORE_WORK.check(batch.size * work, "Score fewer at a time.")
    objective.stable(every)
    size = min(max(_TASK_SIZE // work, 1), _DRAWS_PER_TASK)
    show = progressbar and batch.size * work > _TASK_SIZE
    tasks = [(objective.take(slice(at, at + size)), packed) for at in range(0, batch.size, size)]
    run = partial(run_tasks, n_jobs=n_jobs, progressbar=show, description="Scoring designs")
    scores = np.concatenate(run(Objective.scores, tasks))
    objective.warn_singular(base, designs, (scores == 0).any(axis=0))
    coords: dict[Any, Any] = {**batch.coords, "design": storable_labels(list(designs))}
    if (beyond := extrapolates(graph, given, designs.values())) is not None:
        coords["extrapolates"] = "design", beyond
    dims, attrs = (*batch.dims, "design"), {"criterion": objective.criterion}
    return xr.DataArray(scores.reshape(*batch.shape, -1), coords, dims, "score", attrs)


def rank_designs(
    scores: SEM | RanksDesigns | Draws | xr.DataArray,
    candidates: Candidates | None = None,
    given: Design | None = None,
    criterion: str = "D",
    *,
    var_name: str | None = None,
    ci_prob: float | None = None,
    parameters: LabelsLike = None,
    target: Target | None = None,
    intercepts: str = "shared",
    draws: int | None = None,
    simulations: int = 200,
    units: str = "bits",
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank candidate experiments by their expected score.

    Parameters
    ----------
    scores : SEM, StructurePosterior, DataTree or DataArray
        Draws of a model or of graphs, to be scored here; or scores that `DesignScore` or
        `score_designs` gave.
    candidates, n_jobs, progressbar
        As for `score_designs`.
    given, criterion, parameters, target, intercepts, draws
        With a SEM, as for `score_designs`.
    simulations, units, random_seed
        With a posterior over graphs, as for `StructurePosterior.rank_designs`.
    var_name : str, optional
        With a DataTree, the `DesignScore` to rank, if there are several.
    ci_prob : float, optional
        The probability of the equal-tailed interval; by default ArviZ's.

    Returns
    -------
    pandas.DataFrame
        Best first, with columns ``mean``, ``sd``, ``ci_lower``, ``ci_upper`` and ``prob_best``.
        Scores move together from draw to draw, so intervals may overlap widely while one candidate
        is almost surely best. Ties share a draw. Draws with no equilibrium are left out.
        If ``given`` came from `design_of`, the column ``extrapolates`` marks each candidate that
        sets a level outside the range of those data, where the model has never been tested.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 3, 1, 1).simulate([({}, 30)], random_seed=1)
    >>> sem = gd.SEM.from_posterior(net, gd.network_posterior(net, data, random_seed=1))
    >>> ranking = gd.rank_designs(sem, gd.candidate_designs(net, 10), gd.design_of(data, do))
    >>> ranking.index[0]
    'a=0'
    """
    designs = () if candidates is None else candidates
    run: dict[str, Any] = {"n_jobs": n_jobs, "progressbar": progressbar}
    chosen: dict[str, Any] = {"parameters": parameters, "target": target, "draws": draws}
    for_weights = any(option is not None for option in (given, *chosen.values()))
    for_weights |= (criterion, intercepts) != ("D", "shared")
    if isinstance(scores, RanksDesigns):
        if for_weights:
            raise ModelError(
                "A posterior over graphs ranks experiments by what they tell about the graph, and "
                "takes no given, criterion, parameters, target, intercepts or draws. To rank them "
                "for the weights, fit gd.Network(result.to_networkx()) first."
            )
        run |= {"ci_prob": ci_prob, "random_seed": random_seed}
        return scores.rank_designs(designs, simulations=simulations, units=units, **run)
    if (simulations, units) != (200, "bits"):
        raise ModelError("simulations and units apply only to the result of gd.sample_structure.")
    if isinstance(scores, SEM):
        designs, run["intercepts"] = name_candidates(graph_of(scores.net), designs), intercepts
        scores = score_designs(scores, designs, given, criterion, **chosen, **run)
    elif candidates is not None or for_weights:
        raise ModelError(
            "These scores are already computed. To score other candidates or criteria, pass "
            "gd.SEM.from_posterior(net, idata); to pick a DesignScore, pass var_name=."
        )
    elif not isinstance(scores, xr.DataArray):
        scores = _find_scores(scores, var_name)
    dim = ([dim for dim in scores.dims if str(dim).endswith("design")] or scores.dims)[-1]
    values = scores.transpose(..., dim).to_numpy().reshape(-1, scores.sizes[dim])
    if (lost := np.isnan(values).any(axis=1)).all():
        raise DataError("No draw has an equilibrium under every candidate. Leave some out.")
    if lost.any() and candidates is None:  # or else score_designs has just counted them
        message = f"{lost.sum():,} of {len(lost):,} draws have a score of NaN"
        warn(f"{message}, as when there is no equilibrium, and are left out.", ReliabilityWarning)
    names = label_index(scores[dim].to_numpy() if candidates is None else designs, "design")
    ranking = rank_draws(values[~lost], names, ci_prob)
    if "extrapolates" in scores.coords:
        ranking["extrapolates"] = pd.Series(scores["extrapolates"].to_numpy(), names, bool)
    return ranking


def _find_scores(idata: Draws, var_name: str | None) -> xr.DataArray:
    draws = posterior_dataset(idata)
    names = [name for name in draws.data_vars if f"{name}_design" in draws[name].dims]
    if var_name in names or (var_name is None and len(names) == 1):
        scores = draws[var_name or names[0]]
        marks = getattr(idata, "constant_data", {}).get(f"{scores.name}_extrapolates")
        return scores if marks is None else scores.assign_coords(extrapolates=marks)
    raise DataError(
        f"var_name must name one DesignScore; the draws hold {join_labels(names) or 'none'}. "
        "Or pass gd.SEM.from_posterior(net, idata) with candidates."
    )
