"""What a design should make precise, and its score by the D, A, E or c criterion."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import IdentifiabilityWarning, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, label_text
from pm_gaussdep._shared.limits import check_choice, check_count, check_known
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, LabelsLike
from pm_gaussdep.network.conditions import Condition, fixed_nodes
from pm_gaussdep.network.fisher import Blocks, Designs
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import explain_open, never_identified, not_identified
from pm_gaussdep.network.moments import check_equilibrium, effects_under
from pm_gaussdep.network.network import Network
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.sem import SEM, batch_of, models_of, sem_of

#: A ``(cause, effect)`` pair, or a function that gives one number for each model in a batch.
type Target = Sequence[Hashable] | Callable[[SEM], ArrayLike]

CRITERIA = ("D", "A", "E")
#: A difference below this share of a target's value is rounding error.
_ROUNDING = 1e-13
#: The step of the central differences, in each parameter's natural scale.
_STEP = 1e-5
#: The most numbers in the covariances that a target is given at once.
_BATCH_CELLS = 4_000_000


class Objective(NamedTuple):
    """Draws of a model's parameters, and what a design should make precise."""

    graph: Graph
    draws: Models
    criterion: str
    #: One row that marks the parameters scored, or the gradients of targets, of shape
    #: ``(draw, target, parameter)``.
    wanted: Floats
    #: A blank array with the dimensions of the draws, unless they are tensors.
    batch: Any

    @classmethod
    def of(cls, sem: SEM, criterion: str, parameters: LabelsLike, intercepts: str) -> Self:
        """Check the options of `DesignScore`."""
        graph, draws, batch = models_of(sem, intercepts)
        wanted = choose_parameters(graph, parameters)
        return cls(graph, draws, check_choice("criterion", criterion, CRITERIA), wanted, batch)

    @property
    def involved(self) -> Flags:
        """Which parameters matter in any draw."""
        return self.wanted.reshape(-1, self.wanted.shape[-1]).any(axis=0)

    def take(self, index: slice | Flags | Ints) -> Self:
        """Return the objective for some of the draws."""
        wanted = self.wanted[index] if len(self.wanted) > 1 else self.wanted
        return self._replace(draws=self.draws.take(index), wanted=wanted)

    def stable(self, designs: Iterable[Sequence[Condition]]) -> Flags:
        """Tell which draws settle under every condition of the designs, and say if any do not."""
        graph, fixed = self.graph, fixed_nodes(chain(*designs), len(self.graph.nodes))
        weights = self.draws.weights
        own = weights if self.batch.ndim or graph.groups else weights[0, 0]  # one model is refused
        stable = check_equilibrium(graph, own, fixed, stationary=True)
        return np.broadcast_to(stable, weights.shape[:2]).all(axis=1)

    def pack(self, designs: Sequence[Sequence[Condition]]) -> Designs:
        """Pack a base design and the candidates to add to it."""
        return Designs(self.graph, designs, self.involved)

    def scores(self, packed: Designs) -> Array:
        """Return numbers or a tensor ``(draw, candidate)``: 0 if singular, NaN if unstable."""
        if self.wanted.ndim == 3:
            return packed.apply(partial(_target_scores, self.wanted), self.draws)
        return packed.apply(partial(_scores, self.criterion, self.wanted[0]), self.draws)

    def explain(self, base: Sequence[Condition], design: Sequence[Condition]) -> str:
        """Say what a singular candidate "cannot identify", and what would."""
        new = (c if c.batch is None else c._replace(batch=("new", c.batch)) for c in design)
        graph, whole = self.graph, [*base, *new]
        if not (lost := not_identified(graph, whole) & self.involved).any():
            return "cannot identify the weights at these values."
        return explain_open(graph, whole, lost)

    def warn_singular(
        self, base: Sequence[Condition], designs: dict[Hashable, list[Condition]], singular: Flags
    ) -> None:
        """Warn of the candidates that score 0, and explain the first."""
        if names := list(compress(designs, singular)):
            warn(
                f"Singular designs get the worst score, 0: {join_labels(names)}. {names[0]!r} "
                f"{self.explain(base, designs[names[0]])} A knock-out says nothing about its own "
                "node: add the experiments already done with given=, or score fewer parameters=.",
                IdentifiabilityWarning,
            )


def _scores(criterion: str, wanted: Floats, found: list[Blocks], _: slice) -> Floats:
    """Return the geometric mean, harmonic mean or least eigenvalue of the ``wanted`` information.

    As the wanted parameters come last, their pivots are those of that information, and their
    vectors are a root of its inverse.
    """
    logs, variances = [], []
    for blocks in found:
        (vectors, pivots), own = blocks.factorise(), wanted[blocks.parameters]
        with np.errstate(divide="ignore"):
            logs.append(np.log(pivots[..., -own.shape[1] :][..., own > 0]).sum(axis=-1))
        if criterion == "E":
            root = np.nan_to_num(vectors * own[:, None])
            variances.append(np.linalg.eigvalsh(root.mT @ root).max(axis=(2, 3)))
        elif criterion != "D":
            variances.append(np.einsum("...bij,...bij,bj->...", vectors, vectors, own))
    geometric = np.exp(sum(logs) / wanted.sum())
    if criterion == "D":
        return geometric
    mean = np.max(variances, axis=0) if criterion == "E" else sum(variances) / wanted.sum()
    return np.sign(geometric) / np.maximum(mean, 1e-300)


def _target_scores(gradients: Floats, found: list[Blocks], draws: slice) -> Floats:
    """Return one over the mean variance of the targets."""
    each = (
        own.variances(np.moveaxis(gradients[draws][..., own.parameters], 1, -1)) for own in found
    )
    return 1 / np.concatenate(list(each), axis=2).sum(axis=2).mean(axis=-1)


def read_objective(
    sem: SEM,
    criterion: str,
    parameters: LabelsLike,
    targets: Sequence[Target | None],
    intercepts: str,
    draws: int | None,
) -> Objective:
    """Check the options of `score_designs`, and keep the draws that can be scored."""
    batch_of(sem, "Inside a model, use gd.DesignScore.")
    objective = Objective.of(sem, criterion, parameters, intercepts)
    graph, kept = objective.graph, np.arange(objective.batch.size)
    chosen = [target for target in targets if target is not None]
    if draws is not None and check_count("draws", draws) < len(kept):
        kept = np.linspace(0, len(kept) - 1, draws).round().astype(int)
    if chosen and parameters is not None:
        raise ModelError("Give parameters= or target=, not both.")
    if chosen:
        kept = kept[objective.take(kept).stable([_held(graph, target)] for target in chosen)]
        rows = objective.draws
        each = ([_gradient(sem.net, graph, rows.take([k]), t) for t in chosen] for k in kept)
        gradient = np.array([np.vstack(own) for own in each])
        if not (moves := gradient.any(axis=-1).all(axis=-1)).any():
            raise ModelError(
                "The target does not change with the weights or sigmas, so no experiment can "
                "sharpen it. A total effect needs a directed path from the cause to the effect, "
                "and a PID atom that is exactly zero has no gradient."
            )
        if not moves.all():
            warn(
                f"The target is flat in {(~moves).sum()} of {len(kept)} draws, as a PID atom is "
                "where it is exactly zero. Designs are scored over the other draws.",
                ReliabilityWarning,
            )
        objective = objective.take(kept := kept[moves])
        objective = objective._replace(criterion="target", wanted=gradient[moves])
    else:
        objective = objective.take(kept)
    if len(kept) == objective.batch.size:
        return objective
    return objective._replace(batch=xr.DataArray(np.zeros(len(kept), bool), {"sample": kept}))


def _held(graph: Graph, target: Target) -> Condition:
    """Return the condition under which a target is defined: a total effect sets its cause."""
    if callable(target):
        return Condition.observe(1)
    if isinstance(target, str) or not hasattr(target, "__len__") or len(target) != 2:
        raise ModelError(
            f"target must be a (cause, effect) pair or a function of a SEM, not {target!r}."
        )
    return Condition(graph.positions(target, "target node")[:1], np.zeros((1, 1)), 1)


def _gradient(net: Network, graph: Graph, draw: Models, target: Target) -> Floats:
    """Return the gradients of a target at one draw, with a row for each group that has one."""
    if callable(target):
        return _central_differences(net, graph, draw, target)
    (cause, effect), edges = graph.positions(target), graph.slots[:, : len(graph.edges)]
    held = np.arange(len(graph.nodes)) == cause
    gradient = np.zeros((len(edges), graph.slots.max() + 1))
    effects = effects_under(graph, draw.weights[0], held)
    paths = effects[:, cause, graph.parents] * effects[:, graph.children, effect]
    np.put_along_axis(gradient, edges, paths * ~held[graph.children], axis=1)
    return gradient


def _central_differences(
    net: Network, graph: Graph, draw: Models, target: Callable[[SEM], ArrayLike]
) -> Floats:
    sigma, weights = draw.sigma[0, 0], draw.weights[0, 0]
    spread = np.append(sigma, np.ones(len(graph.variables) - len(sigma)))
    scales = sigma[graph.children] / spread[graph.parents]
    # A dose may be in any units, so only its own weight tells the scale.
    dosed = (graph.parents >= len(sigma)) & (graph.parents < len(graph.columns)) & (weights != 0)
    scales[dosed] = np.abs(weights[dosed])
    sizes = _STEP * graph.spread(np.concatenate([scales, sigma, np.ones(len(graph.links))]))
    # The last step moves all the intercepts, by unequal amounts, to see whether they matter.
    step, count = np.arange(len(sizes) + 1)[:, None, None], draw.intercepts.size
    intercepts = _STEP * sigma * np.sqrt(2 + np.arange(count)).reshape(-1, len(sigma))
    moves, ends = (step == graph.slots) * sizes[graph.slots], np.cumsum([len(weights), len(sigma)])
    steps = (step == len(sizes)) * intercepts, *np.dsplit(moves, ends), 0 * step
    points = Models(*(np.vstack([at + by, at - by]) for at, by in zip(draw, steps, strict=True)))
    coords, dims = {graph.dim("group"): list(graph.groups)}, ("batch_0", graph.dim("group"), "own")
    points = Models(*(xr.DataArray(p, coords, dims) if graph.groups else p[:, 0] for p in points))
    values, size = [], max(_BATCH_CELLS // count // len(sigma), 2)
    for start in range(0, len(points.sigma), size):
        batch = points.take(slice(start, start + size))
        values.append(np.asarray(target(sem_of(net, batch)), dtype=float))
        if values[-1].shape != (len(batch.sigma),) or not np.isfinite(values[-1]).all():
            raise ModelError(
                "target must return one finite number for each model in a batch, but gave shape "
                f"{values[-1].shape} for {len(batch.sigma)}. Select one, as with "
                ".sel(atom='synergy')."
            )
    up, down = np.concatenate(values).reshape(2, -1)
    change = np.where(np.abs(up - down) > _ROUNDING * np.abs(up).max(), up - down, 0.0)
    if change[-1]:
        raise ModelError(
            "The target depends on the intercepts, which the Fisher information profiles out. "
            "Use a function of the weights and sigmas, such as a total effect or a PID atom."
        )
    return change[:-1] / (2 * sizes)


def choose_parameters(graph: Graph, parameters: LabelsLike) -> Floats:
    """Mark, in one row over `Graph.parameter_labels`, those that ``parameters`` names.

    What no design could identify is left as a nuisance, unless it is named or is all there is. A
    label without a group means that parameter in every group.
    """
    labels, possible = graph.parameter_labels, ~never_identified(graph)
    kinds = np.split(graph.slots, np.cumsum([len(graph.edges), len(graph.nodes)]), axis=1)
    sets = dict(zip(("weights", "sigma", "correlations"), kinds, strict=True))
    plain = replace(graph, varying=(False,) * 3).parameter_labels
    positions: dict[str, Any] = dict(zip(plain, graph.slots.T, strict=True))
    positions |= {label: position for position, label in enumerate(labels)} | sets
    chosen = list(sets) if parameters is None else as_labels(parameters, graph.edges)
    wanted = np.zeros(len(labels), dtype=bool)
    remedy = f"Give 'weights', 'sigma', (parent, child) pairs, or labels such as {labels[-1]!r}."
    for label in map(label_text, chosen):
        check_known("parameter", label, positions, remedy)
        wanted[positions[label]] = True
        possible[positions[label]] |= label not in sets
    if not wanted.any():
        raise ModelError("parameters is empty. Name at least one weight or sigma.")
    return np.array([wanted & possible if (wanted & possible).any() else wanted], dtype=float)
