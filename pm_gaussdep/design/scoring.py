"""Scoring and ranking candidate experiments over posterior draws, with no refit."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.results import posterior_dataset, summarize_draws
from pm_gaussdep.design.inputs.criteria import warn_singular
from pm_gaussdep.design.objective import Objective
from pm_gaussdep.network.graph import graph_of
from pm_gaussdep.network.inputs.designs import Design, read_candidates, read_design
from pm_gaussdep.network.sem import SEM

MAX_SCORES = 100_000_000
#: Scores times nodes in one task: about a second's work, so that Ctrl-C is heard.
_TASK_SIZE = 5_000_000
_DRAWS_PER_TASK = 250


def score_designs(
    sem: SEM,
    candidates: Any,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: Any = None,
    target: Any = None,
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

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)
    >>> candidates = {"watch": [({}, 10)], "a off": [({"a": 0.0}, 10)]}
    >>> scores = gd.score_designs(sem, candidates, [({}, 10)], target=("a", "b"))
    >>> scores.to_series().round(1).to_dict()
    {'watch': 19.0, 'a off': 54.5}
    """
    aim = Objective.build(sem, criterion, parameters, target, intercepts, draws)
    designs, base = (
        read_candidates(graph_of(aim.net), candidates),
        read_design(graph_of(aim.net), given or []),
    )
    count = len(aim.rows)
    check_limit("scores", count * len(designs), MAX_SCORES, "Thin the posterior with draws=200.")
    plan = aim.plan([base, *designs.values()])
    size = min(max(_TASK_SIZE // (len(designs) * len(aim.net.nodes)), 1), _DRAWS_PER_TASK)
    tasks = [aim.part(slice(start, start + size)) for start in range(0, count, size)]
    show = progressbar and count * len(designs) * len(aim.net.nodes) > _TASK_SIZE
    scores = np.concatenate(
        run_tasks(
            plan.scores, tasks, n_jobs=n_jobs, progressbar=show, description="Scoring designs"
        )
    )
    singular = dict(compress(designs.items(), (scores == 0).any(axis=0)))
    warn_singular(graph_of(aim.net), base, singular, aim.involved, intercepts)
    return xr.DataArray(
        scores.reshape(*aim.batch.shape, -1),
        {**aim.batch.coords, "design": storable_labels(list(designs))},
        (*aim.batch.dims, "design"),
        name="score",
        attrs={"criterion": aim.criterion},
    )


def rank_designs(
    scores: Any,
    candidates: Any = None,
    given: Design | None = None,
    criterion: str = "D",
    *,
    var_name: str | None = None,
    ci_prob: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank candidate experiments by their expected score.

    Parameters
    ----------
    scores : SEM, DataTree or DataArray
        Draws of a model, to be scored here; or scores that `DesignScore` or `score_designs` gave.
    candidates, given, criterion, **options
        With a SEM, the arguments of `score_designs`.
    var_name : str, optional
        With a DataTree, the `DesignScore` to rank, if there are several.
    ci_prob : float, optional
        The probability of the equal-tailed interval; by default ArviZ's.

    Returns
    -------
    pandas.DataFrame
        Best first, with columns ``mean``, ``sd``, ``ci_lower``, ``ci_upper`` and ``prob_best``.
        Scores move together from draw to draw, so intervals may overlap widely while one candidate
        is almost surely best. Ties share a draw.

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
    if isinstance(scores, SEM):
        designs = () if candidates is None else candidates
        scores = score_designs(scores, designs, given, criterion, **options)
    elif hasattr(scores, "rank_designs"):
        raise ModelError(
            "To rank experiments by what they tell about the graph, use result.rank_designs(...). "
            "To rank them for the weights, fit gd.Network(result.to_networkx()) first."
        )
    elif candidates is not None or given is not None or criterion != "D" or options:
        raise ModelError(
            "These scores are already computed. To score other candidates or criteria, pass "
            "gd.SEM.from_posterior(net, idata); to pick a DesignScore, pass var_name=."
        )
    elif not isinstance(scores, xr.DataArray):
        scores = _find_scores(posterior_dataset(scores), var_name)
    dims = [dim for dim in scores.dims if str(dim).endswith("design")] or scores.dims
    values = scores.transpose(..., dims[-1]).to_numpy().reshape(-1, scores.sizes[dims[-1]])
    table = summarize_draws(values, pd.Index(scores[dims[-1]].to_numpy(), name="design"), ci_prob)
    best = np.isclose(values, values.max(axis=1, keepdims=True), rtol=1e-12, atol=0)
    table["prob_best"] = (best / best.sum(axis=1, keepdims=True)).mean(axis=0)
    return table.sort_values("mean", ascending=False, kind="stable")


def _find_scores(draws: xr.Dataset, var_name: str | None) -> xr.DataArray:
    names = [name for name in draws.data_vars if f"{name}_design" in draws[name].dims]
    if var_name in names or (var_name is None and len(names) == 1):
        return draws[var_name or names[0]]
    raise DataError(
        f"var_name must name one DesignScore; the draws hold {join_labels(names) or 'none'}. "
        "Or pass gd.SEM.from_posterior(net, idata) with candidates."
    )
