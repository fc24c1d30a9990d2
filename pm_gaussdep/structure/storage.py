"""The DataTree that holds a posterior over graphs, for any model.

The dimensions ``node``, ``parent`` and ``child`` list the nodes and then the inputs, in the user's
order. ``measured`` and ``measured_aux`` list the nodes alone. Values are in the user's units. Every
model stores ``weight``, the prior and the `Marginals`, and adds variables of its own.

Draws of matrices that are mostly empty travel as sparse arrays with one flattened matrix a row.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_labels
from pm_gaussdep._shared.results import make_datatree, resolve_ci_prob, summarize_draws
from pm_gaussdep._shared.types import Array, Floats, Ints
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.prior import Prior

#: By name, each variable's dimensions and values.
type Variables = dict[str, tuple[str | tuple[str, ...], Array]]

PAIR, DRAW, SQUARE = ("parent", "child"), ("chain", "draw"), ("measured", "measured_aux")
#: Sparse draws of up to this many cells in all are stored whole, and summarised at one time.
MAX_DENSE = 10_000_000
_GROUPS = ("posterior", "sample_stats", "graph", "observed_data", "constant_data")
#: The variables that are in other groups than "posterior" and "constant_data".
_HOMES = dict.fromkeys(["edge_probability", "ancestor_probability", "edge_mcse"], "graph")
_HOMES |= dict.fromkeys(["lp", "total_log_likelihood"], "sample_stats")
_HOMES |= dict.fromkeys(["data", "term_sums", "scatter"], "observed_data")
_REARRANGED = (
    "The nodes of this DataTree have been reordered or cut, so that its dimension {!r} ({}) "
    "disagrees with the rest. Give the DataTree as sample_structure made it, and choose among the "
    "nodes in the tables that the result returns."
)


class Marginals(NamedTuple):
    """The probabilities of edges and of paths, as (parent, child), and how precise they are."""

    edge_probability: Floats
    ancestor_probability: Floats
    edge_mcse: Floats
    r_hat: float
    ess: float


class Fit(NamedTuple):
    """What a model hands over to be stored."""

    prior: Prior
    marginals: Marginals
    #: The model's own variables that have a first axis of draws, which their dimensions leave out.
    #: Matrices may be sparse, with one flattened draw to a row.
    draws: Variables
    constants: Variables
    #: Numbers and text, which any file can hold.
    attrs: dict[str, Any]
    #: The labels of the model's own dimensions.
    coords: Mapping[str, Sequence[Hashable]] = {}
    #: If this is given, the fit's column ``k`` is the user's ``order[k]``.
    order: Ints | None = None


def to_datatree(fit: Fit, columns: Sequence[Hashable], size: int, chains: int) -> xr.DataTree:
    """Label a fit, and put its ``columns``, of which ``size`` are nodes, in the user's order."""
    order = np.arange(len(columns)) if fit.order is None else fit.order
    labels, axes = storable_labels(columns[k] for k in order.tolist()), ("node", *PAIR)
    coords = dict.fromkeys(axes, labels) | dict.fromkeys(SQUARE, labels[:size]) | {**fit.coords}
    shared = fit.marginals._asdict() | fit.prior._asdict()
    attrs = fit.attrs | {name: shared.pop(name) for name in ("r_hat", "ess", "max_parents")}
    found = fit.constants | {name: (PAIR, values) for name, values in shared.items()}
    found |= {"is_input": ("node", order >= size), "rank": ("node", np.arange(len(order)))}
    edges = (weights := fit.draws["weight"][1]).reshape(weights.shape[0], -1) != 0
    drawn = fit.draws | {"n_edges": ((), edges.sum(axis=1))}
    if weights.ndim > 2 or np.prod(edges.shape) <= MAX_DENSE:
        drawn["edge"] = PAIR, edges
    for name, (dims, values) in drawn.items():
        sizes = {dim: len(coords[str(dim)]) for dim in as_labels(dims)}
        found |= _pack(name, values, chains, sizes)
    groups = {name: xr.Dataset() for name in _GROUPS}
    for name, (dims, values) in found.items():
        group = _HOMES.get(name, "posterior" if dims[:2] == DRAW else "constant_data")
        is_flags = getattr(values, "dtype", None) == np.bool_  # which netCDF cannot hold
        groups[group][name] = dims, values.astype(np.int8) if is_flags else values
    dims_of = {str(name): values.dims[2:] for name, values in groups["posterior"].items()}
    arrays = {str(name): values.data for name, values in groups.pop("posterior").items()}
    tree = make_datatree(arrays, dims=dims_of, coords=coords, attrs=attrs, groups=groups)
    tree["posterior"].coords["node"] = labels
    return tree.isel(dict.fromkeys(axes, np.argsort(order)))


class Stored:
    """A stored result whose labels have been checked, so that it can be read as arrays.

    ``stored[name]`` is a variable or a coordinate of any group, with the chains end to end.

    Attributes
    ----------
    nodes, inputs, columns
        The labels. The columns are the nodes and then the inputs.
    graph
        A graph with every column as a node and no edge, which finds labels' positions.
    """

    def __init__(self, idata: xr.DataTree, nodes: Sequence[Hashable] | None = None) -> None:
        if not isinstance(idata, xr.DataTree) or not set(idata.children) >= set(_GROUPS):
            raise DataError(
                "Expected the DataTree in the .idata of a gd.sample_structure result, with the "
                f"groups {sorted(_GROUPS)}."
            )
        self._attrs = idata["posterior"].attrs
        self._variables = {k: v for group in _GROUPS for k, v in idata[group].variables.items()}
        labels = self["node"].tolist()
        # Format 1 has no inputs.
        is_input = self["is_input"] > 0 if "is_input" in self else np.zeros(len(labels), bool)
        size = len(labels) - int(is_input.sum())
        # A result with the dimension "measured" also has lists that count columns by position.
        ranks = self["rank"] if "measured" in self else np.sort(self["rank"])
        if is_input[:size].any() or (ranks != np.arange(len(ranks))).any():
            raise DataError(_REARRANGED.format("node", join_labels(labels)))
        expected = dict.fromkeys(("node", *PAIR), labels) | dict.fromkeys(SQUARE, labels[:size])
        for dim, own in (item for group in _GROUPS for item in idata[group].coords.items()):
            if dim in expected and own.to_numpy().tolist() != expected[str(dim)]:
                raise DataError(_REARRANGED.format(dim, join_labels(own.to_numpy().flat)))
        if nodes is not None and len(nodes) == size:
            nodes = [*nodes, *labels[size:]]
        if nodes is not None and list(map(str, nodes)) != list(map(str, labels)):
            raise DataError(f"nodes must be those of the DataTree, in its order: {labels}.")
        self.graph = read_graph(nodes=labels if nodes is None else nodes)
        self.columns = self.graph.nodes
        self.nodes, self.inputs = self.columns[:size], self.columns[size:]

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> Array:
        axes = (*DRAW, "moment", ..., "node", *PAIR, *SQUARE)
        variable = self._variables[name].transpose(*axes, missing_dims="ignore")
        values = np.atleast_1d(variable.to_numpy())
        return values.reshape(-1, *values.shape[2:]) if variable.dims[:2] == DRAW else values

    def attr[T: (float, str)](self, name: str, default: T) -> T:
        """Return an attribute; one that is newer than the stored result takes its default."""
        if "method" not in self._attrs:  # every release stores it; defaults are another model
            raise DataError(
                "The posterior group has lost its attributes, which hold the hyperparameters. Copy "
                "them back from the original result, or save that with .to_netcdf or .to_zarr."
            )
        return type(default)(self._attrs.get(name, default))

    def attrs(self, defaults: Mapping[str, float]) -> dict[str, float]:
        """Return several numeric attributes."""
        return {name: self.attr(name, default) for name, default in defaults.items()}

    @property
    def prior(self) -> Prior:
        """The prior over graphs."""
        most = int(self.attr("max_parents", len(self.columns) - 1.0))
        return Prior(self["log_odds"], self["allowed"] > 0, self["required"] > 0, most)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The weights, as (draw, parent × child)."""
        return self.unpack("weight", len(self.columns) ** 2)

    def unpack(self, name: str, length: int) -> sparse.csr_array:
        """Return what `_pack` stored, as (draw, cell), or zeros. A matrix has ``length`` cells."""
        if name in self:
            return sparse.csr_array(self[name].reshape(-1, length))
        if f"{name}_cell" not in self:
            return sparse.csr_array((len(self["n_edges"]), length))
        cells, values = self[f"{name}_cell"], self[f"{name}_value"]
        filled = cells >= 0
        starts = np.append(0, filled.sum(axis=1).cumsum())
        return sparse.csr_array((values[filled], cells[filled], starts), (len(cells), length))


def _pack(name: str, draws: Array, chains: int, dims: Mapping[Any, int]) -> Variables:
    """Return draws as one variable with these ``dims``, or if sparse and large as two lists.

    ``<name>_cell`` then holds the flat positions that are not 0, padded with -1, and
    ``<name>_value`` their values.
    """
    if not sparse.issparse(draws) or np.prod(draws.shape) <= MAX_DENSE:
        dense = draws.toarray() if sparse.issparse(draws) else draws
        return {name: ((*DRAW, *dims), dense.reshape(chains, -1, *dims.values()))}
    lengths = np.diff(draws.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths.reshape(chains, -1, 1)
    cells, values = np.full(filled.shape, -1, np.int32), np.zeros(filled.shape)
    cells[filled], values[filled] = draws.indices, draws.data
    axes = *DRAW, f"{name}_slot"
    return {f"{name}_cell": (axes, cells), f"{name}_value": (axes, values)}


def flatten(matrices: Iterable[Array]) -> sparse.csr_array:
    """Return matrices as the rows of a sparse array, holding one of them at a time."""
    cells, values = [], []
    for matrix in matrices:
        cells.append(np.flatnonzero(matrix != 0))
        values.append(matrix.flat[cells[-1]])
    parts = np.concatenate(values), np.concatenate(cells), np.cumsum([0, *map(len, cells)])
    return sparse.csr_array(parts, shape=(len(cells), matrix.size))


def rescale(draws: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Multiply each draw by a matrix of factors, cell by cell."""
    values = draws.data * factors.ravel()[draws.indices]
    return sparse.csr_array((values, draws.indices, draws.indptr), draws.shape)


def summarize_cells(
    draws: sparse.csr_array | Floats, cells: Ints, index: pd.Index, ci_prob: float | None
) -> pd.DataFrame:
    """Return the mean, sd, interval and signs of some ``cells`` of draws of shape (draw, cell)."""
    count, tail = draws.shape[0], (1 - resolve_ci_prob(ci_prob)) / 2
    table, common = np.zeros((len(cells), 6)), np.arange(len(cells))
    if not isinstance(draws, np.ndarray):
        # A cell that is seldom filled has the interval (0, 0), and is never made dense.
        draws, cells = sparse.csc_array(draws)[:, cells], common
        mean, square = draws.sum(axis=0) / count, draws.power(2).sum(axis=0)
        table[:, :2] = np.c_[mean, np.sqrt((square - count * mean**2).clip(0) / max(count - 1, 1))]
        table[:, 4], table[:, 5] = (draws > 0).sum(axis=0) / count, (draws < 0).sum(axis=0) / count
        common = np.flatnonzero(np.diff(draws.indptr) >= max(tail * (count - 1), 1))
    for part in np.array_split(common, 1 + len(common) * count // MAX_DENSE):
        block = draws[:, cells[part]]
        block = block if isinstance(block, np.ndarray) else block.toarray()
        table[part, :4] = summarize_draws(block, pd.Index(part), ci_prob)
        table[part, 4], table[part, 5] = (block > 0).mean(axis=0), (block < 0).mean(axis=0)
    names = ["mean", "sd", "ci_lower", "ci_upper", "prob_positive", "prob_negative"]
    return pd.DataFrame(table, index, names)
