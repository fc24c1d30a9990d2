"""What `sample_structure` and `StructurePosterior` ask of a model of the graph.

`GraphModel` is the interface. Beside it are the records that pass through it, the readers that
make them from users' conditions and designs, and the running of chains, which all samplers share.
Arrays run over the *columns*: the nodes and then the inputs, in the user's order and units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network.checks.findings import Finding
from pm_gaussdep.network.conditions import Setup, design_rows, read_condition, read_design
from pm_gaussdep.network.do import Levels
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.readings import Readout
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
#: More chains are run until no edge probability has a larger standard error than this.
_EDGE_ERROR = 0.1
#: The budget is so many runs, and so many runs × columns.
_MOST_RUNS, _MOST_WORK = 32, 3_200
#: Each half of a chain needs four draws for R-hat.
_FEWEST_DRAWS = 8


class Options(NamedTuple):
    """The checked options of `sample_structure`."""

    refinements: tuple[str, ...]
    group_variance: float | None
    method: str
    draws: int
    tune: int
    thin: int
    chains: int
    off_target: bool
    lags: int
    readout: Readout
    #: Whether the user gave ``readings=``.
    declared: bool
    random_seed: RandomSeed
    #: `run_tasks`, with the user's workers and progress bar.
    run: Callable[..., list[Any]]
    progressbar: bool


def sample_on(
    chain: Callable[..., Sequence[Array]],
    arguments: tuple[object, ...],
    options: Options,
    seed: np.random.SeedSequence,
    legs: int = 1,
) -> tuple[list[Array], Floats]:
    """Run fresh chains until the edge probabilities are precise, or the budget is spent.

    ``chain(*arguments, tune, draws, thin, seed)`` returns arrays with a row for each draw. The
    first is sparse, and holds the flattened weights. A chain is run as so many ``legs``, each with
    its own warm-up. Fresh runs help more than longer ones, since graphs have many separate modes.

    Returns
    -------
    draws
        Those arrays, for ``chains × draws`` draws taken evenly from all runs. An array that has
        one row for a whole run keeps them all.
    error
        Each edge probability's standard error, from the spread among runs or among their halves.
    """
    runs, batch = list[Sequence[Array]](), options.chains * legs
    lengths = options.tune, max(-(-options.draws // legs), 2), options.thin
    while True:
        tasks = [(*arguments, *lengths, own) for own in seed.spawn(batch)]
        runs += options.run(chain, tasks, description="Sampling graphs")
        present, half = [own[0] != 0 for own in runs], lengths[1] // 2
        halves = np.array([[own[:half].mean(axis=0), own[half:].mean(axis=0)] for own in present])
        shares = halves.reshape(2 * len(runs), -1), *[halves.mean(axis=1)] * (len(runs) > 1)
        error = np.max([own.std(axis=0, ddof=1) / np.sqrt(len(own)) for own in shares], axis=0)
        width = round(len(error) ** 0.5)
        if error.max() <= _EDGE_ERROR or len(runs) + batch > min(_MOST_RUNS, _MOST_WORK / width):
            break
    count, total = options.chains * options.draws, len(runs) * lengths[1]
    kept = np.arange(count) * total // count
    stacks = (
        sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
        for parts in zip(*runs, strict=True)
    )
    return [s[kept] if s.shape[0] == total else s for s in stacks], error.reshape(width, width)


def pool_draws(weights: sparse.csr_array, paths: Floats, error: Floats, fits: Floats) -> Marginals:
    """Return the marginals of what `sample_on` kept, given the share of draws with each path.

    R-hat and the effective sample size are ArviZ's, and the worse of those of the number of edges
    and of ``fits``, which has the shape (chain, draw).
    """
    from arviz_stats.base import array_stats

    r_hat, ess = (1.0, float(fits.size)) if fits.shape[1] >= _FEWEST_DRAWS else (np.nan, np.nan)
    for trace in (fits, np.diff(weights.indptr).reshape(fits.shape).astype(float)):
        if ess > 0 and np.ptp(trace) > 0:
            split = trace if len(trace) > 1 else trace[:, : trace.shape[1] // 2 * 2].reshape(2, -1)
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat = float(np.fmax(r_hat, array_stats.rhat(split, method="z_scale")))
                ess = float(np.fmin(ess, array_stats.ess(trace)))
    edges = shares_of(weights)
    # Paths may come from a part of the draws, and a path is at least as likely as its edge.
    return Marginals(edges, np.maximum(paths * (1 - np.eye(len(paths))), edges), error, r_hat, ess)


def shares_of(draws: sparse.csr_array) -> Floats:
    """Return the share of flattened square matrices in which each cell is not 0."""
    return (draws != 0).sum(axis=0).reshape(round(draws.shape[1] ** 0.5), -1) / draws.shape[0]


def are_levels(values: Floats) -> bool:
    """Tell whether the values of a set node are chosen levels, which recur, or noisy readings."""
    return len(np.unique(values)) <= len(values) / 2


class Treatment(NamedTuple):
    """One entry of a design, over the columns. Every input is ``held``.

    For predictions, the three arrays have a row for each of several conditions.
    """

    held: Flags
    #: One row, or one for each replicate if they differ; 0 where a node is free.
    values: Floats
    #: What is added to each column's equation, in its own units.
    shifts: Floats
    replicates: int


type Designs = Sequence[Sequence[Treatment]]


class Fold(NamedTuple):
    """One condition that can be left out. The arrays have an entry for each column."""

    name: Hashable
    observed: Floats
    #: The mean of the untreated rows.
    control: Floats
    #: What the condition sets or shifts, and the inputs. These are not scored.
    targeted: Flags
    #: For each input, its level if that is part of the condition, and otherwise 0.
    doses: Floats


class Summary:
    """The reduction of sampled graphs to one. The arrays are (parent, child).

    Attributes
    ----------
    edges, links, adjacent
        The probabilities of an edge, of a link, and of an edge either way or a link.
    targeted
        The columns that were set or shifted, and the inputs.
    caveats
        Lines to print below the graph.
    """

    acyclic = False

    def __init__(self, stored: Stored, targeted: Flags) -> None:
        self.stored, self.targeted, self.caveats = stored, targeted, list[str]()
        self.edges, width = stored["edge_probability"], len(targeted)
        links, present = stored.unpack("correlation", width**2) != 0, stored.weights != 0
        turned = present[:, np.arange(width**2).reshape(width, width).T.ravel()]
        self.links, self._both = shares_of(links), shares_of(present * turned)
        # The edges of an exact or a released result are not just those of its draws.
        overlap = shares_of(present) + shares_of(turned) - shares_of(present + turned + links)
        surest = np.maximum(self.edges, self.edges.T)
        self.adjacent = np.clip(self.edges + self.edges.T - overlap, surest, 1)

    @cached_property
    def best(self) -> int:
        """The draw that best stands for all: that with the fewest wrong edges to be expected."""
        return int(np.argmax((self.stored.weights != 0) @ (self.edges.ravel() - 0.5)))

    @cached_property
    def reversible(self) -> Floats:
        """1 where only a new kind of experiment can decide an edge, and 0 elsewhere."""
        return (self._split & ~self.targeted[:, None]).astype(np.float64)

    @cached_property
    def undecided(self) -> Flags:
        """The edges that the data leave open."""
        return self._split | (self.reversible > 0.5)

    @property
    def _split(self) -> Flags:
        """The pairs that surely have neither one edge, nor a link alone."""
        alone = self.adjacent - self.edges - self.edges.T
        return np.max([self.edges, self.edges.T, alone], axis=0) < DECIDED * self.adjacent

    def joined(self, threshold: float) -> Pairs:
        """Return the likelier edge of each pair above ``threshold``, or both for a loop."""
        edges = self.edges
        likelier = (edges > edges.T) | np.triu(edges == edges.T, 1)
        chosen = np.argwhere((self._both > threshold) | (likelier & (self.adjacent > threshold)))
        return [(i, j) for i, j in chosen[np.argsort(-edges[*chosen.T], kind="stable")].tolist()]

    def shown(self, threshold: float) -> tuple[Pairs, Pairs]:
        """Return the edges and the links of the summary graph, likeliest first.

        A pair is a link if that is likelier than its edges together. An edge is turned if it would
        close a loop, unless it is above ``threshold`` and loops are possible.
        """
        graph, pairs = nx.empty_graph(len(self.edges), nx.DiGraph), []
        linked = (self.links > self.edges + self.edges.T) | (self.links > max(threshold, DECIDED))
        for i, j in self.joined(threshold):
            if self.edges[i, j] > threshold or not linked[i, j]:
                turn = self.acyclic or (self.edges[i, j] <= threshold and self.edges[j, i] > 0)
                pairs.append((j, i) if turn and nx.has_path(graph, j, i) else (i, j))
                graph.add_edge(*pairs[-1])
        links = np.argwhere(np.triu(linked & (self.adjacent > threshold)))
        return pairs, [(i, j) for i, j in links.tolist()]

    def open_pairs(self, threshold: float) -> Pairs:
        """Return the undecided pairs that are joined with a probability above ``threshold``."""
        return [pair for pair in self.joined(threshold) if self.undecided[pair]]

    def reason(self, parent: int, child: int) -> str:
        """Say what an undecided edge needs."""
        needed = "a" if self.reversible[parent, child] > 0.5 else "more replicates, or a cleaner"
        return f"needs {needed} perturbation of {self.stored.columns[parent]}"


class GraphModel(ABC):
    """A likelihood for graphs, with its sampler.

    The class fits an experiment. An instance is made from what was stored, and from nothing else,
    so a result that comes from a file answers as a new one does.
    """

    #: The names that ``refinements=`` takes.
    refinements: ClassVar[tuple[str, ...]] = ()
    #: Whether a graph may have cycles.
    feedback: ClassVar[bool] = True
    #: The defaults of ``tune`` and ``thin``.
    effort: ClassVar[tuple[int, int]] = 500, 2
    #: The kinds of finding that give no warning.
    harmless: ClassVar[tuple[str, ...]] = ("heavy tails", "influential row")
    hyperparameters: Mapping[str, float]

    def __init__(self, stored: Stored) -> None:
        self.stored = stored

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, which a worker has no use for or builds again."""
        return {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}

    @staticmethod
    @abstractmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Sample the posterior."""

    @abstractmethod
    def predict(self, conditions: Treatment, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new group's, and single measurements.

        The result is (3, draw, condition, column).
        """

    @abstractmethod
    def gains(
        self, designs: Designs, simulations: int, seed: np.random.SeedSequence, run: Runner
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""

    @cached_property
    @abstractmethod
    def summary(self) -> Summary:
        """The summary of the sampled graphs."""

    @abstractmethod
    def folds(self) -> list[Fold]:
        """Return the conditions that can be left out."""

    @abstractmethod
    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one of `folds`; draw its observed mean, as (draw, column)."""

    def hidden_effects(self, draws: Ints) -> Floats | float:
        """Return what inputs do by way of hidden causes: (draw, input, node), in standard units."""
        return 0.0

    def findings(self) -> list[Finding]:
        """Return every reason to doubt the result, worst first. This one holds for any model."""
        error, columns = self.stored["edge_mcse"], self.stored.columns
        parent, child = (columns[k] for k in divmod(int(error.argmax()), len(error)))
        remedy = (
            f"The chains disagree: {(error > _EDGE_ERROR).sum()} edge probabilities have a "
            f"standard error above {_EDGE_ERROR} (the largest is {error.max():.2f}, for {parent} "
            f"-> {child}; see .idata['graph']['edge_mcse']). Raise chains, or add constraints."
        )
        found = Finding("chains", parent, child, error.max(), np.nan, remedy)
        return [found] if error.max() > _EDGE_ERROR else []

    def doubts(self) -> list[Finding]:
        """Return those `findings` that the probabilities do not allow for."""
        return [finding for finding in self.findings() if finding.kind not in self.harmless]

    def warn_of_data(self) -> None:  # noqa: B027
        """Give those warnings about single rows that need the fitted graph."""

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix, or refuse if there is none."""
        raise ModelError(
            "Only with using='rows' has a graph a closed-form score. Compare graphs by "
            "edge_probability, or by how often they occur in graphs()."
        )

    def perturbations(self, ci_prob: float | None) -> pd.DataFrame:
        """Return the table of `StructurePosterior.perturbations`, or refuse."""
        raise ModelError("Only using='responses' reports the strength of each perturbation.")


def read_conditions(do: Conditions, shifts: Conditions) -> tuple[list[Hashable], Design]:
    """Return the names of several conditions, or none for a single one, and one row of each.

    A single ``do`` or ``shifts`` applies to all. If both are dicts, their names are pooled.
    """
    sets, pushes = _named("do", do), _named("shifts", shifts)
    by_name = isinstance(do, Mapping) and isinstance(shifts, Mapping)
    if sets and pushes and not by_name and list(sets) != list(pushes):
        raise ModelError("do and shifts must be lists of one length, or both dicts by name.")
    names = list(sets | pushes)
    given: Any = [(sets.get(k) if sets else do, pushes.get(k) if pushes else shifts) for k in names]
    return names, [(own, 1, moved) for own, moved in given or [(do, shifts)]]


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
    found, width = [], len(graph.nodes)
    entries: Iterable[Any] = [design] if isinstance(design, Mapping | str) else design
    for entry in entries:
        shifts, is_entry = None, isinstance(entry, tuple | list) and len(entry) in (2, 3)
        if is_entry and isinstance(entry[0], Mapping | None):
            do = entry[0].copy() if isinstance(entry[0], Setup) else Setup(entry[0])
            do.update({label: 0.0 for label in inputs if label not in do})
            entry, shifts = (do, entry[1]), (*entry, None)[2]
        try:
            moved, amounts = read_condition(graph, shifts)
        except ModelError as error:
            raise ModelError(f"In shifts, which takes the form of do: {error}") from None
        for own in read_design(graph, [entry]):
            if own.batch is not None or own.missing or own.depth:
                raise ModelError(
                    "A learned graph takes no batch=, missing= or readings= in a Setup: each entry "
                    "is a new group, and every node is read as before. Give a plain {node: value}."
                )
            if both := [graph.nodes[k] for k in own.targets if moved[k]]:
                raise ModelError(
                    f"{join_labels(both)} cannot be shifted, being set already or an input. Give "
                    "its value in do."
                )
            mask, values = design_rows([own._replace(replicates=len(own.values))], width)
            found.append(Treatment(mask[0], values, amounts, own.replicates))
    return found
