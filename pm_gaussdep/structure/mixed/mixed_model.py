"""`MixedModel`: edges that may form loops, links and hidden factors, as a `GraphModel`.

A row is an equilibrium of x = xW + pushes + hΛ + e, and the covariance Ω of e is sparse.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.structure import forecast, observations, protocol
from pm_gaussdep.structure.forecast import CyclicModel
from pm_gaussdep.structure.mixed.chain import Cells, Gaps, Traces, run_chain
from pm_gaussdep.structure.observations import ModelOfRows, Rows, read_rows, row_variables
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Fold, Options, Summary
from pm_gaussdep.structure.storage import PAIR, Fit, Stored, Variables

#: Each chain is run as this many legs, since a leg seldom leaves the mode that warm-up found.
_LEGS = 4
_SCALES = "treatment_variance", "group_variance", "link_share"
#: A refit keeps so many draws from each leg of one chain.
_REFIT_DRAWS = 60
#: The printed result names the nodes that owe this share of their noise's variance to factors.
_SHARED = 0.2


class MixedModel(CyclicModel, ModelOfRows):
    """The mixed model behind a stored result."""

    effort: ClassVar[tuple[int, int]] = 160, 1
    allowed_for: ClassVar[tuple[str, ...]] = observations.OF_THE_GRAPH

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        self.hyperparameters = {name: float(np.median(stored[name])) for name in _SCALES}
        treatment, group, _ = self.hyperparameters.values()
        self.between, self.misfit = treatment + group, 0.0
        self.shared = treatment + 1 / max(int((~self.data.touched.any(axis=1)).sum()), 1)
        self.readout = Readout(*(stored[f"reading_{name}"] for name in Readout._fields))

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Run the chains. The rows are stored with their draws."""
        size, width, readout = len(experiment.nodes), len(experiment.columns), options.readout
        mask, table = experiment.mask, experiment.table
        table.check_no_empty_rows(np.flatnonzero(table[experiment.nodes[0]].missing))
        values = readout.checked(experiment.values, mask, experiment.nodes, table.index)
        rough = readout.rough_levels(values, np.zeros_like(mask))
        data = read_rows(experiment, rough, options.declared)
        # A count does not say to what level its node was set, so that is estimated as a shift.
        counted = mask & np.pad(readout.counted, (0, width - size))
        data = data._replace(values=values, mask=mask & ~counted, shifts=data.shifts + counted)
        cells, centre, scale = read_cells(data, readout)
        (seed, own), fixed = spawn_seeds(options.random_seed, 2), options.group_variance
        model = cells, prior, fixed, options.lags
        drawn, error = protocol.sample_on(run_chain, model, options, seed, _LEGS)
        traces = Traces(*drawn)
        graphs = traces.weights, error, traces.fit.reshape(options.chains, -1)
        levels = traces.baseline, traces.covariance.mean(axis=0), centre, scale
        hidden = traces.hidden.mean(axis=0) / scale[size:, None], centre[size:]
        fit = forecast.cyclic_fit(prior, graphs, levels, hidden, np.random.default_rng(own))
        draws: Variables = {name: ((), traces.hyper[:, k]) for k, name in enumerate(_SCALES)}
        draws |= fit.draws | {
            "correlation": (PAIR, traces.correlations),
            "sigma": ("measured", scale[:size] * traces.sigma),
            "factor_share": ("measured", traces.factor_share),
            "lp": ((), traces.fit),
        }
        constants = row_variables(data, experiment) | fit.constants
        for name, part in readout._asdict().items():
            constants[f"reading_{name}"] = "row" if name == "depth" else "measured", part
        attrs = {"lags": options.lags} | ({} if fixed is None else {"group_variance": fixed})
        return fit._replace(draws=draws, constants=constants, attrs=attrs)

    @cached_property
    def summary(self) -> Summary:
        """The summary of the sampled graphs."""
        summary = Summary(self.stored, self.data.touched.any(axis=0) | self.data.inputs)
        shares = pd.Series(self.stored["factor_share"].mean(axis=0), self.stored.nodes)
        if moved := join_labels(shares.index[shares > _SHARED], 12):
            summary.caveats.append(f"Hidden factors, which are not drawn, also move {moved}.")
        return summary

    def testable(self) -> Flags:
        """Return the complete rows with no target, if all levels were read as they are.

        They are jointly Gaussian under any graph, and so is what any regression leaves of them.
        """
        values, mask = self.data[:2]
        plain = not self.readout.indirect(values, mask).any()
        rows = ~(self.data.touched | np.isnan(values)).any(axis=1)
        return rows & plain & (rows.sum() > len(self.stored.columns))

    def folds(self) -> list[Fold]:
        """Return each treated condition, unless the levels are hidden behind counts."""
        if self.readout.counted.any():
            raise ModelError("Counts can be cross-validated only with using='responses'.")
        return super().folds()

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column).

        The condition's targets are held at the mean that they had.
        """
        held, size, stored = self.left_out[1][number], len(self.stored.nodes), self.stored
        readout = self.readout._replace(depth=self.readout.depth[~held])
        cells, centre, scale = read_cells(self.data.select(~held), readout, self.data.select(held))
        fixed, lags = stored.attr("group_variance", -1.0), int(stored.attr("lags", 0.0))
        model = cells, stored.prior, fixed if fixed >= 0 else None, lags
        observed = (pd.DataFrame(self.data.values[held]).mean().to_numpy() - centre) / scale
        known, rng = self.data.touched[held].any(axis=0), np.random.default_rng(seed)
        parts = []
        for own in seed.spawn(_LEGS):
            traces = run_chain(*model, self.effort[0], _REFIT_DRAWS, 1, own)
            apart = traces.hyper[:, :1] + traces.hyper[:, 1:2] * cells.new_group + 1 / held.sum()
            noise = rng.multivariate_normal(np.zeros(size), traces.covariance[0], _REFIT_DRAWS)
            levels = np.tile(observed, (_REFIT_DRAWS, 1))
            levels[:, :size] = traces.baseline + np.sqrt(apart) * noise
            levels[:, :size] += observed[size:] @ traces.hidden[0, 0]
            for batch in forecast.equilibria(traces.weights):
                parts.append(batch.hold(levels[batch.draws], known, observed))
        return centre + scale * np.vstack(parts)


def read_cells(
    data: Rows, readout: Readout, new: Rows | None = None
) -> tuple[Cells, Floats, Floats]:
    """Sort rows into cells, and return them with each column's centre and scale.

    The baseline is that of the inputs and groups of ``new`` rows, or else of no input.
    """
    size, rough = len(readout.gain), readout.rough_levels(data.values, data.mask)
    centre, scale = data._replace(values=rough).units()
    # A dose makes no cell: an input may act on any node, and a cell's effect would hide its edges.
    condition, groups = data.conditions(data.mask & ~data.inputs), data.groups
    keys = condition * len(groups) + groups
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    # A group with one cell needs no term: its effect is that of the cell.
    codes, counts = np.unique(groups[first], return_counts=True)
    crossed, lone = (codes[own & (len(codes) > 1)] for own in (counts > 1, counts == 1))
    kind = np.where(np.isin(groups[first], lone), 1, data.touched[first].any(axis=1) - 1)
    shifted, pushed = np.nonzero(data.shifts[np.unique(condition, return_index=True)[1]])
    remedy = "Merge groups, give reagents that share a target one number, or use using='responses'."
    Limit.MIXED_TERMS.check(len(pushed) + len(crossed), remedy)
    terms = np.ones(len(first)), condition[first, None] == shifted, groups[first, None] == crossed

    reference = np.zeros(len(scale) + 1 + len(pushed) + len(crossed))
    doses = 0.0 if new is None else new.values[:, size:].mean(axis=0)
    reference[size : len(scale) + 1] = [*(doses - centre[size:]) / scale[size:], 1]
    if new is not None:
        reference[len(reference) - len(crossed) :] = (new.groups[:, None] == crossed).mean(axis=0)
    hidden = readout.indirect(data.values, data.mask) | np.isnan(data.values[:, :size])
    gaps = Gaps(hidden, data.values, readout, centre, scale) if hidden.any() else None
    values, free = np.nan_to_num((rough - centre) / scale), ~data.mask[first, :size]
    design, is_new = np.column_stack(terms), new is None or not np.isin(new.groups, crossed).all()
    return Cells(values, cell, free, kind, design, pushed, reference, is_new, gaps), centre, scale
