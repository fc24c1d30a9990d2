"""The D, A, E and c criteria of optimal design, for many candidates and draws."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.compiling import subroutine
from pm_gaussdep._shared.kernels import run_kernel
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import Array, Flags, Floats
from pm_gaussdep.network.conditions import Condition
from pm_gaussdep.network.fisher import (
    ALIASED,
    Blocks,
    DesignArrays,
    PackedDesigns,
    add_design,
    fill_block,
    kernel,
    observational_moments,
    sweep,
    workspace,
)
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.identifiability import generic_case
from pm_gaussdep.network.parameters import Models, Parameters
from pm_gaussdep.network.slepian_bangs import (
    DenseArrays,
    DenseDesigns,
    Information,
    informations,
    needs_dense,
)

CRITERIA = ("D", "A", "E", "target")
D, A, E, TARGET = range(len(CRITERIA))

type Packed = PackedDesigns | DenseDesigns

#: Even quick scores are split this finely, so that every worker gets some.
_DRAWS_PER_TASK = 250


class Objective(NamedTuple):
    """Draws of a model's parameters, and what a design should make precise."""

    graph: Graph
    draws: Models
    criterion: str
    intercepts: str
    #: One row that marks the weights and sigmas scored, or the gradients of targets, of shape
    #: ``(draw, target, parameter)``.
    wanted: Floats
    #: Whether readings have noise of their own.
    noisy: bool

    @property
    def involved(self) -> Flags:
        """Which weights and sigmas matter in any draw."""
        return self.wanted.reshape(-1, self.wanted.shape[-1]).any(axis=0)

    def take(self, index: slice | Flags) -> Self:
        """Return the objective for some of the draws."""
        wanted = self.wanted[index] if len(self.wanted) > 1 else self.wanted
        return self._replace(draws=self.draws.take(index), wanted=wanted)

    def pack(self, designs: Sequence[Sequence[Condition]]) -> Packed:
        """Pack a base design and the candidates to add to it."""
        if needs_dense(self.graph, self.noisy, designs):
            return DenseDesigns.build(self.graph, designs, self.intercepts)
        return PackedDesigns.build(self.graph, designs, self.intercepts, last=self.involved)

    def scores(self, packed: Packed) -> Array:
        """Return numbers or a tensor of shape ``(draw, candidate)``."""
        criterion = np.array([CRITERIA.index(self.criterion)])
        width, wanted = len(packed.arrays.entries) - 2, self.wanted.reshape(len(self.wanted), -1)
        if isinstance(packed, DenseDesigns):
            return run_kernel(dense_scores, width, *self.draws, wanted, criterion, *packed.arrays)
        rest = wanted[:, packed.order], criterion, *packed.arrays
        return run_kernel(scores, width, *self.draws[:3], packed.nodes, packed.edges, *rest)

    def blocks(self, packed: Packed, closed: bool) -> list[Blocks]:
        """Return each design's sums. If ``closed``, its open rows will be a batch of their own."""
        if isinstance(packed, DenseDesigns):
            return packed.blocks(self.draws, closed)
        return packed.blocks(self.draws)

    def always_singular(self, designs: Sequence[Sequence[Condition]]) -> Flags:
        """Tell which candidates leave a marked parameter open, whatever the parameters' values."""
        draws, scaled = generic_case(self.graph, designs, self.noisy)
        # Any criterion would tell; E has a kernel of its own, and compiling one is enough.
        criterion = "E" if self.criterion == "E" else "D"
        generic = self._replace(draws=draws, criterion=criterion)
        return generic.scores(generic.pack(scaled))[0] == 0

    def scores_in_tasks(
        self, packed: Packed, task_size: int, n_jobs: int | None, progressbar: bool = False
    ) -> Floats:
        """Return `scores`, with the draws split into tasks of ``task_size`` units of work."""
        count, each = len(self.draws.sigma), (len(packed.arrays.entries) - 2) * packed.cost
        size = min(max(task_size // max(each, 1), 1), _DRAWS_PER_TASK)
        if count <= size:
            return self.scores(packed)
        tasks = [(self.take(slice(start, start + size)), packed) for start in range(0, count, size)]
        show = progressbar and count * each > task_size
        return np.concatenate(
            run_tasks(
                Objective.scores,
                tasks,
                n_jobs=n_jobs,
                progressbar=show,
                description="Scoring designs",
            )
        )


def scores(arrays: tuple[Array, ...]) -> Floats:
    """Return the score of the base design plus each candidate, for each draw."""
    intercepts, weights, sigma, nodes, edges, wanted, criterion = arrays[:7]
    draws = intercepts.take(nodes, 1), weights.take(edges, 1), sigma.take(nodes, 1)
    return _scores((*draws, wanted, criterion, *arrays[7:]), True if criterion[0] == E else None)


@kernel
def _scores(arrays: tuple[Array, ...], spectral: bool | None) -> Floats:
    """Score draws in the kernels' order. If ``spectral`` is None, Numba compiles no LAPACK."""
    draws, wanted, criterion = Parameters(*arrays[:3]), arrays[3], arrays[4][0]
    designs = DesignArrays(*arrays[5:])
    result = np.zeros((len(draws.sigma), len(designs.entries) - 2))
    work = workspace(designs.first)
    sums, base = work[0], np.zeros(len(work[0]))
    for draw in range(len(result)):
        observed = observational_moments(draws, draw, designs.first, designs.parent)
        sums[:], sigma, own = 0.0, draws.sigma[draw], wanted[draw if len(wanted) > 1 else 0]
        add_design(work, np.int64(0), observed, designs)
        for i in range(len(sums)):
            base[i] = sums[i]
        for design in range(1, len(designs.entries) - 1):
            for i in range(len(sums)):
                sums[i] = base[i]
            add_design(work, design, observed, designs)
            result[draw, design - 1] = _score(work, sigma, own, criterion, designs, spectral)
    return result


@subroutine
def _score(
    work: tuple[Floats, ...],
    sigma: Floats,
    wanted: Floats,
    criterion: int,
    designs: DesignArrays,
    spectral: bool | None,
) -> float:
    """Return the criterion for the parameters where ``wanted`` is not 0, or 0 if it is singular.

    Among the edges into a node, wanted ones come last. For a target, ``wanted`` is its gradient.
    """
    first, edges = designs.first, len(designs.parent)
    sums, _, block, noise, pivots = work
    total, chosen, at = 0.0, 0, 0
    for j in range(len(first) - 1):
        parents, variance = first[j + 1] - first[j], sigma[j] ** 2
        own = fill_block(block, noise, sums, at, parents) / variance
        at += 2 + parents * (parents + 2)
        if wanted[edges + j]:
            if not own:
                return 0.0
            chosen += 1
            if criterion == D:
                total += np.log(own)
            elif criterion == E:
                total = max(total, 1.0 / own)
            else:
                total += wanted[edges + j] ** 2 / own
        start = 0
        while start < parents and not wanted[first[j] + start]:
            start += 1
        if start == parents:
            continue
        sweep(block, noise, pivots, parents)
        if criterion == TARGET:
            for a in range(parents):
                product = scale = 0.0
                for b in range(parents):
                    if pivots[b]:
                        product += block[a, b] * wanted[first[j] + b]
                        scale += abs(wanted[first[j] + b]) * np.sqrt(noise[a] / noise[b])
                if pivots[a]:
                    total -= variance * product * wanted[first[j] + a]
                elif abs(wanted[first[j] + a] - product) > ALIASED * scale:
                    return 0.0
            continue
        chosen += parents - start
        trace = 0.0
        for a in range(start, parents):
            if not pivots[a]:
                return 0.0
            trace -= variance * block[a, a]
            if criterion == D:
                total += np.log(pivots[a] / variance)
        if criterion == A:
            total += trace
        elif spectral is not None and trace > total:
            total = max(
                total, -variance * np.linalg.eigvalsh(block[start:parents, start:parents])[0]
            )
    if criterion == D:
        return np.exp(total / chosen)
    return (chosen if criterion == A else 1.0) / total if total else np.inf


def dense_scores(arrays: tuple[Array, ...]) -> Floats:
    """Return the score of the base design plus each candidate, or NaN with no equilibrium."""
    models, criterion, designs = Models(*arrays[:5]), arrays[6][0], DenseArrays(*arrays[7:])
    wanted = arrays[5].reshape(len(arrays[5]), -1, designs.width - designs.intercepts)
    kept = None if criterion == TARGET else wanted[0, 0] != 0
    result = np.full((len(models.sigma), len(designs.entries) - 2), np.nan)
    for draw, candidate, information in informations(models, designs, kept):
        if criterion == TARGET:
            whitened, lost = information.whiten(wanted[draw % len(wanted)].T)
            result[draw, candidate] = 0.0 if lost.any() else len(lost) / (whitened**2).sum()
        else:
            result[draw, candidate] = _precision(information, criterion)
    return result


def _precision(information: Information, criterion: int) -> float:
    """Return the geometric mean, harmonic mean or minimum of an information's eigenvalues."""
    count = len(information.units)
    if criterion == D:
        return np.exp(information.log_det() / count)
    whitened, lost = information.whiten(np.eye(count))
    if lost.any():
        return 0.0
    if criterion == A:
        return count / (whitened**2).sum()
    return 1 / np.linalg.eigvalsh(whitened.T @ whitened)[-1]
