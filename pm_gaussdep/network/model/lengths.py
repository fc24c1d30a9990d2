"""Checks that the data, the interventions and the groups describe the same rows."""

import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.values import current_shape
from pm_gaussdep._shared.types import Array

_RESIZE = "The data, do, groups and row coordinates must be pm.Data and be resized together."
_check_resized = CheckAndRaise(DataError, _RESIZE)


def _by_row(value: Array | None, mask: Array, levels: Array, groups: Array) -> dict[str, Array]:
    """Return the parts whose first axis is the rows, by their names in messages."""
    parts = {"the data": value, "do": mask, "Do.values": levels}
    found = {what: part for what, part in parts.items() if part is not None and part.ndim == 2}
    if levels is value or levels.type.broadcastable[0]:
        found.pop("Do.values", None)
    return found | ({"groups or offset": groups} if groups.ndim == 1 else {})


def check_rows(value: Array | None, mask: Array, levels: Array, groups: Array) -> None:
    """Refuse parts that now differ in their number of rows."""
    parts = _by_row(value, mask, levels, groups)
    lengths = {what: current_shape(part)[0] for what, part in parts.items()}
    if len(set(lengths.values()) - {None}) > 1:
        sizes = ", ".join(f"{n} in {what}" for what, n in lengths.items() if n is not None)
        resizable = any(part.type.shape[0] is None for part in parts.values())
        remedy = _RESIZE if resizable else "They must agree."
        raise DataError(f"Mismatched lengths: the rows number {sizes}. {remedy}")


def resized_together(
    result: Array, value: Array, mask: Array, levels: Array, groups: Array
) -> Array:
    """Return ``result``, checking when it is computed that the parts fit ``value``."""
    if value.ndim < 2:
        return result
    parts = _by_row(None, mask, levels, groups).values()
    fits = [pt.eq(value.shape[-2], p.shape[0]) for p in parts if not p.type.broadcastable[0]]
    return _check_resized(result, *fits) if fits else result


def _minibatches(part: Array | None) -> set[Variable]:
    """Return the random generator of each call to ``pm.Minibatch`` that picks a tensor's rows."""
    nodes = [variable.owner for variable in ancestors([] if part is None else [part])]
    return {node.inputs[-1] for node in nodes if node and isinstance(node.op, MinibatchOp)}


def check_minibatches(
    value: Array | None, mask: Array, levels: Array, groups: Array, offset: Array
) -> None:
    """Refuse parts whose rows are not picked together."""
    parts = _by_row(value, mask, levels, groups)
    if _minibatches(offset):
        parts["groups or offset"] = offset
    picks = {what: frozenset(_minibatches(part)) for what, part in parts.items()}
    if len(set(picks.values())) > 1 or any(len(one) > 1 for one in picks.values()):
        raise DataError(
            f"The rows of {' and '.join(picks)} are not picked by the same minibatch, so they "
            "would not belong together. Batch them in one call, as in "
            "values, mask = pm.Minibatch(values, mask, batch_size=100)."
        )
