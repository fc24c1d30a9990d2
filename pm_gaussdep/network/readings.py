"""How a node's level becomes a number in the table: as it is, cut off at a limit, or as a count."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, wrightomega

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.influence import name_row
from pm_gaussdep._shared.labels import as_dict, as_labels, find_labels, join_labels, suggest
from pm_gaussdep._shared.limits import check_kind
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, ColumnLike, Flags, Floats, Ints, LabelsLike, ValuesLike

#: NumPy draws no Poisson count with a much larger mean.
_LARGEST_RATE = 1e15
#: Few counts may show no variance of their level, which is then taken to be about this.
_LEAST_VARIANCE = 0.04
#: A value within this relative distance of a limit is at it, as after storing in a float32.
_AT_LIMIT = 1e-6
#: A pile at the end of a column holds this share of the rows, and this many times as many as any
#: other value, of which a continuous column has at least so many.
_PILE_SHARE, _PILE_RATIO, _FEWEST_VALUES = 0.05, 5, 10
#: Whole numbers look like counts if they have this many rows, a median below this, and a
#: skewness above this.
_FEWEST_ROWS, _SMALL_COUNT, _SKEWED = 30, 30, 0.5


@dataclass(frozen=True, eq=False)
class Readings:
    """How the levels of a network's nodes become data.

    The network describes levels. A plain measurement is the level itself, and ``gd.Readings()``
    says that every column is one. An input, and a cell that was set, is always plain.

    Parameters
    ----------
    counts : bool, label or list of labels, default False
        The nodes that are counted; ``True`` means all. A count is Poisson with the mean
        ``depth * exp(level)``, so weights and informations are about log rates.
    depth : label, vector or number, optional
        Each row's exposure, such as a cell's total count. For an AnnData the default is the total
        of the genes that are not nodes, and otherwise it is 1.
    lower, upper : number or {node: number}, optional
        Detection limits. A value at a limit says only that the level is at it or beyond. One
        number applies to every node that is not counted.

    Notes
    -----
    Without ``readings=``, an AnnData whose nodes hold whole numbers from 0 up is read as counts.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=0, weights=0.8, sigma=1)
    >>> readings = gd.Readings(counts="a", depth=20, lower={"b": 0.0})
    >>> data, _ = sem.simulate([({}, 500)], random_seed=1, readings=readings)
    >>> float(data["b"].min()), bool((data["a"] % 1 == 0).all())
    (0.0, True)
    """

    counts: bool | LabelsLike = False
    depth: ColumnLike | float | None = None
    lower: ValuesLike | None = None
    upper: ValuesLike | None = None


class Readout(NamedTuple):
    """`Readings` as arrays: three with an entry for each node, and the depth of each row."""

    #: Infinite where there is no limit.
    lower: Floats
    upper: Floats
    #: A count has the mean ``depth * gain * exp(level)``. It is 0 for a node that is not counted.
    gain: Floats
    depth: Floats

    @classmethod
    def plain(cls, nodes: int, rows: int | tuple[()] = ()) -> Self:
        """Return the readout in which every value is its level."""
        return cls(np.full(nodes, -np.inf), np.full(nodes, np.inf), np.zeros(nodes), np.ones(rows))

    @classmethod
    def of(cls, limits: Floats, depth: Floats) -> Self:
        """Return the readout that has these `limits`."""
        return cls(limits[0], limits[1], limits[2], depth)

    @property
    def counted(self) -> Flags:
        """Which nodes are counts."""
        return self.gain > 0

    @property
    def limits(self) -> Floats:
        """The three arrays by node, as the density's kernel takes them."""
        return np.stack(self[:3])

    def indirect(self, values: Floats, mask: Flags) -> Flags:
        """Mark the cells ``(row, node)`` that are counts or at a limit. Inputs may follow."""
        own, fixed = values[:, : len(self.gain)], mask[:, : len(self.gain)]
        return ~fixed & ((own <= self.lower) | (own >= self.upper) | self.counted & (own >= 0))

    def rough_levels(self, values: Floats, mask: Flags) -> Floats:
        """Return the values with a stand-in for each count's level: a guide to scale, and no more.

        The stand-ins are log rates, moved and stretched to the mean and variance of the levels. For
        Poisson log-normal counts with the rates ``r`` (Aitchison and Ho, 1989) that variance is
        ``log(E r² / (E r)²)``, and ``count * (count - 1)`` estimates ``(r * depth)²``.
        """
        rough = values.copy() if self.counted.any() else values
        for node in np.flatnonzero(self.counted):
            rows = np.flatnonzero(~mask[:, node] & ~np.isnan(values[:, node]))
            counts, depth = values[rows, node], self.depth[rows] * self.gain[node]
            rough[rows, node] = logs = np.log((counts + 0.5) / depth)
            if counts.any() and np.ptp(logs):
                ratio = (counts * (counts - 1) / depth).sum() * depth.sum() / counts.sum() ** 2
                variance = np.log(max(ratio, np.exp(_LEAST_VARIANCE)))
                mean = np.log(counts.sum() / depth.sum()) - variance / 2
                rough[rows, node] = mean + (logs - logs.mean()) / logs.std() * np.sqrt(variance)
        return rough

    def read(self, levels: Floats, mask: Flags, rng: np.random.Generator) -> Floats:
        """Return the data that levels of shape ``(..., row, node)`` give."""
        data = levels.clip(self.lower, self.upper)
        if self.counted.any():
            rates = self.depth[..., None] * self.gain * np.exp(levels.clip(max=700))
            counts = rng.poisson(np.nan_to_num(rates).clip(max=_LARGEST_RATE))
            data = np.where(self.counted & ~np.isnan(levels), counts, data)
        return np.where(mask, levels, data)

    def redraw(
        self,
        node: int,
        rows: Ints,
        data: Floats,
        now: Floats,
        mean: Floats,
        sd: Array,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw a node's levels in some rows, which are normal but for their readings ``data``.

        A reading is a count, is at a limit, or is NaN. For a count this is a Metropolis step from
        the levels ``now``, which proposes Student's t about the mode.
        """
        missing, chances = np.isnan(data), -rng.exponential(size=len(rows))
        side = np.where(data <= self.lower[node], sd, -sd)
        tail = np.where(missing | self.counted[node], 0, log_ndtr((data - mean) / side))
        drawn = mean + side * ndtri_exp(tail + chances)
        if not self.counted[node]:
            return drawn
        counts, log_rate = np.nan_to_num(data), np.log(self.depth[rows] * self.gain[node]) + mean
        curved = wrightomega(log_rate + np.log(sd**2) + counts * sd**2)
        mode, unit = counts * sd**2 - curved, sd / np.sqrt(1 + curved)
        both = np.array([now - mean, mode + unit * rng.standard_t(4, len(rows))])
        target = counts * both - np.exp((log_rate + both).clip(max=700)) - (both / sd) ** 2 / 2
        old, new = target + 2.5 * np.log1p(((both - mode) / unit) ** 2 / 4)
        return np.where(missing, drawn, mean + np.where(new - old > chances, both[1], both[0]))

    def checked(
        self, values: Floats, mask: Flags, nodes: Sequence[Hashable], index: Sequence[Hashable]
    ) -> Floats:
        """Return the values with any that round to a limit at it, and refuse impossible ones."""
        values, size = values.copy(), len(nodes)
        own, free = values[:, :size], ~mask[:, :size] & ~np.isnan(values[:, :size])
        for limit in (self.lower, self.upper):
            np.copyto(own, limit, where=free & np.isclose(own, limit, _AT_LIMIT, 0))
        counts = "is counted, and a count is a whole number from 0 up. Give raw counts, with depth="
        beyond = "cannot be read {} its limit. Store such a reading as the limit, or correct {}="
        for bad, problem in (
            (self.counted & ((own < 0) | (own % 1 != 0)), counts),
            (own < self.lower, beyond.format("below", "lower")),
            (own > self.upper, beyond.format("above", "upper")),
        ):
            for row, node in np.argwhere(bad & free)[:1].tolist():
                raise DataError(
                    f"{nodes[node]!r} holds {own[row, node]:g} in {name_row(index, row)}, but "
                    f"{problem} in gd.Readings."
                )
        return values


def read_readings(
    readings: Readings | None, nodes: Sequence[Hashable], table: Table | None = None
) -> Readout:
    """Match ``readings`` to the nodes, and to the rows of a table if there is one."""
    is_anndata = table is not None and table.labelled and table.matrix_width is not None
    if readings is None:
        readings = Readings(counts=table is not None and is_anndata and _holds_counts(table, nodes))
    check_kind(readings, Readings, "gd.Readings(counts=, depth=, lower=, upper=)")
    counts = readings.counts
    if not isinstance(counts, bool):
        counts = dict.fromkeys(as_labels(counts, nodes), 1.0)
    gain = _by_node("counts", counts, nodes, 0.0)
    limits = []
    for what, given, none in (
        ("lower", readings.lower, -np.inf),
        ("upper", readings.upper, np.inf),
    ):
        limit = _by_node(what, none if given is None else as_dict(given), nodes, none)
        if not isinstance(given, Real | None) and (both := np.isfinite(limit) & (gain > 0)).any():
            raise ModelError(
                f"{nodes[int(both.argmax())]!r} is counted, so it can have no {what} limit."
            )
        limits.append(np.where(gain > 0, none, limit))
    if (crossed := ~(limits[0] < limits[1])).any():
        raise ModelError(
            f"The lower limit of {nodes[int(crossed.argmax())]!r} must be below its upper."
        )
    depth: Array = readings.depth
    if depth is not None and not gain.any():
        raise ModelError("depth applies to counts. Name the counted nodes, or give counts=True.")
    if depth is None:
        depth = _other_genes(table, nodes) if table is not None and is_anndata and gain.any() else 1
    return Readout(limits[0], limits[1], gain, _read_depth(depth, table))


def _by_node(what: str, given: Any, nodes: Sequence[Hashable], otherwise: float) -> Floats:
    """Read one number for all nodes, or a dict that covers some of them."""
    given = given if isinstance(given, Mapping) else dict.fromkeys(nodes, given)
    values = np.full(len(nodes), otherwise)
    for (label, value), at in zip(given.items(), find_labels(nodes, list(given)), strict=True):
        if at < 0:
            raise ModelError(
                f"Unknown node {label!r} in {what}.{suggest(label, nodes)} The nodes are "
                f"{join_labels(nodes, 12)}; an input is always read as it is."
            )
        if not isinstance(value, Real):
            raise ModelError(f"{what} must be a number or {{node: number}}, but holds {value!r}.")
        values[at] = value
    return values


def _read_depth(given: Array, table: Table | None) -> Floats:
    if isinstance(given, Real):
        depth = np.full(() if table is None else len(table), float(given))
    elif table is None and isinstance(given, str):
        raise DataError(f"depth={given!r} names a column, and there is no table. Give its values.")
    else:
        depth = np.array(given, float) if table is None else table.vector(given, "depth").numbers()
    for row in np.flatnonzero(~(np.isfinite(depth) & (depth > 0)))[:1].tolist():
        raise DataError(
            f"The depth is {depth.flat[row]:g} in "
            f"{name_row(range(depth.size) if table is None else table.index, row)}, and must be "
            "positive. A row with no depth says nothing about its levels: drop it."
        )
    return depth


def _holds_counts(table: Table, nodes: Sequence[Hashable]) -> bool:
    blocks = (table.numbers(nodes, rows, allow_missing=True) for rows in table.spans(len(nodes)))
    return not any(((block < 0) | (block % 1 > 0)).any() for block in blocks)


def _other_genes(table: Table, nodes: Sequence[Hashable]) -> Floats:
    """Return each cell's total of the genes that are not nodes.

    A total that held the nodes would make them look dependent.
    """
    genes = np.arange(table.matrix_width or 0)
    others = ~np.isin(genes, table.positions(nodes))
    blocks = (np.nan_to_num(table.block(rows, genes)) for rows in table.spans(len(genes)))
    depth, rest = np.vstack([block @ np.column_stack([others, ~others]) for block in blocks]).T
    if depth.sum() < rest.sum():
        raise DataError(
            "The nodes of this AnnData are counts, and the other genes hold under half of all its "
            "counts, too few to give each cell's depth. Name the column of totals, as in "
            "readings=gd.Readings(counts=True, depth='total_counts'). If the values are plain "
            "measurements, pass readings=gd.Readings()."
        )
    return depth


def refuse_undeclared(values: Floats, mask: Flags, nodes: Sequence[Hashable]) -> None:
    """Refuse a node that may be censored or counted, since the data cannot say which is meant."""
    plain = "If the values are plain measurements, pass readings=gd.Readings()."
    for node, column, fixed in zip(nodes, values.T, mask.T, strict=False):
        if len(free := column[~fixed & ~np.isnan(column)]) < _FEWEST_ROWS:
            continue
        low, high = free.min(), free.max()
        ties = np.count_nonzero(free == low), np.count_nonzero(free == high)
        if low >= 0 and high - low > 1 and low % 1 == 0 and not (free % 1).any():
            skewness = np.mean((free - free.mean()) ** 3) / free.std() ** 3
            if np.median(free) < _SMALL_COUNT and skewness > _SKEWED:
                raise DataError(
                    f"{node!r} holds small, skewed whole numbers. If they are counts, pass "
                    f"readings=gd.Readings(counts=[{node!r}], depth=...). {plain}"
                )
        for side, end, pile in zip(("lower", "upper"), (low, high), ties, strict=True):
            if pile < max(_PILE_SHARE * len(free), _PILE_RATIO):
                continue
            others = np.unique_counts(free[free != end]).counts
            if len(others) >= _FEWEST_VALUES and pile >= _PILE_RATIO * others.max():
                raise DataError(
                    f"{node!r} is exactly {end:g} in {pile:,} rows, at the end of its range. If "
                    f"that is a detection limit, pass readings=gd.Readings({side}={{{node!r}: "
                    f"{float(end)!r}}}). If it was set there, mark those rows in do; if it is a "
                    f"code for a missing cell, make it NaN. {plain}"
                )
