"""Splitting a budget among conditions, and the least budget that reaches a precision."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain, compress, count
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import as_dict, in_order, join_labels, label_index
from pm_gaussdep._shared.limits import Limit, check_count, check_kind, check_number
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats, LabelsLike, ValuesLike
from pm_gaussdep.design.objective import Objective, Target, choose_parameters, read_objective
from pm_gaussdep.design.search import RESTARTS, SLACK, Allocations, Found, Search, repeat_design
from pm_gaussdep.network.candidates import Candidates, name_candidates, read_candidates
from pm_gaussdep.network.conditions import Condition, Design, DesignList, Setup, read_design
from pm_gaussdep.network.identifiability import identifying_knockouts, name_parameters
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.sem import SEM


@dataclass(frozen=True, repr=False, eq=False)
class DesignAllocation(Displayed):
    """The plan that `optimize_design` or `least_budget` returns.

    Attributes
    ----------
    design : list of (do, replicates)
        The experiment to run.
    plan : pandas.DataFrame
        The same as a table: each condition to run, with its block, levels, replicates and cost.
    replicates : pandas.Series
        Whole replicates of each condition.
    relaxed : pandas.Series
        The best split if replicates could be divided.
    costs : pandas.Series
        The cost of one replicate of each condition.
    score : float
        The expected score, with the experiments already done.
    relaxed_score : float
        A bound on the score of every split, even of fractions, from the equivalence theorem.
    prob : float or None
        From `least_budget`, the probability that the plan reaches the standard error.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)
    >>> best = gd.optimize_design(sem, {"watch": {}, "a off": {"a": 0.0}}, budget=10)
    >>> best.cost, best.efficiency > 0.99
    (10.0, True)
    """

    design: DesignList
    plan: pd.DataFrame
    replicates: pd.Series
    relaxed: pd.Series
    costs: pd.Series
    score: float
    relaxed_score: float
    prob: float | None = None
    _number_format = None

    @property
    def cost(self) -> float:
        """What the design spends."""
        return float(self.replicates @ self.costs)

    @property
    def efficiency(self) -> float:
        """The score as a share of the bound. The best whole design may be below 1 too."""
        return self.score / self.relaxed_score

    def to_dataframe(self) -> pd.DataFrame:
        """Return each condition's replicates, what they cost, and the relaxed optimum."""
        spent = self.replicates * self.costs
        return pd.DataFrame({"replicates": self.replicates, "cost": spent, "relaxed": self.relaxed})

    def _parts(self) -> Parts:
        chance = "" if self.prob is None else f"precise enough in {self.prob:.0%} of draws, "
        return [
            f"Design costing {self.cost:g}: {chance}expected score {self.score:.4g}, "
            f"{self.efficiency:.1%} of the relaxed optimum",
            self.plan.round(4).astype(object).where(self.plan.notna(), ""),
        ]


def optimize_design(
    sem: SEM,
    conditions: Candidates,
    budget: float,
    costs: ValuesLike = 1.0,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: LabelsLike = None,
    target: Target | None = None,
    intercepts: str = "shared",
    block_size: int | None = None,
    draws: int | None = 100,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> DesignAllocation:
    """Split a budget among conditions, in whole replicates, to maximise the expected score.

    The search finds the best split into fractions, rounds it, and trades replicates between
    conditions, with restarts. The same call always gives the same plan.

    Parameters
    ----------
    sem : SEM
        Draws from `SEM.from_posterior`, or a single model.
    conditions : mapping, list or DataFrame
        From any name to a ``{node: value}``, or a table with a row for each condition. A design in
        its place, as from `candidate_designs`, is bought whole, and counts as one replicate.
    budget : float
    costs : float, mapping, list or label, default 1.0
        The cost of one replicate of each condition, or the column of the table that holds it.
    given, criterion, parameters, target, intercepts, progressbar
        As for `score_designs`.
    block_size : int, optional
        Run the new rows in blocks, such as plates, of at most this many. Each is a new batch.
    draws : int or None, default 100
        Average over at most this many draws, evenly spaced.
    n_jobs : int, optional
        Workers, through joblib, to find each condition's information. The result does not depend
        on it.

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
    objective = read_objective(sem, criterion, parameters, [target], intercepts, draws)
    problem = _Problem(objective, conditions, costs, given, block_size, budget, n_jobs)
    with progress(RESTARTS, "Splitting the budget", progressbar) as advance:
        found = problem.search(budget).run(advance)
    if fault := problem.fault(read_design(objective.graph, (plan := problem.result(found)).design)):
        raise NotIdentifiedError(
            f"The best design found for a budget of {budget:g} {fault} A larger budget would do, "
            "as may the experiments already done, as given=, or fewer parameters=."
        )
    return plan


def least_budget(
    sem: SEM,
    conditions: Candidates,
    standard_error: float,
    costs: ValuesLike = 1.0,
    given: Design | None = None,
    *,
    parameters: LabelsLike = None,
    target: Target | Sequence[Target] | None = None,
    prob: float = 0.9,
    intercepts: str = "shared",
    block_size: int | None = None,
    draws: int | None = 100,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> DesignAllocation:
    """Find the cheapest plan that gives chosen weights or effects a stated standard error.

    Each budget is split so as to make the largest of their errors small, and the least budget that
    suffices is found by bisection, in steps of the lowest cost. With the default costs, the plan's
    ``cost`` is the number of rows needed.

    Parameters
    ----------
    sem, conditions, costs, given, intercepts, block_size, draws, n_jobs, progressbar
        As for `optimize_design`.
    standard_error : float
        The largest error that any of the chosen quantities may have.
    parameters : optional
        As for `score_designs`, but the default is all the weights.
    target : (cause, effect), callable or a list of these, optional
        Total effects or other functions, in place of ``parameters``.
    prob : float, default 0.9
        The errors depend on the unknown parameters. They must all be small enough in this share of
        the draws of ``sem``.

    Returns
    -------
    DesignAllocation
        Its score is the expected precision of the quantity that is least precise. It is empty if
        the experiments already done suffice.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("drug", "a")], inputs="drug"), 0, weights=1, sigma=2)
    >>> doses = {"none": {}, "full": {"drug": 1.0}}
    >>> gd.least_budget(sem, doses, standard_error=0.5).replicates.to_dict()
    {'none': 32, 'full': 32}
    """
    check_number("standard_error", standard_error, "a positive number", lambda e: 0 < e < np.inf)
    check_number("prob", prob, "above 0 and at most 1", lambda p: 0 < p <= 1)
    several = isinstance(target, list) and all(callable(t) or isinstance(t, tuple) for t in target)
    targets: Any = target if several else [target]
    chosen = "weights" if parameters is None and all(t is None for t in targets) else parameters
    objective = read_objective(sem, "A", chosen, targets, intercepts, draws)
    objective = objective._replace(criterion="worst")
    problem = _Problem(objective, conditions, costs, given, block_size, None, n_jobs)
    step = problem.prices.min()

    def chance(found: Found) -> float:
        precisions = problem.space.scores(found.whole[None])
        return float(np.mean(precisions * standard_error**2 * _ROUNDING >= 1))

    nothing = np.zeros((1, len(problem.prices)))
    best, low, high = Found(nothing, nothing, 0.0), 0, 0
    with progress(None, "Seeking the least budget", progressbar) as advance:
        while chance(best) < prob or high > low + 1:  # bisect with quick searches
            steps = (low + high) // 2 if high else 4 * low + 1
            Limit.ROWS.check(steps, "Ask for a larger standard_error.", "that would be needed")
            if chance(found := problem.search(steps * step).run(advance, restarts=0)) >= prob:
                best, high = found, steps
            else:
                low = steps
        while high > 1 and chance(found := problem.search((high - 1) * step).run(advance)) >= prob:
            best, high = found, high - 1
    return problem.result(best, chance(best))


def fewest_knockouts(
    net: Network,
    given: Design | None = None,
    *,
    parameters: LabelsLike = None,
    max_targets: int = 1,
) -> list[dict[Hashable, float]]:
    """Return a smallest set of knock-outs that would identify a network's parameters.

    They come on top of untreated rows and of several doses of each input. The answer holds for
    almost all values of the parameters. Other sets of the same size may do as well.

    Parameters
    ----------
    net : Network
    given : design, optional
        The experiments already done.
    parameters : optional
        As for `DesignScore`. The default is all that any design could identify.
    max_targets : int, default 1
        The most nodes that one experiment may knock out.

    Returns
    -------
    list of {node: 0.0}
        One condition for each experiment. It is empty if none is needed.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b"), ("h", "a"), ("h", "b")], hidden="h")
    >>> gd.fewest_knockouts(net)
    [{'a': 0.0}]
    """
    check_kind(net, Network, "gd.Network(edges)")
    graph = graph_of(net)
    most = min(check_count("max_targets", max_targets, limit=None), len(graph.nodes))
    wanted, done = choose_parameters(graph, parameters)[0] > 0, read_design(graph, given or [])
    found, lost = identifying_knockouts(graph, done, wanted, most)
    if lost.any():
        raise NotIdentifiedError(
            f"No knock-outs of up to {most} at a time can identify {name_parameters(graph, lost)}. "
            "Raise max_targets, or leave those out with parameters=."
        )
    return [{graph.nodes[j]: 0.0 for j in own} for own in found]


#: An error that exceeds the stated one by less than this factor meets it.
_ROUNDING = 1 + 1e-8


class _Problem:
    """The options that a budget can buy, read against a network and tabulated."""

    def __init__(
        self,
        objective: Objective,
        conditions: Candidates,
        costs: ValuesLike,
        given: Design | None,
        block_size: int | None,
        budget: float | None,
        n_jobs: int | None,
    ) -> None:
        graph = objective.graph
        self.named = name_candidates(graph, conditions, costs if isinstance(costs, str) else None)
        Limit.BUDGETED.check(len(self.named), "Shortlist them with gd.rank_designs.")
        self.costs = _read_costs(costs, conditions, list(self.named), budget)
        self.base = read_design(graph, given or [])
        options = list(read_candidates(graph, self.named).values())
        rows = np.array([sum(c.replicates for c in option) for option in options], dtype=float)
        self.open = (rows > 0) & (self.costs <= (budget or np.inf) * SLACK)
        self.block_size = block_size
        if block_size is not None:
            size = check_count("block_size", block_size, 2, Limit.ROWS)
            if graph.per_condition or {c.batch for c in chain(*options)} - {None}:
                raise ModelError(
                    "block_size chooses the batches, so give the conditions none of their own, and "
                    "leave intercepts='shared'."
                )
            if large := list(compress(self.named, rows > size)):
                raise ModelError(
                    f"{join_labels(large)} has more rows than a block of {size}. Give each "
                    "condition one replicate, and the search will choose how many."
                )
            self.base = [c._replace(batch=_DONE) if c.batch is None else c for c in self.base]
        self.prices, self.rows = self.costs[self.open], rows[self.open]
        options = list(compress(options, self.open))
        if not (stable := objective.stable(designs := [self.base, *options])).any():
            raise ModelError("No draw has an equilibrium under every condition. Leave some out.")
        self.objective = objective.take(stable)
        self.space = Allocations(self.objective, designs, block_size is not None, n_jobs)
        every = [
            c if c.batch is None else c._replace(batch=(at, c.batch))
            for at, option in enumerate(options)
            for c in repeat_design(option, 2)  # a sigma needs two rows
        ]
        if fault := self.fault(every):
            raise NotIdentifiedError(
                f"However the budget is split, the design {fault} Add such conditions, give the "
                "experiments already done as given=, or choose parameters=."
            )

    def search(self, budget: float) -> Search:
        """Return the search for one budget."""
        if self.block_size is not None:
            plates = budget * (self.rows / self.prices).max() / self.block_size
            Limit.BLOCKS.check(int(np.ceil(plates / SLACK)), "Plan a few blocks, and repeat them.")
        return Search(self.space, self.prices, budget, self.rows, self.block_size)

    def fault(self, design: Sequence[Condition]) -> str:
        """Say what a design, with the runs already done, "cannot identify", if anything."""
        first = self.objective.take(slice(1))
        singular = first.scores(first.pack([self.base, design])).item() == 0
        return self.objective.explain(self.base, design) if singular else ""

    def _entries(self, name: Hashable, units: int, block: Hashable) -> DesignList:
        """Return so many units of an option as users write designs. With lags each is a track."""
        tracks, length = (units, 1) if self.objective.graph.lags else (1, units)
        entries: DesignList = []
        for do, rows in self.named[name]:
            setup = do.copy() if isinstance(do, Setup) else Setup(do)
            setup.update({k: np.tile(v, length) for k, v in setup.items() if np.ndim(v)})
            if self.block_size is not None:
                setup.batch = block
            elif setup.batch is not None:
                setup.batch = name, setup.batch
            entries += [(setup, rows * length)] * tracks
        return entries

    def result(self, found: Found, prob: float | None = None) -> DesignAllocation:
        """Label what a search found."""
        index, taken = label_index(self.named, "condition"), {c.batch for c in self.base}
        whole, relaxed = np.zeros((len(found.whole), len(index)), dtype=int), np.zeros(len(index))
        whole[:, self.open], relaxed[self.open] = found.whole, found.relaxed.sum(axis=0)
        labels = (label for k in count(1) if (label := f"block {k}") not in taken)
        plates, bought = np.nonzero(whole)
        blocks, units = np.array([next(labels) for _ in whole])[plates], whole[plates, bought]
        runs = list(map(self._entries, index[bought], units.tolist(), blocks.tolist()))
        plan = pd.DataFrame([_columns(entries) for entries in runs], index[bought])
        if self.block_size is not None:
            plan.insert(0, "block", blocks, allow_duplicates=True)
        score = float(self.space.scores(found.whole[None]).mean())
        return DesignAllocation(
            design=list(chain(*runs)),
            plan=plan.assign(replicates=units, cost=units * self.costs[bought]),
            replicates=pd.Series(whole.sum(axis=0), index, name="replicates"),
            relaxed=pd.Series(relaxed, index, name="relaxed"),
            costs=pd.Series(self.costs, index, name="cost"),
            score=score,
            relaxed_score=max(found.bound, score),
            prob=prob,
        )


#: The batch of the runs already done, if they have none and the new ones come in blocks.
_DONE = "done"


def _columns(entries: list[tuple[Any, int]]) -> dict[Hashable, Any]:
    """Return what a plan shows of an option with one condition: its levels, group and depth."""
    setup = entries[0][0]
    options = {"group": setup.group, "depth": getattr(setup.readings, "depth", None)}
    shown = setup | {k: v for k, v in options.items() if v is not None}
    alone = all(do is setup for do, _ in entries)
    return {k: v for k, v in shown.items() if alone and not np.ndim(v)}


def _read_costs(
    costs: ValuesLike, conditions: Candidates, names: list[Hashable], budget: float | None
) -> Floats:
    if isinstance(costs, str):
        if not hasattr(conditions, "columns"):
            raise ModelError(f"costs={costs!r} names a column, so give the conditions as a table.")
        costs = read_table(conditions, "conditions").numbers([costs])[:, 0]
    prices = np.array(in_order("costs", as_dict(costs), names), dtype=float)
    if prices.shape not in ((), (len(names),)):
        raise ModelError(f"There are {prices.size} costs for {len(names)} conditions.")
    prices = np.broadcast_to(prices, len(names))
    if bad := list(compress(names, ~(np.isfinite(prices) & (prices > 0)))):
        raise ModelError(f"Costs must be positive and finite, and are not for {join_labels(bad)}.")
    if budget is not None:
        if not prices.min() <= budget * SLACK < np.inf:
            raise ModelError(
                f"The budget ({budget:g}) must be finite and cover the cheapest condition, "
                f"{names[int(prices.argmin())]!r}, which costs {prices.min():g}."
            )
        Limit.ROWS.check(int(budget / prices.min()), "Lower the budget.", "that the budget buys")
    return prices
