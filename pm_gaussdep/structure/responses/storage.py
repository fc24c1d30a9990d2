"""The DataTree of a posterior from responses. It holds sufficient statistics, and no rows.

The dimensions ``node``, ``parent`` and ``child`` list the nodes and then the inputs, as for the row
model. ``measured`` lists the nodes alone.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.records import Prior
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.settings import Settings, Tuned
from pm_gaussdep.structure.draws import pack, rescale
from pm_gaussdep.structure.inputs.responses.screen import Labels
from pm_gaussdep.structure.storage import PAIR, read_attrs

_DRAW, _SQUARE, _PUSH = ("chain", "draw"), ("measured", "measured_aux"), ("condition", "measured")


class Draws(NamedTuple):
    """All chains' draws, end to end, in standard units."""

    #: Flattened (parent, child) and (condition, node).
    weights: sparse.csr_array
    pushes: sparse.csr_array
    #: The nodes' levels with no perturbation.
    baseline: Floats
    #: The log-likelihood, as (chain, draw).
    fits: Floats


def column_scales(screen: Screen) -> Floats:
    """Return the standard unit of each node and input. Inputs keep their own."""
    return np.append(screen.scale, np.ones(screen.n_inputs))


def to_datatree(
    labels: Labels,
    screen: Screen,
    counts: Flags,
    prior: Prior,
    tuned: Tuned,
    draws: Draws,
    graph: Mapping[str, Floats],
    attrs: Mapping[str, float],
) -> xr.DataTree:
    """Label everything, and put it in the user's units. ``graph`` has the square summaries."""
    scale, units, shape = screen.scale, column_scales(screen), draws.fits.shape
    size, width, conditions = len(scale), len(units), len(screen.targets)
    weights = rescale(draws.weights, units / units[:, None])
    drawn = pack("weight", weights, shape[0], dict.fromkeys(PAIR, width))
    if "weight" in drawn:
        drawn["edge"] = (drawn["weight"] != 0).astype(np.int8)
    drawn["n_edges"] = _DRAW, np.diff(weights.indptr).reshape(shape)
    baseline = screen.centre + scale * draws.baseline
    drawn["baseline"] = (*_DRAW, "measured"), baseline.reshape(*shape, size)
    constants = {
        "is_input": ("node", (np.arange(width) >= size).astype(np.int8)),
        "log_odds": (PAIR, prior.log_odds),
        "allowed": (PAIR, prior.allowed.astype(np.int8)),
        "required": (PAIR, prior.required.astype(np.int8)),
        "rank": ("node", np.arange(width)),
        "centre": ("measured", screen.centre),
        "scale": ("measured", scale),
        "holds_counts": ("measured", counts.astype(np.int8)),
        "noise_covariance": (_SQUARE, tuned.noise * np.outer(scale, scale)),
        "exposure": (("perturbation", "measured"), tuned.exposure * scale**2),
        "treatment_condition": ("treatment", screen.condition),
        "design_products": (("term", "term_aux"), screen.gram),
    }
    if conditions:
        pushes = rescale(draws.pushes, np.tile(scale, conditions))
        drawn.update(pack("push", pushes, shape[0], {"condition": conditions, "measured": size}))
        constants["targets"] = _PUSH, screen.targets
    tables: dict[str, Mapping[str, object]] = {
        "sample_stats": {"log_likelihood": (_DRAW, draws.fits)},
        "graph": {name: (PAIR, values) for name, values in graph.items()},
        "observed_data": {
            "term_sums": (("term", "measured"), screen.cross * scale),
            "scatter": (_SQUARE, screen.scatter * np.outer(scale, scale)),
        },
        "constant_data": constants,
    }
    columns = storable_labels([*labels.nodes, *labels.inputs])
    coords = dict.fromkeys(("node", *PAIR), columns) | dict.fromkeys(_SQUARE, columns[:size])
    coords |= {"condition": list(labels.conditions), "treatment": list(labels.treatments)}
    known = coords | {dim: list(range(length)) for dim, length in zip(_DRAW, shape, strict=True)}
    groups = {name: xr.Dataset(table) for name, table in tables.items()}
    for group in groups.values():
        group.coords.update({dim: known[dim] for dim in known if dim in group.dims})
    numbers = {"max_parents": prior.max_parents, **tuned.settings._asdict(), **attrs}
    tree = make_datatree(
        {str(name): values.data for name, values in drawn.items()},
        dims={str(name): list(map(str, values.dims[2:])) for name, values in drawn.items()},
        coords=coords,
        attrs={"method": "mcmc", "using": "responses", **numbers},
        groups=groups,
    )
    tree["posterior"].coords["node"] = columns
    return tree


def read_fitted(idata: xr.DataTree) -> tuple[Screen, Prior, Tuned]:
    """Return what `to_datatree` was given, in standard units."""
    kept = {
        name: array.to_numpy()
        for group in ("constant_data", "observed_data")
        for name, array in idata[group].data_vars.items()
    }
    scale, square = kept["scale"], np.outer(kept["scale"], kept["scale"])
    screen = Screen(
        kept["design_products"],
        kept["term_sums"] / scale,
        kept["scatter"] / square,
        kept["centre"],
        scale,
        kept["treatment_condition"],
        kept.get("targets", np.zeros((0, len(scale)), np.int8)),
        int(kept["is_input"].sum()),
    )
    [most] = read_attrs(idata, {"max_parents": len(scale) - 1}).values()
    prior = Prior(kept["log_odds"], kept["allowed"] > 0, kept["required"] > 0, int(most))
    settings = Settings(**read_attrs(idata, Settings()._asdict()))
    tuned = Tuned(settings, kept["noise_covariance"] / square, kept["exposure"] / scale**2)
    return screen, prior, tuned
