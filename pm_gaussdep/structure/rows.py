"""What is particular to the row model in a result: what it stores, scores and predicts.

Arguments and answers are in the user's order and units. Inside, nodes are in canonical order and
values in standard units.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network.checks.findings import Finding, findings_table
from pm_gaussdep.structure.checking import (
    UNTESTED_FINDING,
    SelfCheck,
    disagreement,
    refinement_findings,
    warn_of_findings,
)
from pm_gaussdep.structure.core.baseline import Baseline
from pm_gaussdep.structure.core.equivalence import reversible_share
from pm_gaussdep.structure.core.families import distinct_families, graph_scores
from pm_gaussdep.structure.core.information import information_gains
from pm_gaussdep.structure.core.mechanisms import Mechanisms, batches, propagate, total_effect_draws
from pm_gaussdep.structure.core.records import Prior, Treatment
from pm_gaussdep.structure.core.regression import Regressions, RowModel, Settings
from pm_gaussdep.structure.core.tuning import REFINEMENTS
from pm_gaussdep.structure.inputs.prior import default_sparsity
from pm_gaussdep.structure.learning import Recipe
from pm_gaussdep.structure.refits import Refits
from pm_gaussdep.structure.storage import PAIR, read_attrs, read_draws, read_inputs
from pm_gaussdep.structure.validation import Fold

MAX_PREDICTED = 100_000_000
MAX_REPLICATES = 100_000
_CANDIDATES_PER_TASK = 4
#: Gains above this share of the most that the sampled graphs can show are too low to compare.
_SATURATED = 0.9


def fitted_dataset(model: RowModel, mechanisms: Mechanisms) -> xr.Dataset:
    """Return the parameters in the user's units, the baseline and the hyperparameters."""
    centre, scale, loud = model.regressions.baseline
    weights = mechanisms.coefficients[:, :: 1 << model.settings.paired] * (scale / scale[:, None])
    constants = {"baseline": ("node", centre), "scale": ("node", scale)}
    fitted = xr.Dataset(constants, attrs=model.settings._asdict())
    fitted["loud"] = "row", loud.astype(np.int8)
    if model.settings.paired:
        activity = mechanisms.coefficients[:, 1::2] * scale
        fitted["activity"] = ("sample", *PAIR), activity
        weights += activity * model.regressions.activity_slopes(model.settings)
    intercepts = centre + scale * mechanisms.intercepts - centre @ weights
    fitted["weight"] = ("sample", *PAIR), weights
    fitted["intercept"] = ("sample", "node"), intercepts
    fitted["sigma"] = ("sample", "node"), scale * mechanisms.sigma
    return fitted


def recipe_attrs(recipe: Recipe, prior: Prior) -> dict[str, str | float]:
    """Return what a refit needs, as attributes that any file can hold."""
    return {
        "method": recipe.method,
        "refinements": " ".join(recipe.refinements) or "none",
        "fixed_group_variance": int(recipe.group_variance is not None),
        "sparsity": -float(prior.log_odds[0, 0]),
        "tune": recipe.tune,
        "thin": recipe.thin,
    }


class RowPosterior:
    """The row model behind a stored result. Node ``k`` of `model` is the user's ``order[k]``."""

    def __init__(self, idata: xr.DataTree) -> None:
        self._idata = idata
        self.rank = idata["constant_data"]["rank"].to_numpy()
        self.order = np.argsort(self.rank)
        self.settings = Settings(**read_attrs(idata, Settings()._asdict()))
        self.hyperparameters = self.settings._asdict() | read_attrs(idata, {"hub_shape": 0.0})

    @cached_property
    def model(self) -> RowModel:
        """The model, built again from the stored data."""
        experiment, prior = read_inputs(self._idata)
        kept = self._idata["constant_data"].to_dataset().isel(node=self.order)
        baseline = Baseline(kept["baseline"].values, kept["scale"].values, kept["loud"].values > 0)
        # The first release stored no list of refinements, and its prior had no shape.
        shaped = "prior_scale" in read_attrs(self._idata, {"refinements": ""})["refinements"]
        regressions = Regressions(experiment.take(self.order), baseline, shaped)
        prior = prior.take(self.order)
        return RowModel(regressions, prior, self.settings, regressions.scores(self.settings, prior))

    def canonical[T: np.generic](self, draws: NDArray[T]) -> NDArray[T]:
        """Put draws of shape (draw, node) or (draw, parent, child) in canonical order."""
        return draws[:, *np.ix_(*[self.order] * (draws.ndim - 1))]

    def mechanisms(self, draws: Ints | slice) -> Mechanisms:
        """Return some of the stored parameter draws, in canonical order and standard units."""

        def read(name: str) -> Floats:
            return self.canonical(read_draws(self._idata, name)[draws])

        (centre, scale, _), weights = self.model.regressions.baseline, read("weight")
        intercepts = (read("intercept") + centre @ weights - centre) / scale
        coefficients = weights * scale[:, None]
        if self.settings.paired:
            activity = read("activity")
            weights -= activity * self.model.regressions.activity_slopes(self.settings)
            pairs = np.stack([weights * scale[:, None], activity], axis=2)
            coefficients = pairs.reshape(len(weights), -1, len(scale))
        # Pickling may reorder other layouts, and so change the last digits on a worker.
        parts = coefficients / scale, intercepts, read("sigma") / scale
        return Mechanisms(*map(np.ascontiguousarray, parts))

    def reversible(self, graphs: Flags) -> Floats:
        """Return, for each pair, the share of ``graphs`` in which no data could direct its edge."""
        experiment, prior = read_inputs(self._idata)
        return reversible_share(graphs, experiment.touched, prior)

    def total_effects(self) -> tuple[int, Iterator[Floats]]:
        """Return the number of draws, and batches of their total effects."""
        weights = read_draws(self._idata, "weight")
        parts = batches(len(weights), weights[0].size)
        return len(weights), (total_effect_draws(weights[part]) for part in parts)

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix."""
        graphs, scores = self.canonical(edges[None]), self.model.scores
        if (graphs & ~scores.allowed).any() or (scores.required & ~graphs).any():
            return -np.inf
        return float(graph_scores(scores, graphs)[0])

    def warn(self, columns: Sequence[Hashable], index: Sequence[Hashable]) -> None:
        """Give the warnings of a new fit, whose rows have the labels ``index``."""
        self._check.warn_of_row(columns, index)
        used = [name for name in self._used if name != "prior_scale"]
        warn_of_findings(findings_table(self._misfits(columns)), used)

    def findings(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        """Return what the self-check finds, and then the edges that depend on a refinement."""
        edges = self._idata["graph"]["edge_probability"].to_numpy()
        allowed = self._refits.recipe.refinements
        moved = refinement_findings(columns, edges, self._without_refinements, allowed)
        untested = [] if self.intervened else [UNTESTED_FINDING]
        return findings_table([*self._misfits(columns), *moved, *untested])

    @property
    def intervened(self) -> bool:
        """Whether any node was set or shifted."""
        return bool(read_inputs(self._idata)[0].touched.any())

    def folds(self, columns: Sequence[Hashable]) -> list[Fold]:
        """Return the conditions that can be left out."""
        return self._refits.folds(columns)

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column)."""
        return self._refits.predict_fold(number, seed)

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, which a worker has no use for or builds again."""
        return {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}

    def _misfits(self, columns: Sequence[Hashable]) -> list[Finding]:
        constants = self._idata["constant_data"]
        index, groups = (
            constants[name].to_numpy().tolist()
            if name in constants
            else range(constants.sizes["row"])
            for name in ("row_label", "group_label")
        )
        [r_hat] = read_attrs(self._idata, {"r_hat": 1.0}).values()
        unmixed = disagreement(r_hat, self._idata["graph"]["edge_mcse"].to_numpy(), columns)
        return [*unmixed, *self._check.findings(columns, index, groups)]

    @cached_property
    def _check(self) -> SelfCheck:
        scores = self._idata["sample_stats"]["lp"].to_numpy().ravel()
        graph = read_draws(self._idata, "edge")[np.argmax(scores > scores.max() - 1e-6)] > 0
        loud = self._idata["constant_data"]["loud"].to_numpy() > 0
        experiment, prior = read_inputs(self._idata)
        return SelfCheck(experiment, graph, prior.allowed, self.settings, loud)

    @property
    def _used(self) -> list[str]:
        """The refinements that the fit took up."""
        values = self.hyperparameters | {"hubs": self.hyperparameters["hub_shape"]}
        plain_values = Settings()._asdict() | {"hubs": 0.0}
        return [name for name in REFINEMENTS if values[name] != plain_values[name]]

    @cached_property
    def _without_refinements(self) -> dict[tuple[str, ...], Floats]:
        dropped: list[tuple[str, ...]] = [(name,) for name in self._used]
        if dropped:  # one refinement may stand in for another
            dropped.append(self._refits.recipe.refinements)
        return {names: self._refits.without(names) for names in dict.fromkeys(dropped)}

    @cached_property
    def _refits(self) -> Refits:
        experiment, prior = read_inputs(self._idata)
        texts = read_attrs(self._idata, {"method": "", "refinements": " ".join(REFINEMENTS)})
        hubs, size = self.hyperparameters["hub_shape"], len(self.order)
        sparsity = default_sparsity(size) if hubs else -float(prior.log_odds[0, 0])
        defaults = {"sparsity": sparsity, "fixed_group_variance": 0.0, "tune": 500.0, "thin": 2.0}
        sparsity, fixed, tune, thin = read_attrs(self._idata, defaults).values()
        allowed = tuple(name for name in REFINEMENTS if name in texts["refinements"].split())
        variance = self.settings.group_variance if fixed else None
        recipe = Recipe(allowed, variance, texts["method"], 0, int(tune), int(thin))
        prior = prior._replace(log_odds=np.full((size, size), -sparsity))
        return Refits(experiment.take(self.order), prior.take(self.order), recipe, self.rank)

    def predict(
        self, mask: Flags, values: Floats, shifts: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw expected levels, a new group's, and single measurements: (3, draw, row, node)."""
        model, mask, values = self.model, self.canonical(mask), self.canonical(values)
        n_draws, n_nodes = len(read_draws(self._idata, "sigma")), len(self.order)
        remedy = "Ask for fewer conditions at a time."
        check_limit("predicted values", n_draws * mask.size, MAX_PREDICTED, remedy)
        levels = np.where(mask, model.regressions.standardize(values), 0.0)
        shifts = self.canonical(shifts) / model.regressions.baseline.scale
        group, noise = rng.standard_normal((2, n_draws, 1, n_nodes))
        group *= np.sqrt(self.settings.group_variance)
        results = np.empty((3, n_draws, *mask.shape))
        for batch in batches(n_draws, n_nodes * max(n_nodes, len(mask))):
            mechanisms = self.mechanisms(batch)
            sources = (0 * noise[batch], group[batch], group[batch] + noise[batch])
            for result, source in zip(results, sources, strict=True):
                result[batch] = propagate(model, mechanisms, mask, levels, source, shifts)[0]
        results *= model.regressions.baseline.scale
        results += model.regressions.baseline.centre
        results[:, :, mask] = values[mask]
        return results[..., self.rank]

    def gains(
        self,
        designs: Collection[Sequence[Treatment]],
        simulations: int,
        random_seed: RandomSeed,
        n_jobs: int | None,
        progressbar: bool,
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""
        most = max(sum(c.replicates for c in design) for design in designs)
        check_limit("replicates in a candidate", most, MAX_REPLICATES, "Scale the candidates down.")
        moved = (
            [c._replace(targets=self.rank[c.targets], shifts=c.shifts[self.order]) for c in design]
            for design in designs
        )
        graphs = self.canonical(read_draws(self._idata, "edge") > 0)
        mechanisms = self.mechanisms(np.arange(simulations) * len(graphs) // simulations)
        families, [seed] = distinct_families(graphs), spawn_seeds(random_seed, 1)
        chunks = batched(moved, _CANDIDATES_PER_TASK)
        tasks = [(self.model, families, mechanisms, chunk, seed) for chunk in chunks]
        parts = run_tasks(
            information_gains, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Ranking"
        )
        gains = np.vstack(parts).T
        if gains.mean(axis=0).max() > _SATURATED * np.log(len(graphs)) > 0:
            warn(
                f"The best candidates would each single out one of the {len(graphs):,} sampled "
                "graphs, so their information is understated and their order is uncertain. "
                "Compare candidates with fewer replicates, or sample more graphs.",
                ReliabilityWarning,
            )
        return gains
