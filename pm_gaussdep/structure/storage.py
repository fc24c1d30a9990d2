"""The DataTree that holds a posterior over graphs, in the user's order and units."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.structure.core.records import Experiment, Prior, Sample

GROUPS = {"posterior", "sample_stats", "graph", "observed_data", "constant_data"}
PAIR, _CELL, _DRAW = ("parent", "child"), ("row", "node"), ("chain", "draw")


def to_datatree(
    nodes: Sequence[Hashable],
    order: Ints,
    experiment: Experiment,
    prior: Prior,
    sample: Sample,
    fitted: xr.Dataset,
) -> xr.DataTree:
    """Label arrays in which node ``k`` is ``nodes[order[k]]``, and put them in the user's order.

    ``fitted`` is what the likelihood adds: draws along ``sample``, constants and attributes.
    """
    labels, graphs = storable_labels(nodes[k] for k in order), sample.graphs
    coords = dict.fromkeys(("node", *PAIR), labels)
    drawn = {str(name): v for name, v in fitted.items() if "sample" in v.dims}
    posterior = {name: v.data.reshape(graphs.shape[:2] + v.shape[1:]) for name, v in drawn.items()}
    posterior |= {"edge": graphs.astype(np.int8), "n_edges": graphs.sum(axis=(2, 3))}
    dims = {name: list(map(str, v.dims[1:])) for name, v in drawn.items()} | {"edge": list(PAIR)}
    inputs = {
        "do": (_CELL, experiment.mask.astype(np.int8)),
        "shift": (_CELL, experiment.shifts),
        "group": ("row", experiment.groups),
        "is_input": ("node", experiment.inputs.astype(np.int8)),
        "rank": ("node", np.arange(len(nodes))),
        "log_odds": (PAIR, prior.log_odds),
        "allowed": (PAIR, prior.allowed.astype(np.int8)),
        "required": (PAIR, prior.required.astype(np.int8)),
    }
    summaries = ("edge_probability", "ancestor_probability", "edge_mcse")
    tables: dict[str, Mapping[str, object]] = {
        "sample_stats": {"lp": (_DRAW, sample.log_scores)},
        "graph": {name: (PAIR, getattr(sample, name)) for name in summaries},
        "observed_data": {"data": (_CELL, experiment.values)},
        "constant_data": inputs,
    }
    known = coords | dict(zip(_DRAW, map(np.arange, graphs.shape), strict=False))
    groups = {name: xr.Dataset(table) for name, table in tables.items()}
    groups["constant_data"].update(fitted.drop_vars(list(drawn)))
    for group in groups.values():
        group.coords.update({dim: known[dim] for dim in known if dim in group.dims})
    checks = {"r_hat": sample.r_hat, "ess": sample.ess, "max_parents": prior.max_parents}
    attrs = fitted.attrs | checks
    tree = make_datatree(posterior, dims=dims, coords=coords, attrs=attrs, groups=groups)
    return tree.isel(dict.fromkeys(coords, np.argsort(order)))


def read_attrs[T: (float, str)](idata: xr.DataTree, defaults: Mapping[str, T]) -> dict[str, T]:
    """Return attributes; one that is newer than the stored result takes its default."""
    attrs = idata["posterior"].attrs
    if "method" not in attrs:  # every release stores it, and defaults would give another model
        raise DataError(
            "The posterior group has lost its attributes, which hold the hyperparameters. Copy "
            "them back from the original result, or save that with .to_netcdf or .to_zarr."
        )
    return {name: type(default)(attrs.get(name, default)) for name, default in defaults.items()}


def read_inputs(idata: xr.DataTree) -> tuple[Experiment, Prior]:
    """Return the data and the prior."""
    kept = {name: array.to_numpy() for name, array in idata["constant_data"].data_vars.items()}
    values = idata["observed_data"]["data"].to_numpy()
    [most] = read_attrs(idata, {"max_parents": values.shape[1] - 1}).values()
    prior = Prior(kept["log_odds"], kept["allowed"] > 0, kept["required"] > 0, int(most))
    inputs = read_input_flags(idata)
    return Experiment(values, kept["do"] > 0, kept["shift"], kept["group"], inputs), prior


def read_input_flags(idata: xr.DataTree) -> Flags:
    """Return which columns are inputs; a result of the first release has none."""
    constants = idata["constant_data"]
    return np.asarray(constants.get("is_input", 0 * constants["rank"])) > 0


def read_draws(idata: xr.DataTree, name: str) -> Floats:
    """Return a posterior variable with its chains end to end."""
    values = idata["posterior"][name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])
