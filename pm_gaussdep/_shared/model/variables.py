"""The one reader for the shape and the labels of a model variable, or an expression in some."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, repeated
from pm_gaussdep._shared.model.tracing import Trail, Trails, declared_dims, trace
from pm_gaussdep._shared.model.values import current_shape
from pm_gaussdep._shared.ordering import Spelling, find_labels, loose_spelling
from pm_gaussdep._shared.types import Array, Ints, Tensor


@dataclass(frozen=True)
class Labelled:
    """A plain tensor, with all that the current model says about its axes.

    Attributes
    ----------
    what
        Its name in messages.
    shape
        With the data as they now stand, and ``None`` where it cannot be known.
    dims
        Each axis's dimension, if it has just one.
    by_name
        Whether it came from ``pymc.dims``, where the order of the axes means nothing.
    """

    what: str
    tensor: Tensor
    shape: tuple[int | None, ...]
    dims: tuple[str | None, ...]
    trails: Trails
    by_name: bool = False

    @classmethod
    def read(cls, what: str, value: Array) -> Self:
        """Read a tensor, a ``pymc.dims`` variable or unlabelled numbers."""
        tensor = pt.as_tensor(value, allow_xtensor_conversion=True)
        names = getattr(getattr(value, "type", None), "dims", None)
        shape, model = current_shape(tensor), pm.Model.get_context(error_if_none=False)
        found = trace(tensor, model) if model else [[] for _ in shape]
        trails = [
            [trail for trail in axis if length in (None, len(trail.positions))]
            for axis, length in zip(found, shape, strict=True)
        ]
        declared = names or (model and declared_dims(tensor, model))
        dims = tuple(declared or map(_only_dim, trails))
        return cls(what, tensor, shape, dims, trails, names is not None)

    def coordinate(self, axis: int) -> list[Hashable] | None:
        """Return the labels of an axis, if it certainly has one full set of them."""
        trails = [t for t in self.trails[axis] if t.certain and min(t.positions) >= 0]
        options = {tuple(trail.labels) for trail in trails}
        return list(options.pop()) if len(options) == 1 else None

    def locate(
        self,
        axis: int,
        wanted: Sequence[Hashable],
        spelling: Spelling | None = None,
        default: Sequence[int] | None = None,
    ) -> Ints | None:
        """Return where each wanted label lies along an axis, with -1 for one that is absent.

        Return ``None`` if the axis has none of them, or no order that overrules ``default``, the
        positions that they would have by convention. Refuse labels that conflict. One entry
        without a label, such as a reference level of zeros, takes the one label that is left.
        """
        default = range(len(wanted)) if default is None else default
        places, spare = np.full(len(wanted), -1), set(range(self.shape[axis] or 0))
        doubts = []
        for trail in self.trails[axis]:
            found = _find(trail, wanted, spelling)
            if found.max(initial=-1) < 0:
                continue
            if not trail.certain:
                doubts.append((trail, found))
                continue
            places = np.where(places < 0, found, places)
            if ((found >= 0) & (found != places)).any() or repeated(places[places >= 0]):
                raise self._conflict(trail, "its other parts list them in another order")
            spare -= {at for at, position in enumerate(trail.positions) if position >= 0}
        if places.max(initial=-1) < 0:
            for trail, found in doubts:
                source = find_labels(trail.coordinate, wanted, spelling)
                if _differs(found, default) and _differs(source, default):
                    order = join_labels(
                        label for _, label in sorted(zip(default, wanted, strict=True))
                    )
                    raise self._conflict(trail, f"it would be read in the order {order}")
            return None
        if (places < 0).sum() == len(spare) == 1:
            places[places < 0] = spare.pop()
        return places

    def order(
        self, axis: int, wanted: Sequence[Hashable], spelling: Spelling = loose_spelling
    ) -> Ints:
        """Return the position of each label along an axis that has one entry for each."""
        places, default = self.locate(axis, wanted, spelling), np.arange(len(wanted))
        if places is None or not _differs(places, default.tolist()):
            return default
        if (places < 0).any():
            absent = [label for label, place in zip(wanted, places, strict=True) if place < 0]
            given = max((trail.labels for trail in self.trails[axis]), key=len)
            raise ModelError(
                f"{self.what} is labelled {join_labels(given)}, which lacks {join_labels(absent)} "
                f"and is not in the order {join_labels(wanted)}. Give it those coordinates."
            )
        return places

    def find_axis(self, wanted: Sequence[Hashable], dims: Collection[str] = ()) -> int | None:
        """Return the last axis that has one of ``dims``, or else whose labels are ``wanted``."""
        named = [axis for axis, dim in enumerate(self.dims) if dim in dims]
        labelled = [
            axis
            for axis, trails in enumerate(self.trails)
            if self.shape[axis] == len(wanted)
            and any(t.certain and (_find(t, wanted, loose_spelling) >= 0).all() for t in trails)
        ]
        return max(named or labelled, default=None)

    def transpose(self, axes: Sequence[int]) -> Self:
        """Return the same variable with its axes in another order."""
        if list(axes) == list(range(len(self.shape))):
            return self
        shape, dims = tuple(self.shape[k] for k in axes), tuple(self.dims[k] for k in axes)
        trails = [self.trails[k] for k in axes]
        return type(self)(self.what, self.tensor.transpose(axes), shape, dims, trails, self.by_name)

    def _conflict(self, trail: Trail, problem: str) -> ModelError:
        return ModelError(
            f"{self.what} is computed from the dimension {trail.dim!r}, whose labels are "
            f"{join_labels(trail.coordinate)}, but {problem}. List the coordinates in one order, "
            "or say which order it follows with pm.Deterministic(name, value, dims=...)."
        )


def _only_dim(trails: list[Trail]) -> str | None:
    whole = {t.dim for t in trails if t.certain and t.positions == tuple(range(len(t.coordinate)))}
    return whole.pop() if len(whole) == 1 else None


def _find(trail: Trail, wanted: Sequence[Hashable], spelling: Spelling | None) -> Ints:
    """Find labels along a trail. One that repeats entries, or only counts them, has none."""
    found = find_labels(trail.labels, wanted, spelling)
    counts = trail.coordinate == tuple(range(len(trail.coordinate)))
    foreign = counts and (find_labels(trail.coordinate, wanted) < 0).any()
    tied = repeated(position for position in trail.positions if position >= 0)
    return np.full(len(wanted), -1) if foreign or tied else found


def _differs(places: Ints, default: Sequence[int]) -> bool:
    return bool(((places >= 0) & (places != default)).any())
