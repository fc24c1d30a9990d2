"""Finding a network's parameters among stored draws."""

from itertools import product

import numpy as np
import xarray as xr

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.ordering import match_labels
from pm_gaussdep._shared.types import Draws, ValuesLike
from pm_gaussdep.network.core.graph import Graph

_PAIR = ("parent", "child")
#: What ``sample_structure`` calls the variables that `SEM.from_posterior` looks for.
_STRUCTURE_NAMES = {"m": "intercept", "w": "weight"}
#: The settings of ``sample_structure`` that take its model beyond a SEM unless they are 0.
_BEYOND_A_SEM = ("activity", "measurement_noise")
_REFIT = (
    "Use the result's own predict and total_effects, or fit one graph with "
    "gd.network_posterior(net, data, do)."
)


def find_parameters(graph: Graph, draws: xr.Dataset, **given: ValuesLike) -> dict[str, ValuesLike]:
    """Replace each name among the arguments of `SEM` by that variable's draws."""
    of_graphs = "weight" in draws and set(_PAIR) <= set(draws["weight"].dims)
    for role, name in given.items():
        if not isinstance(name, str):
            continue
        if of_graphs and name not in draws:
            name = _STRUCTURE_NAMES.get(name, name)
        if of_graphs and name == "weight":
            given[role] = _weights_by_edge(graph, draws)
        elif name in draws:
            given[role] = draws[name]
        elif role == "weights" and not graph.edges:
            given[role] = 0.0
        else:
            raise DataError(
                f"The draws have no variable {name!r}; they have "
                f"{join_labels(draws.data_vars)}. Say which to use with {role}=."
            )
    return given


def recorded_noise(
    graph: Graph, idata: Draws, draws: xr.Dataset, sigma: ValuesLike = ""
) -> ValuesLike:
    """Return the ``measurement_sigma`` that a model left with its draws, or 0 if it had none.

    A nested model prefixes its names, so the name of ``sigma`` says which model is meant.
    """
    name, places = graph.dim("measurement_sigma"), [draws]
    if isinstance(idata, xr.DataTree) and "constant_data" in idata.root.children:
        places.append(idata.root["constant_data"].to_dataset())
    prefix = sigma.rpartition("::")[0] if isinstance(sigma, str) else ""
    mark = f"{name}_needed"
    for names, place in product([(name, f"{name}_record"), (mark,)], places):
        keys = [str(k) for k in place if str(k).split("::")[-1] in names]
        own = [key for key in keys if key.rpartition("::")[0] == prefix]
        keys = own or [key for key in keys if not prefix or "::" not in key]
        if keys and mark in names:
            raise DataError(
                f"The model had measurement noise, but the draws leave out {name!r}. Keep it in "
                "var_names, or give its variable or its values with measurement_sigma=."
            )
        if len(keys) > 1:
            raise DataError(f"The draws hold {join_labels(keys)}. Choose with measurement_sigma=.")
        if keys:
            return place[keys[0]]
    return 0.0


def _weights_by_edge(graph: Graph, draws: xr.Dataset) -> xr.DataArray:
    """Read matrices of weights, if the graph can hold every draw as it stands."""
    if used := [name for name in _BEYOND_A_SEM if draws.attrs.get(name)]:
        raise DataError(
            f"These draws come from a model with {join_labels(used)}, which a SEM lacks. {_REFIT}"
        )
    if graph.inputs or graph.hidden:
        raise DataError(f"Draws of graphs hold no weights for inputs or hidden causes. {_REFIT}")
    order = {dim: match_labels("weight", draws[dim].values.tolist(), graph.nodes) for dim in _PAIR}
    matrices = draws["weight"].isel(order).drop_vars(_PAIR).transpose(..., *_PAIR)
    outside = (matrices.to_numpy() != 0).reshape(-1, *matrices.shape[-2:])
    outside[:, graph.parents, graph.children] = False
    if outside.any():
        extra = [f"{graph.nodes[i]} -> {graph.nodes[j]}" for i, j in np.argwhere(outside.any(0))]
        raise DataError(
            f"Each draw has its own graph, and {outside.any(axis=(1, 2)).sum()} of {len(outside)} "
            f"have edges that the network lacks: {join_labels(extra)}. {_REFIT}"
        )
    ends = (xr.DataArray(nodes, dims="edge") for nodes in (graph.parents, graph.children))
    return matrices.isel(dict(zip(_PAIR, ends, strict=True)))
