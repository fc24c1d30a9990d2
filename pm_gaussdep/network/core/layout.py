"""The parameters of a network, as every formula and kernel takes them."""

from typing import NamedTuple

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.types import Array


class Parameters(NamedTuple):
    """Numbers or tensors, by node or by edge on the last axis. Leading axes are batches."""

    intercepts: Array
    weights: Array
    sigma: Array

    @property
    def is_batch(self) -> bool:
        """Whether there are leading axes."""
        return any(part.ndim > 1 for part in self)

    def batch_zeros(self) -> Array:
        """Return zeros in the shape to which the leading axes broadcast."""
        return sum(backend(*self).xp.zeros(tuple(part.shape)[:-1]) for part in self)

    def as_rows(self) -> "Parameters":
        """Return each part as a matrix, with one row for each model."""
        if not self.is_batch:
            return self.take(None)
        zeros = self.batch_zeros()[..., None]
        return Parameters(*((p + zeros).reshape((zeros.size, p.shape[-1])) for p in self))

    def take(self, index: object) -> "Parameters":
        """Index the batch of every part."""
        return Parameters(*(part[index] for part in self))
