"""`Network`: a directed graph, and the order that it gives to every vector."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy

import networkx as nx
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.labels import join_labels, label_index, storable_labels, storable_name
from pm_gaussdep._shared.types import Flags, Floats, LabelsLike, TableLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import read_for_graph, with_past
from pm_gaussdep.network.graph import Graph, GraphLike, as_digraph, read_graph


class Network(Displayed):
    """A directed graph whose nodes are variables.

    Parameters
    ----------
    graph : networkx.DiGraph or iterable of (parent, child)
        The edges, in any order, with any hashable labels.
    name : str, optional
        A prefix for the dimension names, so that two networks can share a model: ``"old"`` gives
        ``old_node`` and ``old_edge``.
    nodes : iterable, optional
        Nodes to put first, in this order. This also adds nodes that have no edges.
    feedback : bool, default False
        Allow cycles. Each row of data is then an equilibrium of the equations.
    inputs : label or list of labels, optional
        What the experimenter chooses, such as a dose. Each is a column of the data, with no
        parents, intercept or sigma. A condition sets it like a node, and it is 0 if not named.
        If its column holds categories, each level but the first becomes an input with its own
        weights, such as ``"drug[A]"``. The fits and `SEM.prior` read the levels from the data. To
        choose the first, or to write the weights yourself, give a dict, as in
        ``{"drug": ["none", "A", "B"], "dose": None}``.
    hidden : label or list of labels, optional
        Independent standard normal causes of two or more nodes, with no column and no parents.
    links : list of (node, node), optional
        Pairs whose noises are correlated, as by a common cause of those two alone. Setting a node
        cuts its links.
    lags : int, default 0
        How far back a parent may be, when the rows are a [series](time.md). A parent is then named
        as in ``"x[t-2]"``, and counts among the ``inputs``. Without ``lags`` that is plain text.

    Attributes
    ----------
    nodes : tuple
        The measured nodes in order of first appearance: that of intercepts and sigmas.
    edges : tuple of (parent, child)
        The order of weights: as given, or that of ``graph.edges``. The edges from inputs and
        hidden causes are among them.
    inputs, hidden, links : tuple
    feedback : bool

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("Raf", "Mek"), ("PKA", "Raf")])
    >>> net.coords
    {'node': ['Raf', 'Mek', 'PKA'], 'edge': ['Raf -> Mek', 'PKA -> Raf']}
    >>> loop = [("MEK", "ERK"), ("ERK", "MEK"), ("drug", "ERK")]
    >>> gd.Network(loop, feedback=True, inputs="drug").nodes
    ('MEK', 'ERK')
    """

    def __init__(
        self,
        graph: GraphLike,
        name: str | None = None,
        *,
        nodes: Iterable[Hashable] = (),
        feedback: bool = False,
        inputs: LabelsLike = None,
        hidden: LabelsLike = (),
        links: Iterable[Sequence[Hashable]] | None = None,
        lags: int = 0,
    ) -> None:
        notes = graph.graph if isinstance(graph, nx.Graph) else {}  # as a learned graph has
        inputs = notes.get("inputs", ()) if inputs is None else inputs
        links = notes.get("links", ()) if links is None else links
        self.feedback = bool(feedback or notes.get("feedback"))
        prefix = name and storable_name(name)
        self._graph = read_graph(graph, prefix, nodes, self.feedback, inputs, hidden, links, lags)
        self.links, self.lags = self._graph.links, self._graph.lags
        self.inputs, self.hidden = self._graph.inputs, self._graph.hidden
        self.name, self.nodes, self.edges = name, self._graph.nodes, self._graph.edges

    @property
    def coords(self) -> dict[str, list[Hashable]]:
        """Coordinates for ``pm.Model``: ``node``, ``edge`` and any ``link``, after any name."""
        graph, nodes = self._graph, storable_labels(self.nodes)
        coords = {graph.dim("node"): nodes, graph.dim("edge"): [*graph.edge_labels]}
        return coords | ({graph.dim("link"): [*graph.link_labels]} if self.links else {})

    def to_networkx(self) -> nx.DiGraph:
        """Return the graph as a new ``networkx.DiGraph``, with its inputs and hidden causes."""
        return as_digraph(self._graph.variables, self.edges)

    def align(self, data: TableLike, do: DoLike = None) -> tuple[Floats, Flags]:
        """Return the values, and the mask of cells that were set, as arrays in node order.

        ``pm.Data``, ``pm.set_data`` and ``pm.observe`` drop labels and go by position, so give
        them these arrays and never a table. The inputs have columns too, after the nodes, and are
        marked as set in every row. With inputs the arrays are therefore wider than the dimension
        ``node``: give ``pm.Data`` the ``dims=("row", "column")``, and give ``pm.observe`` the
        nodes' columns alone.

        Parameters
        ----------
        data : table
            One column for each node and input; other columns are ignored. NaN marks a missing cell.
        do : optional
            The interventions, in any form that `GaussianNetwork` takes.

        Examples
        --------
        >>> import pm_gaussdep as gd
        >>> values, mask = gd.Network([("a", "b")]).align({"b": [2], "a": [0]}, [{"a": 0}])
        >>> values.tolist(), mask.tolist()
        ([[0.0, 2.0]], [[True, False]])

        To predict through PyMC, hold both arrays in ``pm.Data``:

        >>> import pymc as pm
        >>> net, dims = gd.Network([("a", "b")]), ("row", "node")
        >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 20)], random_seed=1)
        >>> values, mask = net.align(data, do)
        >>> with pm.Model(coords=net.coords | {"row": data.index}) as model:
        ...     sem = gd.SEM(net, 0.0, pm.Normal("w", dims="edge"), 1.0)
        ...     values = pm.Data("values", values, dims=dims)
        ...     mask = pm.Data("mask", mask, dims=dims)
        ...     x = gd.GaussianNetwork("x", sem, gd.Do(mask, values), observed=values, dims=dims)

        After sampling, put a new condition in their place. The values of its free nodes do not
        matter. ``pm.sample_posterior_predictive(idata, model, predictions=True)`` then draws it.

        >>> values, mask = net.align({"a": [3.0], "b": [0.0]}, {"a": 3.0})
        >>> pm.set_data({"values": values, "mask": mask}, model, coords={"row": ["a high"]})
        """
        data, do, _ = with_past(self._graph, data, do)
        experiment = read_for_graph(self._graph, read_observations(data), do)
        return experiment.values, experiment.mask

    def __repr__(self) -> str:
        options = {k: getattr(self, k) for k in ("name", "feedback", "inputs", "hidden", "lags")}
        shown = "".join(
            f", {k}=[{join_labels(v, 4)}]" if isinstance(v, tuple) else f", {k}={v!r}"
            for k, v in options.items()
            if v
        )
        links = f", {len(self.links)} links" * bool(self.links)
        return f"Network({len(self.nodes)} nodes, {len(self.edges)} edges{links}{shown})"

    def _parts(self) -> Parts:
        parents: dict[Hashable, list[Hashable]] = {node: [] for node in self.nodes}
        for parent, child in self.edges:
            parents[child].append(parent)
        listed = [join_labels(own) for own in parents.values()]
        return [repr(self), pd.DataFrame({"parents": listed}, label_index(parents, "node"))]


def with_levels_of(net: Network, data: TableLike) -> Network:
    """Return the network with the levels of any input whose column holds categories."""
    table = read_table(data)
    found = {k: table[k] for k in net.inputs if k in table and table[k].kind == "categories"}
    return _with_levels(net, {label: own.factorize().levels for label, own in found.items()})


def with_levels_in(net: Network, draws: xr.Dataset) -> Network:
    """Return the network with the levels that the edges of its draws name."""
    edges = getattr(draws.coords.get(net._graph.dim("edge")), "values", ())
    parents, found = dict.fromkeys(str(edge).partition(" -> ")[0] for edge in edges), {}
    for label in (label for label in net.inputs if str(label) not in parents):
        if own := [k[len(f"{label}[") : -1] for k in parents if k.startswith(f"{label}[")]:
            found[label] = [None, *own]
    return _with_levels(net, found)


def _with_levels(net: Network, levels: Mapping[Hashable, Sequence[Hashable]]) -> Network:
    if levels:
        net = copy(net)
        net._graph = net._graph.with_levels(levels)
        net.inputs, net.edges = net._graph.inputs, net._graph.edges
    return net


def graph_of(net: Network) -> Graph:
    """Return a network's arrays and labels, which are no part of its public face."""
    return net._graph
