"""Splitting a budget among conditions with different costs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep.design.core import budget as search
from pm_gaussdep.design.objective import Objective
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.fisher import unidentified
from pm_gaussdep.network.graph import graph_of
from pm_gaussdep.network.inputs.designs import (
    Design,
    name_candidates,
    read_candidates,
    read_design,
)
from pm_gaussdep.network.inputs.parameters import match_labels
from pm_gaussdep.network.sem import SEM

MAX_CONDITIONS = 5_000


@dataclass(frozen=True, repr=False, eq=False)
class DesignAllocation:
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

    design: list[tuple[dict[Any, Any], int]]
    replicates: pd.Series
    relaxed: pd.Series
    costs: pd.Series
    score: float
    relaxed_score: float
    exhaustive: bool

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

    def __repr__(self) -> str:
        table = self.to_dataframe().query("replicates > 0").round(2).to_string()
        return (
            f"Design costing {self.cost:g}: expected score {self.score:.4g}, "
            f"{self.efficiency:.1%} of the relaxed optimum\n{table}"
        )


def optimize_design(
    sem: SEM,
    conditions: Any,
    budget: float,
    costs: Any = 1.0,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: Any = None,
    target: Any = None,
    intercepts: str = "shared",
    draws: int | None = 100,
    progressbar: bool = True,
) -> DesignAllocation:
    """Split a budget among conditions, in whole replicates, to maximise the expected score.

    Small problems are searched exhaustively. Larger ones round the best fractional split, and then
    trade replicates between conditions until no trade helps.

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
    check_limit("conditions", len(named), MAX_CONDITIONS, "Shortlist them with gd.rank_designs.")
    prices = _read_costs(costs, list(named), budget)
    aim = Objective.build(sem, criterion, parameters, target, intercepts, draws)
    base, options = (
        read_design(graph_of(aim.net), given or []),
        read_candidates(graph_of(aim.net), named),
    )
    open_ = prices <= budget * search.SLACK
    usable, price = list(compress(options.values(), open_)), prices[open_]
    evaluate = _evaluator(aim, base, usable, budget / price)

    even = budget / price / len(price)
    if not search.value(evaluate, even + 2, True):
        lost = unidentified(
            graph_of(aim.net), [*base, *(c for o in usable for c in 2 * o)], intercepts
        )
        names = join_labels(compress(graph_of(aim.net).parameter_labels, lost & aim.involved))
        raise NotIdentifiedError(
            f"No split of the budget can identify {names}. Add conditions in which those nodes "
            "are free, give the experiments already done as given=, or choose parameters=."
        )
    every = search.full_allocations(price, budget, search.EXHAUSTIVE)
    with progress(3, "Splitting the budget", progressbar and every is None) as advance:
        relaxed = search.relax(evaluate, price, budget, even)
        advance()
        if every is None:
            best = search.round_and_exchange(evaluate, price, budget, relaxed)
        else:
            columns = np.broadcast_to(np.arange(len(price)), every.shape)
            best = every[np.argmax(evaluate(0 * price, columns, every, False))]
        advance()
        if not (score := search.value(evaluate, best)):
            raise NotIdentifiedError(
                f"A budget of {budget:g} buys no design that identifies the parameters. Raise it, "
                "give the experiments already done as given=, or choose fewer parameters=."
            )
        # The whole-number split is a feasible start, so the relaxed optimum cannot fall below it.
        splits = [relaxed, best, search.relax(evaluate, price, budget, best)]
        bounds = [search.value(evaluate, split, True) for split in splits]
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


def _read_costs(costs: Any, names: list[Hashable], budget: float) -> NDArray[np.float64]:
    if isinstance(costs, Mapping | pd.Series):
        listed = list(dict(costs).values())
        costs = [listed[i] for i in match_labels("costs", list(costs.keys()), names)]
    prices = np.array(costs, dtype=float)
    if prices.shape not in ((), (len(names),)):
        raise ModelError(f"There are {prices.size} costs for {len(names)} conditions.")
    prices = np.broadcast_to(prices, len(names))
    if bad := list(compress(names, ~(np.isfinite(prices) & (prices > 0)))):
        raise ModelError(f"Costs must be positive and finite, and are not for {join_labels(bad)}.")
    if not prices.min() <= budget * search.SLACK < np.inf:
        raise ModelError(
            f"The budget ({budget:g}) must be finite and cover the cheapest condition, "
            f"{names[int(prices.argmin())]!r}, which costs {prices.min():g}."
        )
    return prices


def _evaluator(
    aim: Objective, base: list[Condition], options: list[list[Condition]], most: NDArray[np.float64]
) -> search.Evaluate:
    """Return a function that scores changes to an allocation; see `budget.Evaluate`.

    The information's sums are additive, so a change is scored without redoing the allocation.
    """
    plan = aim.plan([base, *options])
    packed, separate = plan.arrays, aim.intercepts != "shared"
    firsts, sizes = packed.entries[1:-1], np.diff(packed.entries[1:])

    def entries(
        start: search.Amounts, which: NDArray[np.int64], change: search.Amounts, relaxed: bool
    ) -> tuple[NDArray[Any], ...]:
        """Return how many entries each change has, their conditions, and their amounts."""
        counts = sizes[which] * (change != 0)
        own = np.repeat(firsts[which] - np.cumsum(counts) + counts, counts) + np.arange(
            counts.sum()
        )
        # An intercept is paid for with the first replicate; the relaxation spreads that cost.
        opened = (start[which] + change > 0) - 1.0 * (start[which] > 0)
        spent = separate * (change / most[which] if relaxed else opened)
        rows = packed.amounts[own, 0] * np.repeat(change, counts)
        return counts, own, np.column_stack([rows, np.repeat(spent, counts)])

    def evaluate(
        start: search.Amounts, which: NDArray[np.int64], change: search.Amounts, relaxed: bool
    ) -> search.Amounts:
        _, bought, paid = entries(0 * start, np.arange(len(start)), start, relaxed)
        counts, own, amounts = entries(start, which.ravel(), change.ravel(), relaxed)
        ends = np.cumsum([0, firsts[0] + len(bought), *counts.reshape(which.shape).sum(axis=1)])
        arrays = packed._replace(
            entries=ends.astype(np.int64),
            entry_condition=np.concatenate([np.arange(firsts[0]), bought, own]),
            amounts=np.concatenate([packed.amounts[: firsts[0]], paid, amounts]),
        )
        return plan._replace(arrays=arrays).scores(aim.rows, aim.wanted).mean(axis=0)

    return evaluate
