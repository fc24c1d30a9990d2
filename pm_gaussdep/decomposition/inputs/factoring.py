"""From chosen variables of a covariance to their checked Cholesky factor."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import check_count
from pm_gaussdep._shared.types import Array, Floats, LabelsLike, Tensor
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import atoms_of_factor, atoms_of_matrix, block_slices
from pm_gaussdep.decomposition.inputs.blocks import Blocks, block_labels, check_blocks
from pm_gaussdep.decomposition.inputs.covariance import Covariance
from pm_gaussdep.decomposition.inputs.diagnosis import (
    SINGULAR,
    all_symmetric,
    asymmetric,
    diagnose,
    differ,
)

#: Numbers handled at a time, so that the work stays in the processor's cache.
_CHUNK = 2**16
_LEAST_CHUNK = 128
#: A tensor of up to this many chosen variables is worked entry by entry.
_SPLIT_UP_TO = 5
#: With up to this many, one matrix costs more in calls than in arithmetic.
_SMALL = 30


@dataclass(frozen=True)
class Selection:
    """The variables chosen from a covariance: first the conditions, then each block."""

    cov: Covariance
    positions: list[int]
    labels: list[Hashable]
    conditions: int
    sizes: list[int]

    @property
    def blocks(self) -> list[list[Hashable]]:
        """The labels of each block."""
        return [self.labels[self.conditions :][part] for part in block_slices(self.sizes)]

    def apply(self, function: Callable[[Array], Array] = lambda factor: factor) -> Array:
        """Return ``function`` of the blocks' Cholesky factor, given the conditions."""
        values, free = self.cov.values, slice(self.conditions, None)
        if is_tensor(values):
            return function(self._symbolic_factor(values)[..., free, free])
        batch, size = values.shape[:-2], len(self.positions)
        flat = values.reshape(math.prod(batch), *values.shape[-2:])
        unstable = np.isnan(flat[:, 0, 0]) & (self.cov.net is not None)
        if unstable.any():
            flat = np.where(unstable[:, None, None], np.eye(flat.shape[-1]), flat)
        step = max(_CHUNK // size**2, min(_LEAST_CHUNK, 100 * _CHUNK // size**2), 1)
        parts = [
            function(self._factor(flat[start : start + step], start)[..., free, free])
            for start in range(0, max(len(flat), 1), step)
        ]
        found = np.concatenate(parts)
        found[unstable] = np.nan
        return found.reshape(batch + parts[0].shape[1:])

    def atoms(self, measures: Sequence[str], dof: float | None = None) -> Array:
        """Return the atoms ``(..., measure, atom)`` of three blocks, in nats."""
        values = self.cov.values
        plain = dof is None and not self.conditions and len(self.positions) <= _SMALL
        if plain and type(values) is np.ndarray and values.ndim == 2:
            own = values.take(self.positions, 0).take(self.positions, 1).astype(float, copy=False)
            if np.isfinite(own).all() and ((own == own.T).all() or not asymmetric(own).any()):
                found = atoms_of_matrix(own, self.sizes, measures)
                if found is not None:
                    return found
        return self.apply(lambda factor: atoms_of_factor(factor, self.sizes, measures, dof))

    def degrees(self, sample_size: int | None) -> int | None:
        """Return the degrees of freedom of a sample covariance from that many rows."""
        if sample_size is None:
            return None
        if is_tensor(self.cov.values):
            raise ModelError(
                "sample_size corrects a sample covariance, and does not apply to tensors."
            )
        return check_count("sample_size", sample_size, len(self.labels) + 3) - 1 - self.conditions

    def _symbolic_factor(self, values: Tensor) -> Array:
        xp, size = backend(values).xp, len(self.positions)
        if size <= _SPLIT_UP_TO:
            block = la.entries(values, self.positions)
            pairs = combinations(range(size), 2)
            flags = [differ(block[i, j], block[j, i], block[i, i], block[j, j]) for i, j in pairs]
            half = np.full((), None)
            half[()] = xp.where(reduce(operator.or_, flags), np.nan, 0.5)
        else:
            block = values[..., self.positions, :][..., self.positions]
            block = xp.specify_shape(block, (*block.type.shape[:-2], size, size))
            half = xp.where(asymmetric(block), np.nan, 0.5)
        # The mean of the two triangles, or NaN: an asymmetric matrix must not look plausible.
        return la.cholesky((block + block.mT) * half)

    def _factor(self, matrices: Floats, start: int) -> Floats:
        if self.positions != list(range(matrices.shape[-1])):
            index = np.array(self.positions)
            matrices = matrices[:, index[:, None], index]
        matrices = la.pack(matrices.astype(float, copy=False))
        factor = la.cholesky(matrices)
        with np.errstate(invalid="ignore"):
            sound = (la.diagonal(factor) ** 2 > SINGULAR * la.diagonal(matrices)).all(axis=-1)
            sound &= all_symmetric(matrices)
        if not sound.all():
            bad = int(np.argmin(sound))
            batch = self.cov.values.shape[:-2]
            index_text = tuple(map(int, np.unravel_index(start + bad, batch)))
            where = f" at batch index {index_text}" if batch else ""
            problem = diagnose(matrices[bad], factor[bad], self.labels)
            raise DataError(f"The covariance{where} {problem}")
        return factor


def select(cov: Covariance, blocks: Blocks, given: LabelsLike = None) -> Selection:
    """Check the named blocks and find their variables."""
    named = {"given": given, **blocks}
    # A tensor of unknown size has no labels, and is taken to reach the last position named.
    numbers = {k for block in named.values() for k in as_labels(block) if type(k) is int}
    known = cov.labels or range(1 + max(numbers, default=0))
    if cov.axes and all(type(k) is int for k in known) and not numbers <= set(known):
        known = range(len(known))  # the integers are positions, not the model's coordinates
    chosen = {role: block_labels(block, known) for role, block in named.items()}
    check_blocks(chosen, optional="given")
    positions: list[int] = []
    for role, labels in chosen.items():
        _refuse_roots(cov, labels, role)
        positions += _locate(labels, known, role)
        if fixed := [label for label in labels if label in cov.fixed]:
            raise ModelError(
                f"do fixes {join_labels(fixed)}, named in {role}. A fixed node does not vary "
                "and carries no information: choose another node, or leave it out of do."
            )
    conditions, *sizes = map(len, chosen.values())
    return Selection(cov, positions, [known[p] for p in positions], conditions, sizes)


def _refuse_roots(cov: Covariance, labels: Sequence[Hashable], role: str) -> None:
    for label in labels:
        if cov.net and label in cov.net.inputs:
            raise ModelError(
                f"{label!r}, named in {role}, is an input: it is chosen, so it has no variance and "
                f"carries no information. Choose a node, and give a dose as do={{{label!r}: 1.0}}."
            )
        if cov.net and label in cov.net.hidden:
            raise ModelError(f"{label!r}, named in {role}, is a hidden cause. Choose a node.")


def _locate(labels: Sequence[Hashable], known: Sequence[Hashable], role: str) -> list[int]:
    """Return the positions of labels among the variables of a covariance."""
    position = {label: index for index, label in enumerate(known)}
    if absent := [label for label in labels if label not in position]:
        unlabelled = list(known) == list(range(len(known))) and isinstance(absent[0], str)
        hint = " It has no labels: pass labels=, or use positions." if unlabelled else ""
        raise ModelError(
            f"The covariance has no variable {join_labels(absent)}, named in {role}."
            f"{suggest(absent[0], known) or hint} Its variables are {join_labels(known, 12)}."
        )
    return [position[label] for label in labels]
