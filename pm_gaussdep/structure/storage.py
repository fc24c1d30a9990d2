"""The fitted model, and the DataTree that holds it.

Inside, nodes are in canonical order and values in standard units. The DataTree has the user's
order and units, and everything that is needed to build the model again.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep.structure.core.baseline import Baseline
from pm_gaussdep.structure.core.families import Flags, Floats, Integers, Scores, graph_scores
from pm_gaussdep.structure.core.mechanisms import Mechanisms
from pm_gaussdep.structure.core.regression import Regressions, Settings
from pm_gaussdep.structure.inputs.experiment import Experiment
from pm_gaussdep.structure.inputs.prior import Prior

PAIR = ("parent", "child")
_CELL = ("row", "node")


@dataclass(frozen=True, eq=False)
class Model:
    """The data, the prior and the hyperparameters. Node ``k`` is the user's ``order[k]``."""

    order: Integers
    experiment: Experiment
    regressions: Regressions
    prior: Prior
    settings: Settings

    @cached_property
    def scores(self) -> Scores:
        """The scores of all families."""
        return self.regressions.scores(self.settings, self.prior)

    def to_user(self, values: np.ndarray, axes: int) -> np.ndarray:
        """Put the last ``axes`` axes in the user's order."""
        return _reorder(values, np.argsort(self.order), axes)

    def from_user(self, values: np.ndarray, axes: int) -> np.ndarray:
        """Put the last ``axes`` axes in canonical order."""
        return _reorder(values, self.order, axes)


def _reorder(values: np.ndarray, order: Integers, axes: int) -> np.ndarray:
    return values[..., order] if axes == 1 else values[..., order[:, None], order]


def to_datatree(
    nodes: Sequence[Hashable],
    model: Model,
    graphs: Flags,
    mechanisms: Mechanisms,
    summaries: Mapping[str, Floats],
    attrs: Mapping[str, Any],
) -> xr.DataTree:
    """Label the draws of ``graphs`` (chain, draw, parent, child) and the matrices ``summaries``."""
    centre, scale, loud = model.regressions.baseline
    paired, flat = model.settings.paired, graphs.reshape(-1, *graphs.shape[2:])
    weights = mechanisms.coefficients[:, :: 1 << paired] * (scale / scale[:, None])
    draws: dict[str, np.ndarray] = {}
    if paired:
        draws["activity"] = mechanisms.coefficients[:, 1::2] * scale
        weights += draws["activity"] * _activity_slopes(model)
    draws |= {
        "edge": flat.astype(np.int8),
        "weight": weights,
        "intercept": centre + scale * mechanisms.intercepts - centre @ weights,
        "sigma": scale * mechanisms.sigma,
    }
    dims = {name: PAIR if values.ndim == 3 else ("node",) for name, values in draws.items()}
    posterior = {
        name: model.to_user(values, len(dims[name])).reshape(graphs.shape[:2] + values.shape[1:])
        for name, values in draws.items()
    }
    posterior["n_edges"] = graphs.sum(axis=(2, 3))

    coords = dict.fromkeys(("node", *PAIR), storable_labels(nodes))
    experiment, prior = model.experiment, model.prior

    def dataset(tables: Mapping[str, np.ndarray], dims: tuple[str, ...]) -> xr.Dataset:
        labelled = [dim for dim in dims if dim in coords]
        stored = {
            name: (dims, model.to_user(t.astype(np.int8) if t.dtype == bool else t, len(labelled)))
            for name, t in tables.items()
        }
        return xr.Dataset(stored, {dim: coords[dim] for dim in labelled})

    inputs = [
        dataset({"do": experiment.mask, "shift": experiment.shifts}, _CELL),
        dataset({"baseline": centre, "scale": scale, "rank": np.arange(len(nodes))}, ("node",)),
        dataset(dict(zip(Prior._fields[:3], prior[:3], strict=True)), PAIR),
        xr.Dataset({"group": ("row", experiment.groups), "loud": ("row", loud.astype(np.int8))}),
    ]
    log_scores = graph_scores(model.scores, flat).reshape(graphs.shape[:2])
    counters = {"chain": np.arange(graphs.shape[0]), "draw": np.arange(graphs.shape[1])}
    groups = {
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), log_scores)}, counters),
        "graph": dataset(summaries, PAIR),
        "observed_data": dataset({"data": experiment.values}, _CELL),
        "constant_data": xr.merge(inputs),
    }
    attrs = {**attrs, **model.settings._asdict(), "max_parents": prior.max_parents}
    return make_datatree(posterior, dims=dims, coords=coords, attrs=attrs, groups=groups)


def _activity_slopes(model: Model) -> Floats:
    """Return, as a column, how far each parent's activity moves with one of the user's units."""
    regressions = model.regressions
    return (regressions.activity_slopes(model.settings) / regressions.baseline.scale)[:, None]


def read_model(idata: xr.DataTree) -> Model:
    """Build the model again from its DataTree."""
    inputs = {name: array.to_numpy() for name, array in idata["constant_data"].data_vars.items()}
    attrs, order = idata["posterior"].attrs, np.argsort(inputs["rank"])
    values = idata["observed_data"]["data"].to_numpy()
    experiment = Experiment(values, inputs["do"] > 0, inputs["shift"], inputs["group"]).take(order)
    baseline = Baseline(inputs["baseline"][order], inputs["scale"][order], inputs["loud"] > 0)
    prior = Prior(
        inputs["log_odds"], inputs["allowed"] > 0, inputs["required"] > 0, int(attrs["max_parents"])
    )
    settings = Settings(*(float(attrs[name]) for name in Settings._fields))
    return Model(order, experiment, Regressions(experiment, baseline), prior.take(order), settings)


def read_draws(idata: xr.DataTree, name: str) -> np.ndarray:
    """Return a posterior variable with its chains end to end."""
    values = idata["posterior"][name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def read_mechanisms(idata: xr.DataTree, model: Model, draws: Integers | slice) -> Mechanisms:
    """Return some of the stored parameter draws, in canonical order and standard units."""

    def read(name: str) -> Floats:
        values = read_draws(idata, name)[draws]
        return model.from_user(values, values.ndim - 1)

    centre, scale, _ = model.regressions.baseline
    weights = read("weight")
    intercepts = (read("intercept") + centre @ weights - centre) / scale
    if model.settings.paired:
        activity = read("activity")
        slopes = (weights - activity * _activity_slopes(model)) * scale[:, None]
        coefficients = np.stack([slopes, activity], axis=2).reshape(len(weights), -1, len(scale))
    else:
        coefficients = weights * scale[:, None]
    return Mechanisms(coefficients / scale, intercepts, read("sigma") / scale)
