"""The draws and the aim over which designs are scored after sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_count
from pm_gaussdep.design.inputs.criteria import check_criterion, choose_parameters
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.fisher import Plan
from pm_gaussdep.network.graph import Network, graph_of
from pm_gaussdep.network.sem import SEM

#: The step of the central differences, in each parameter's natural scale.
_STEP = 1e-5
#: The most numbers in the covariances that a target is given at once.
_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Objective:
    """Draws of a model's parameters, and what a design should make precise."""

    net: Network
    criterion: str
    intercepts: str
    #: Shape ``(draw, weights + sigmas + intercepts)``.
    rows: NDArray[np.float64]
    #: One row that marks the parameters scored, or a target's gradient at each draw.
    wanted: NDArray[Any]
    #: An empty array with the dimensions and coordinates of the draws.
    batch: xr.DataArray

    @classmethod
    def build(
        cls, sem: Any, criterion: str, parameters: Any, target: Any, intercepts: str, draws: Any
    ) -> Self:
        """Check the options that `score_designs` documents."""
        if not isinstance(sem, SEM) or sem._batch is None:
            raise ModelError(
                "This needs a SEM of numbers: gd.SEM.from_posterior(net, idata), or fit.sem. "
                "Inside a model, use gd.DesignScore."
            )
        net, rows, batch = sem.net, sem._rows(), sem._batch
        if draws is not None and check_count("draws", draws) < len(rows):
            kept = np.linspace(0, len(rows) - 1, draws).round().astype(int)
            rows, batch = rows[kept], _samples(kept)
        check_criterion(criterion)
        if target is None:
            return cls(
                net,
                criterion,
                intercepts,
                rows,
                choose_parameters(graph_of(net), parameters)[None],
                batch,
            )
        if parameters is not None:
            raise ModelError("Give parameters= or target=, not both.")
        gradient = _target_gradient(net, rows, target)
        moves = gradient.any(axis=1)
        if not moves.any():
            raise ModelError(
                "The target does not change with the weights or sigmas, so no experiment can "
                "sharpen it. A total effect needs a directed path from the cause to the effect, "
                "and a PID atom that is exactly zero has no gradient."
            )
        if not moves.all():
            warn(
                f"The target is flat in {(~moves).sum()} of {len(rows)} draws, as a PID atom is "
                "where it is exactly zero. Designs are scored over the other draws.",
                ReliabilityWarning,
            )
            kept = batch["sample"].to_numpy() if "sample" in batch.dims else np.arange(len(rows))
            rows, gradient, batch = rows[moves], gradient[moves], _samples(kept[moves])
        return cls(net, "target", intercepts, rows, gradient, batch)

    @property
    def involved(self) -> NDArray[np.bool_]:
        """Which weights and sigmas matter in any draw."""
        return self.wanted.any(axis=0)

    def plan(self, designs: Sequence[Sequence[Condition]]) -> Plan:
        """Pack a base design and candidates."""
        return Plan.build(
            graph_of(self.net), designs, self.intercepts, self.criterion, self.involved
        )

    def part(self, draws: slice) -> tuple[NDArray[np.float64], NDArray[Any]]:
        """Return the arguments of `Plan.scores` for some of the draws."""
        return self.rows[draws], self.wanted[draws] if len(self.wanted) > 1 else self.wanted


def _samples(positions: NDArray[np.int64]) -> xr.DataArray:
    return xr.DataArray(np.zeros(len(positions), dtype=bool), {"sample": positions})


def _unpack(net: Network, rows: NDArray[np.float64]) -> SEM:
    weights, sigma, intercepts = np.split(rows, [len(net.edges), -len(net.nodes)], axis=-1)
    return SEM(net, intercepts, weights, sigma)


def _target_gradient(net: Network, rows: NDArray[np.float64], target: Any) -> NDArray[np.float64]:
    """Return the gradient of a target in the weights and sigmas, at each draw."""
    if callable(target):
        return np.array([_differences(net, row, target) for row in rows])
    if isinstance(target, str) or not hasattr(target, "__len__") or len(target) != 2:
        raise ModelError(
            f"target must be a (cause, effect) pair or a function of a SEM, not {target!r}."
        )
    cause, effect = graph_of(net).positions(target, "target node")
    gradient = np.zeros((len(rows), len(graph_of(net).parameter_labels)))
    for row, out in zip(rows, gradient, strict=True):
        effects = _unpack(net, row).total_effects().to_numpy()
        out[: len(net.edges)] = (
            effects[cause, graph_of(net).parents] * effects[graph_of(net).children, effect]
        )
    return gradient


def _differences(
    net: Network, row: NDArray[np.float64], target: Callable[[SEM], Any]
) -> NDArray[np.float64]:
    """Differentiate a function of a batch of models at one draw."""
    sigma = row[len(net.edges) : -len(net.nodes)]
    scales = np.concatenate([sigma[graph_of(net).children] / sigma[graph_of(net).parents], sigma])
    # The last step moves all the intercepts, by unequal amounts, to see whether they matter.
    steps = np.zeros((len(scales) + 1, len(row)))
    steps[:-1, : len(scales)] = np.diag(_STEP * scales)
    steps[-1, len(scales) :] = _STEP * sigma * np.sqrt(2 + np.arange(len(sigma)))
    points = np.concatenate([row + steps, row - steps])
    values = []
    size = max(_BATCH_CELLS // len(net.nodes) ** 2, 2)
    for start in range(0, len(points), size):
        batch = points[start : start + size]
        values.append(np.asarray(target(_unpack(net, batch)), dtype=float))
        if values[-1].shape != (len(batch),) or not np.isfinite(values[-1]).all():
            raise ModelError(
                "target must return one finite number for each model in a batch, but gave shape "
                f"{values[-1].shape} for {len(batch)}. Select one, as with .sel(atom='synergy')."
            )
    up, down = np.concatenate(values).reshape(2, -1)
    change = np.where(np.abs(up - down) > 1e-13 * np.abs(up).max(), up - down, 0.0)
    if change[-1]:
        raise ModelError(
            "The target depends on the intercepts, which the Fisher information profiles out. "
            "Use a function of the weights and sigmas, such as a total effect or a PID atom."
        )
    return change[:-1] / (2 * _STEP * scales)
