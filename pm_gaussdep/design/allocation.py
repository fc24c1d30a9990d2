"""Splitting a budget among conditions with different costs."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import as_dict, in_order, join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats, LabelsLike, ValuesLike
from pm_gaussdep.design.exchange import (
    EXHAUSTIVE,
    SLACK,
    Allocations,
    Exchange,
    full_allocations,
    relax,
)
from pm_gaussdep.design.objective import Target, check_draws, read_objective
from pm_gaussdep.network.conditions import (
    Design,
    DesignList,
    name_candidates,
    read_candidates,
    read_design,
)
from pm_gaussdep.network.do import Levels
from pm_gaussdep.network.identifiability import not_identified, what_would_identify
from pm_gaussdep.network.sem import SEM


@dataclass(frozen=True, repr=False, eq=False)
class DesignAllocation(Displayed):
    """The split of a budget that `optimize_design` returns.

    Attributes
    ----------
    design : list of (do, replicates)
        The experiment to run.
    replicates : pandas.Series
        Whole replicates of each condition.
    relaxed : pandas.Series
        The best split if replicates could be divided.
    costs : pandas.Series
        The cost of one replicate of each condition.
    score, relaxed_score : float
        The expected score of each split, with the experiments already done.
    exhaustive : bool
        Whether every allocation was tried.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)
    >>> best = gd.optimize_design(sem, {"watch": {}, "a off": {"a": 0.0}}, budget=10)
    >>> best.cost, best.efficiency > 0.99
    (10.0, True)
    """

    design: DesignList
    replicates: pd.Series
    relaxed: pd.Series
    costs: pd.Series
    score: float
    relaxed_score: float
    exhaustive: bool
    _number_format = None

    @property
    def cost(self) -> float:
        """What the design spends."""
        return float(self.replicates @ self.costs)

    @property
    def efficiency(self) -> float:
        """The score as a share of the relaxed optimum, which whole replicates cannot pass."""
        return self.score / self.relaxed_score

    def to_dataframe(self) -> pd.DataFrame:
        """Return each condition's replicates, what they cost, and the relaxed optimum."""
        spent = self.replicates * self.costs
        return pd.DataFrame({"replicates": self.replicates, "cost": spent, "relaxed": self.relaxed})

    def _parts(self) -> Parts:
        return [
            f"Design costing {self.cost:g}: expected score {self.score:.4g}, "
            f"{self.efficiency:.1%} of the relaxed optimum",
            self.to_dataframe().query("replicates > 0").round(2),
        ]


def optimize_design(
    sem: SEM,
    conditions: Mapping[Any, Levels | Design | None] | Iterable[Levels | Design | None],
    budget: float,
    costs: ValuesLike = 1.0,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: LabelsLike = None,
    target: Target | None = None,
    intercepts: str = "shared",
    draws: int | None = 100,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> DesignAllocation:
    """Split a budget among conditions, in whole replicates, to maximise the expected score.

    Up to 3,000 allocations are all scored. A larger problem rounds the best fractional split, and
    then trades replicates between conditions until no trade helps, so it may miss the optimum.
    Among more than 20 conditions the trading stops at an efficiency of 99.9%.

    Parameters
    ----------
    sem : SEM
        Draws from `SEM.from_posterior`, or a single model.
    conditions : mapping or list
        From a name to a ``{node: value}``. A design in its place, as from `candidate_designs`, is
        bought whole, and counts as one replicate.
    budget : float
    costs : float, mapping or list, default 1.0
        The cost of one replicate of each condition.
    given, criterion, parameters, target, intercepts, progressbar
        As for `score_designs`.
    draws : int or None, default 100
        Average over at most this many draws, evenly spaced.
    n_jobs : int, optional
        Workers, through joblib, for the steps that are large enough to share. The result does not
        depend on it.

    Returns
    -------
    DesignAllocation

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)
    >>> conditions = {"watch": {}, "a off": {"a": 0.0}}
    >>> best = gd.optimize_design(sem, conditions, 30, {"watch": 1, "a off": 4}, target=("a", "b"))
    >>> best.replicates.to_dict()
    {'watch': 14, 'a off': 4}
    """
    named = {
        name: [(option, 1)] if isinstance(option, Mapping | None) else list(option)
        for name, option in name_candidates(conditions).items()
    }
    Limit.BUDGETED.check(len(named), "Shortlist them with gd.rank_designs.")
    prices = _read_costs(costs, list(named), budget)
    objective, batch = read_objective(sem, criterion, parameters, target, intercepts, draws)
    graph, open_ = objective.graph, prices <= budget * SLACK
    base, options = read_design(graph, given or []), read_candidates(graph, named)
    usable, price = list(compress(options.values(), open_)), prices[open_]
    if not (stable := check_draws(objective, [base, *usable], batch)).any():
        raise ModelError("No draw has an equilibrium under every condition. Leave some out.")
    objective = objective.take(stable)
    space = Allocations(objective, [base, *usable], price, budget, n_jobs)

    even = budget / price / len(price)
    if not space.score(even + 2, relaxed=True):  # a sigma needs two rows
        twice = [*base, *(condition for option in usable for condition in 2 * option)]
        lost = not_identified(graph, twice, objective.noisy, intercepts=intercepts)
        names = join_labels(compress(graph.parameter_labels, lost := lost & objective.involved))
        raise NotIdentifiedError(
            f"No split of the budget can identify {names or 'the weights at these values'}. "
            f"{what_would_identify(graph, twice, lost, objective.noisy, intercepts)} Add such "
            "conditions, give the experiments already done as given=, or choose parameters=."
        )
    every = full_allocations(price, budget, EXHAUSTIVE)
    with progress(3, "Splitting the budget", progressbar and every is None) as advance:
        relaxed = relax(space, even)
        advance()
        if every is None:
            best = Exchange(space, relaxed).run()
        else:
            best = every[np.argmax(space.after(0 * price, np.arange(len(price)), every))]
        advance()
        if not (score := space.score(best)):
            raise NotIdentifiedError(
                f"A budget of {budget:g} buys no design that identifies the parameters. Raise it, "
                "give the experiments already done as given=, or choose fewer parameters=."
            )
        # The whole-number split is a feasible start, so the relaxed optimum cannot fall below it.
        splits = [relaxed, best, relax(space, best)]
        bounds = [space.score(split, relaxed=True) for split in splits]
        advance()

    table = pd.DataFrame({"whole": 0, "relaxed": 0.0}, pd.Index(list(named), name="condition"))
    table.loc[open_, "whole"] = best.astype(int)
    table.loc[open_, "relaxed"] = splits[int(np.argmax(bounds))]
    return DesignAllocation(
        design=[
            (
                {n: np.tile(v, units) if np.ndim(v) else v for n, v in (do or {}).items()},
                rows * units,
            )
            for option, units in zip(named.values(), table["whole"].tolist(), strict=True)
            for do, rows in option
            if units
        ],
        replicates=table["whole"].rename("replicates"),
        relaxed=table["relaxed"],
        costs=pd.Series(prices, table.index, name="cost"),
        score=score,
        relaxed_score=max(bounds),
        exhaustive=every is not None,
    )


def _read_costs(costs: ValuesLike, names: list[Hashable], budget: float) -> Floats:
    prices = np.array(in_order("costs", as_dict(costs), names), dtype=float)
    if prices.shape not in ((), (len(names),)):
        raise ModelError(f"There are {prices.size} costs for {len(names)} conditions.")
    prices = np.broadcast_to(prices, len(names))
    if bad := list(compress(names, ~(np.isfinite(prices) & (prices > 0)))):
        raise ModelError(f"Costs must be positive and finite, and are not for {join_labels(bad)}.")
    if not prices.min() <= budget * SLACK < np.inf:
        raise ModelError(
            f"The budget ({budget:g}) must be finite and cover the cheapest condition, "
            f"{names[int(prices.argmin())]!r}, which costs {prices.min():g}."
        )
    Limit.ROWS.check(int(budget / prices.min()), "Lower the budget.", "that the budget buys")
    return prices
