"""What `sample_structure` and `StructurePosterior` ask of a model of the graph.

`GraphModel` is the interface. Beside it are the records that pass through it, the readers that
make them from users' conditions and designs, and the diagnostics that all samplers share.
Arrays run over the *columns*: the nodes and then the inputs, in the user's order and units.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network import conditions
from pm_gaussdep.network.checks.findings import Finding
from pm_gaussdep.network.do import Levels
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.storage import Fit, Marginals, Stored

type Conditions = Levels | Sequence[Levels | None] | Mapping[Any, Levels] | None
#: Entries are ``(do, replicates)`` or ``(do, replicates, shifts)``.
type Design = Sequence[tuple[Levels | None, int] | tuple[Levels | None, int, Levels | None]]
type Candidates = Mapping[Any, Design] | Iterable[Design]
#: Edges, as the positions of their parent and child.
type Pairs = list[tuple[int, int]]
#: `run_tasks`, with the user's workers and progress bar.
type Runner = Callable[[Callable[..., Floats], list[tuple[Any, ...]]], list[Floats]]

#: A direction is decided once it has this share of the pair's probability.
DECIDED = 0.9
_WORST_R_HAT, _WORST_EDGE_ERROR = 1.05, 0.1


class Options(NamedTuple):
    """The checked options of `sample_structure`. The defaults serve a refit inside a worker."""

    refinements: tuple[str, ...]
    group_variance: float | None
    method: str
    draws: int
    tune: int
    thin: int
    chains: int = 1
    off_target: bool = False
    random_seed: RandomSeed = None
    n_jobs: int | None = 1
    progressbar: bool = False

    def run_chains[T](self, chain: Callable[..., T], tasks: list[tuple[Any, ...]]) -> list[T]:
        """Run ``chain`` once for each tuple of arguments, on the user's workers."""
        run = partial(run_tasks, n_jobs=self.n_jobs, progressbar=self.progressbar)
        return run(chain, tasks, description="Sampling graphs")


class Treatment(NamedTuple):
    """One entry of a design. Its targets include every input."""

    targets: Ints
    #: Shape ``(1, target)``, or ``(replicate, target)`` if the values differ by replicate.
    values: Floats
    replicates: int
    #: What is added to each column's equation, in its own units.
    shifts: Floats


def treatment_rows(design: Sequence[Treatment]) -> tuple[Flags, Floats, Floats]:
    """Return the mask, the values (0 where free) and the shifts, one row for each replicate."""
    shifts = np.repeat([t.shifts for t in design], [t.replicates for t in design], axis=0)
    return *conditions.design_rows(
        [conditions.Condition(*t[:3]) for t in design], shifts.shape[1]
    ), shifts


class Fold(NamedTuple):
    """One condition that can be left out. The arrays have an entry for each column."""

    name: Hashable
    observed: Floats
    #: The mean of the untreated rows.
    control: Floats
    #: What the condition sets or shifts, and the inputs. These are not scored.
    targeted: Flags


class Summary(Protocol):
    """A model's way to reduce its sampled graphs to one. The arrays are (parent, child)."""

    #: The probability of an edge either way.
    adjacent: Floats
    #: The draw that best stands for all.
    best: int
    #: A template for the counts of ``shown`` and ``undecided`` edges, and lines to print below.
    headline: str
    caveats: list[str]

    @property
    def undecided(self) -> Flags:
        """The edges that the data leave open."""

    def shown(self, threshold: float) -> Pairs:
        """Return the edges of the summary graph, likeliest first."""

    def open_pairs(self, threshold: float) -> tuple[Pairs, Mapping[str, Array]]:
        """Return the likely but undecided edges, and columns that say what would decide them."""


class GraphModel(Protocol):
    """A likelihood for graphs, with its sampler.

    The class fits an experiment. An instance is made from what was stored, and from nothing else,
    so a result that comes from a file answers as a new one does.
    """

    #: The names that ``refinements=`` takes.
    refinements: ClassVar[tuple[str, ...]]
    #: Whether a graph may have cycles.
    feedback: ClassVar[bool]
    #: Whether rows with no target are controls, so that no target may be left out of the nodes.
    needs_controls: ClassVar[bool]
    hyperparameters: Mapping[str, float]

    def __init__(self, stored: Stored) -> None: ...

    @staticmethod
    def choose_method(nodes: int, inputs: int, options: Options) -> str:
        """Return ``"exact"`` or ``"mcmc"``, refusing options and sizes before any data are read."""

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Sample the posterior."""

    def predict(self, mask: Flags, values: Floats, shifts: Floats, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new group's, and single measurements.

        The arguments are (condition, column), and the result is (3, draw, condition, column).
        """

    def gains(
        self,
        designs: Sequence[Sequence[Treatment]],
        simulations: int,
        seed: np.random.SeedSequence,
        run: Runner,
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""

    def findings(self) -> list[Finding]:
        """Return every reason to doubt the result, worst first."""

    def warn(self) -> None:
        """Give the warnings of a new fit."""

    @property
    def summary(self) -> Summary:
        """The summary of the sampled graphs."""

    def total_effects(self) -> tuple[int, Iterator[Floats]]:
        """Return how many draws are used, and batches (draw, cause, effect) of total effects."""

    def folds(self) -> list[Fold]:
        """Return the conditions that can be left out."""

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one of `folds`; draw its observed mean, as (draw, column)."""

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix, or refuse if there is none."""

    def perturbations(self, ci_prob: float | None) -> pd.DataFrame:
        """Return the table of `StructurePosterior.perturbations`, or refuse."""


def pool_chains(halves: Floats, paths: Floats, traces: Sequence[Floats]) -> Marginals:
    """Combine Markov chains, and measure their disagreement.

    ``halves`` holds the edge probabilities of each half-chain, as (half, parent, child), and
    ``paths`` the share of draws with each directed path. R-hat and the effective sample size are
    ArviZ's, and the worst among the ``traces``, each of shape (chain, draw).
    """
    from arviz_stats.base import array_stats

    r_hat, ess = 1.0, float(traces[0].size)
    for trace in traces:
        if np.ptp(trace) > 0:
            split = trace if len(trace) > 1 else trace[:, : trace.shape[1] // 2 * 2].reshape(2, -1)
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat = float(np.fmax(r_hat, array_stats.rhat(split, method="z_scale")))
                ess = float(np.fmin(ess, array_stats.ess(trace)))
    edges, error = halves.mean(axis=0), halves.std(axis=0, ddof=1) / np.sqrt(len(halves))
    # The edge estimate is the finer one, and a path is at least as likely as its edge.
    ancestors = np.maximum(paths * (1 - np.eye(len(paths))), edges)
    return Marginals(edges, ancestors, error, r_hat, ess)


def disagreement(stored: Stored) -> list[Finding]:
    """Return a finding if the chains have not mixed."""
    r_hat, error = stored.attr("r_hat", 1.0), stored["edge_mcse"]
    if not (r_hat > _WORST_R_HAT or error.max() > _WORST_EDGE_ERROR):
        return []
    parent, child = (stored.columns[k] for k in divmod(int(error.argmax()), len(error)))
    remedy = (
        f"The chains disagree: R-hat is {r_hat:.2f}, and {(error > _WORST_EDGE_ERROR).sum()} edge "
        f"probabilities have a standard error above {_WORST_EDGE_ERROR} (the largest is "
        f"{error.max():.2f}, for {parent} -> {child}; see .idata['graph']['edge_mcse']). Raise "
        "tune and thin, or add tiers or other constraints."
    )
    return [Finding("chains", parent, child, r_hat, np.nan, remedy)]


def read_conditions(do: Conditions, shifts: Conditions) -> tuple[list[Hashable], Design]:
    """Return the names of several conditions, or none for a single one, and one row of each.

    A single ``do`` or ``shifts`` applies to all. If both are dicts, their names are pooled.
    """
    sets, pushes = _named("do", do), _named("shifts", shifts)
    by_name = isinstance(do, Mapping) and isinstance(shifts, Mapping)
    if sets and pushes and not by_name and list(sets) != list(pushes):
        raise ModelError("do and shifts must be lists of one length, or both dicts by name.")
    names = list(sets | pushes)

    def pick(given: Any, named: dict[Hashable, Levels | None], name: Hashable) -> Levels | None:
        return named.get(name) if named else given

    return names, [(pick(do, sets, k), 1, pick(shifts, pushes, k)) for k in names or [None]]


def _named(what: str, given: Conditions) -> dict[Any, Any]:
    """Return several conditions by name, or nothing for a single one."""
    if isinstance(given, Mapping | None):
        several = given and all(isinstance(c, Mapping) for c in given.values())
        return dict(given) if given and several else {}
    listed = given if isinstance(given, list | tuple) else ()
    if listed and all(isinstance(c, Mapping | None) for c in listed):
        return dict(enumerate(listed))
    raise ModelError(
        f"{what} must be a condition such as {{'Raf': 0.0, 'PKA': 0.0}}, or a non-empty list or "
        f"dict of conditions, not {given!r}."
    )


def read_treatments(graph: Graph, design: Any, inputs: Sequence[Hashable]) -> list[Treatment]:
    """Return a design's entries. ``graph`` has every column as a node; an unnamed input is 0."""
    found = []
    entries: Iterable[Any] = [design] if isinstance(design, Mapping | str) else design
    for entry in entries:
        shifts = None
        is_entry = isinstance(entry, tuple | list) and len(entry) in (2, 3)
        if is_entry and isinstance(entry[0], Mapping | None):
            do, shifts = dict.fromkeys(inputs, 0.0) | dict(entry[0] or {}), (*entry, None)[2]
            entry = do, entry[1]
        try:
            moved, amounts = conditions.read_condition(graph, shifts)
        except ModelError as error:
            raise ModelError(f"In shifts, which takes the form of do: {error}") from None
        for condition in conditions.read_design(graph, [entry]):
            if both := [graph.nodes[k] for k in condition.targets if moved[k]]:
                raise ModelError(
                    f"{join_labels(both)} cannot be shifted, being set already or an input. Give "
                    "its value in do."
                )
            found.append(Treatment(*condition[:3], np.asarray(amounts, dtype=float)))
    return found
