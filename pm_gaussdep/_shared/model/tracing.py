"""Following the coordinates of a model's variables through an expression built from them.

A tensor has no labels, and PyMC knows the dimensions only of named variables. Each rule here says
which axis of an operation's result inherits the labels of which axis of its inputs.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, math, special, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.xtensor.indexing import Index
from pytensor.xtensor.shape import Concat
from pytensor.xtensor.type import XTensorType

from pm_gaussdep._shared.model.shortcuts import Shortcut
from pm_gaussdep._shared.model.values import current_shape, current_value
from pm_gaussdep._shared.types import Array, Ints


@dataclass(frozen=True)
class Trail:
    """The entries along one axis, as positions in a coordinate of the model; -1 is none of them."""

    dim: str
    coordinate: tuple[Hashable, ...]
    positions: tuple[int, ...]
    #: False if the entries were shuffled or shifted by hand, or went through an unknown operation.
    #: Such a trail can show that an order is in doubt, and cannot settle it.
    certain: bool = True
    #: Whether the axis holds a selection of the coordinate.
    sliced: bool = False

    @property
    def labels(self) -> list[Hashable]:
        """The label of each entry, or ``None``."""
        return [self.coordinate[at] if at >= 0 else None for at in self.positions]


#: For each axis, its trails: one for every coordinate that reaches it.
type Trails = list[list[Trail]]

#: These give a result that lines up with their first input.
_KEEP_AXES = (
    TypeCastingOp,
    DeepCopyOp,
    CheckAndRaise,
    SpecifyShape,
    Shortcut,
    extra_ops.CumOp,
    special.Softmax,
    special.LogSoftmax,
)
#: These only move entries about, from as many leading inputs as is given; None is all of them.
_MOVE_ENTRIES = {
    subtensor.Subtensor: 1,
    subtensor.AdvancedSubtensor: 1,
    subtensor.IncSubtensor: 2,
    subtensor.AdvancedIncSubtensor: 2,
    Reshape: 1,
    basic.Join: None,
}


def trace(variable: Variable, model: pm.Model) -> Trails:
    """Return the trails along each axis of a tensor, or of a ``pymc.dims`` variable."""
    found: dict[Variable, Trails] = {}

    def trails_of(one: Variable) -> Trails:
        inherited = found.get(one) or [[] for _ in range(getattr(one.type, "ndim", 0))]
        dims = declared_dims(one, model)
        if not dims and isinstance(one.type, XTensorType):
            # An expression keeps the name of a dimension even where it has shuffled the entries.
            pairs = zip(inherited, one.type.dims, one.type.shape, strict=True)
            return [trails or _whole(model, dim, length) for trails, dim, length in pairs]
        named = [_whole(model, dim) for dim in dims or [None] * len(inherited)]
        return [own or trails for own, trails in zip(named, inherited, strict=True)]

    for node in toposort([variable]):
        inputs = [trails_of(one) for one in node.inputs]
        if isinstance(node.op, basic.MakeVector):
            found[node.outputs[0]] = [_gathered([_picks(one, trails_of) for one in node.inputs])]
        elif any(map(any, inputs)):
            for output in node.outputs:
                if getattr(output.type, "ndim", 0):
                    axes = _follow(node, output, inputs)
                    found[output] = [list(dict.fromkeys(trails)) for trails in axes]
    return trails_of(variable)


def declared_dims(variable: Variable, model: pm.Model) -> Sequence[str | None]:
    """Return the ``dims`` with which a variable was added to the model, if any."""
    if model.named_vars.get(variable.name) is not variable:
        return ()
    return model.named_vars_to_dims.get(variable.name, ())


def _whole(model: pm.Model, dim: str | None, length: int | None = None) -> list[Trail]:
    labels = model.coords.get(dim)
    if dim is None or not labels or length not in (None, len(labels)):
        return []
    return [Trail(dim, tuple(labels), tuple(range(len(labels))))]


def _follow(node: Apply, output: Variable, inputs: list[Trails]) -> Trails:
    op, ndim = node.op, output.type.ndim
    if isinstance(op, _KEEP_AXES):
        return inputs[0]
    if isinstance(output.type, XTensorType):
        return _by_name(node, output, inputs)
    if isinstance(op, Elemwise | basic.Alloc):
        return _broadcast(inputs if isinstance(op, Elemwise) else inputs[:1], output)
    if isinstance(op, DimShuffle):
        return [[] if axis == "x" else inputs[0][axis] for axis in op.new_order]
    if isinstance(op, CAReduce):
        return [trails for axis, trails in enumerate(inputs[0]) if axis not in op.axis]
    if isinstance(op, Shape):
        return [[]]
    if type(op) in _MOVE_ENTRIES and (moved := _move(node, inputs)) is not None:
        return moved
    axes: Trails = [[] for _ in range(ndim)]
    if isinstance(op, math.Dot):
        axes = [inputs[0][0], inputs[1][1]]
    elif isinstance(op, RandomVariable | pm.SymbolicRandomVariable) and op.signature:
        parameters = [inputs[node.inputs.index(one)] for one in op.dist_params(node)]
        return _by_signature(op.signature, parameters, output)
    elif isinstance(op, Blockwise) and len(node.outputs) == 1:
        axes = _by_signature(op.signature, inputs, output)
    doubtful = [replace(t, certain=False) for one in inputs for trails in one for t in trails]
    return [trails or doubtful for trails in axes]


def _picks(scalar: Variable, trails_of: Callable[[Variable], Trails]) -> set[tuple[Trail, int]]:
    """Return the entries of labelled vectors from which a scalar is computed, as in ``z[0]``."""
    node = scalar.owner
    if node and isinstance(node.op, Elemwise):
        return {pick for one in node.inputs for pick in _picks(one, trails_of)}
    if node and isinstance(node.op, subtensor.Subtensor) and node.inputs[0].ndim == 1:
        [trails] = trails_of(node.inputs[0])
        if trails and (index := current_value(node.inputs[1])) is not None:
            return {(t, t.positions[index]) for t in trails if abs(index) < len(t.positions)}
    return set()


def _gathered(entries: list[set[tuple[Trail, int]]]) -> list[Trail]:
    """Return the trails of a vector that was put together entry by entry."""
    single = [dict(picks) if len(picks) == 1 else {} for picks in entries]
    return [
        replace(trail, positions=tuple(one.get(trail, -1) for one in single), certain=False)
        for trail in dict.fromkeys(trail for one in single for trail in one)
    ]


def _broadcast(inputs: Iterable[Trails], output: Variable, core: int = 0) -> Trails:
    """Line the inputs up from the right with the axes of ``output`` but its last ``core``."""
    lengths = output.type.shape[: output.type.ndim - core]
    axes: Trails = [[] for _ in lengths]
    for one in inputs:
        for into, length, trails in zip(axes[::-1], lengths[::-1], one[::-1], strict=False):
            into += [trail for trail in trails if len(trail.positions) > 1 or length == 1]
    return axes


def _by_signature(signature: str, inputs: list[Trails], output: Variable) -> Trails:
    """Follow a signature such as ``(m,k),(k,n)->(m,n)``, whose other axes broadcast."""
    *given, wanted = (re.findall(r"\w+", part) for part in re.findall(r"\((.*?)\)", signature))
    batches, cores = [], dict[str, list[Trail]]()
    for names, one in zip(given, inputs, strict=False):
        batches.append(one[: len(one) - len(names)])
        for name, trails in zip(names[::-1], one[::-1], strict=False):
            cores[name] = cores.get(name, []) + trails
    return _broadcast(batches, output, len(wanted)) + [cores.get(name, []) for name in wanted]


def _move(node: Apply, inputs: list[Trails]) -> Trails | None:
    """Run the operation on the positions along each labelled axis, and see where they end up."""
    sources = node.inputs[: _MOVE_ENTRIES[type(node.op)]]
    shapes = [current_shape(source) for source in sources]
    indices = [current_value(index) for index in node.inputs[len(sources) :]]
    if any(None in one for one in shapes) or any(index is None for index in indices):
        return None
    axes: Trails = [[] for _ in range(node.outputs[0].ndim)]
    for which, axis, trails in _labelled(inputs[: len(sources)]):
        marks = [np.zeros(np.array(one, dtype=int)) for one in shapes]
        length = marks[which].shape[axis]
        np.moveaxis(marks[which], axis, -1)[...] = np.arange(1, length + 1)
        storage: list[list[Array]] = [[None]]
        node.op.perform(node, [*marks, *indices], storage)
        moved = storage[0][0].astype(int) - 1
        trails = [trail for trail in trails if len(trail.positions) == length]
        for into, origins in _along_axes(moved):
            axes[into] += [_take(trail, origins) for trail in trails]
        if moved.ndim < marks[which].ndim and isinstance(node.op, Reshape):
            axes = [own + [replace(trail, certain=False) for trail in trails] for own in axes]
    return axes


def _labelled(inputs: list[Trails]) -> Iterator[tuple[int, int, list[Trail]]]:
    for which, one in enumerate(inputs):
        yield from ((which, axis, trails) for axis, trails in enumerate(one) if trails)


def _along_axes(moved: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each axis along which the marks differ while they are constant across it."""
    for axis in range(moved.ndim if moved.size else 0):
        rows = np.moveaxis(moved, axis, 0).reshape(moved.shape[axis], -1)
        origins = rows.max(axis=1)
        if ((rows == origins[:, None]) | (rows < 0)).all() and np.ptp(origins):
            yield axis, origins


def _take(trail: Trail, origins: Ints) -> Trail:
    """Return the trail of entries taken from ``origins``, where -1 marks one from elsewhere."""
    positions = np.where(origins < 0, -1, np.array(trail.positions)[origins])
    kept = origins[origins >= 0]
    in_place = (positions == np.arange(len(positions)))[positions >= 0].all()
    shifted = trail.sliced and (origins < 0).any()
    by_hand = not in_place and (shifted or (np.diff(kept) <= 0).any())
    return replace(
        trail,
        positions=tuple(positions.tolist()),
        certain=trail.certain and not by_hand,
        sliced=trail.sliced or len(kept) < len(trail.positions),
    )


def _by_name(node: Apply, output: Variable, inputs: list[Trails]) -> Trails:
    """Follow an operation of ``pymc.dims``, whose axes have names."""
    named: dict[str, list[Trail]] = {dim: [] for dim in output.type.dims}
    for which, axis, trails in _labelled(inputs[:1] if isinstance(node.op, Index) else inputs):
        dim = getattr(node.inputs[which].type, "dims", [None] * (axis + 1))[axis]
        if isinstance(node.op, Index) and axis + 1 < len(node.inputs):
            index = node.inputs[axis + 1]
            if len(dims := getattr(index.type, "dims", [dim])) != 1:
                continue
            dim, chosen = dims[0], _index_value(index)
            trails = [
                replace(t, certain=False)
                if chosen is None
                else _take(t, np.arange(len(t.positions))[chosen])
                for t in trails
            ]
        elif isinstance(node.op, Concat) and dim == node.op.dim:
            lengths = [current_shape(one.values)[one.dims.index(dim)] or 0 for one in node.inputs]
            pads = sum(lengths[:which]), sum(lengths[which + 1 :])
            origins = np.pad(np.arange(lengths[which]), pads, constant_values=-1)
            trails = [_take(t, origins) for t in trails if len(t.positions) == lengths[which]]
        if dim in named:
            named[dim] += trails
    return list(named.values())


def _index_value(index: Variable) -> Ints | slice | None:
    if isinstance(index.type, XTensorType):
        return current_value(index.values)
    value = current_value(index)
    return None if value is None else np.asarray(value).item()
