"""The response model's checks of its own assumptions."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from pm_gaussdep._shared.errors import DataWarning, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags
from pm_gaussdep.network.checks.findings import Finding, findings_table
from pm_gaussdep.structure.core.responses.moves import MOST_SOURCES
from pm_gaussdep.structure.core.responses.screen import Screen
from pm_gaussdep.structure.core.responses.settings import Tuned
from pm_gaussdep.structure.core.responses.tuning import equation_gaps

#: The chance that a fit to data from the model reports any response as off its equation.
_FALSE_ALARM = 0.005
_JUDGED_DRAWS = 10
#: With fewer rows than this beyond one for each perturbation, the noise is hardly measured.
_FEWEST_REPLICATES = 3
#: A treatment's own effect is reported from this share of the variance of a typical mean.
_NOTABLE = 0.5
_COUNTS_REMEDY = (
    "Divide each row by its total, scale it and take np.log1p, as scanpy's normalize_total and "
    "log1p do; or take np.log1p alone, and give the log of each row's total as one of inputs=."
)


def find_problems(
    screen: Screen,
    tuned: Tuned,
    weights: sparse.csr_array,
    pushes: sparse.csr_array,
    effective: Flags,
    counts: Flags,
    columns: Sequence[Hashable],
    conditions: Sequence[str],
) -> pd.DataFrame:
    """Return every finding, worst first. Weights and pushes are in standard units."""
    size, settings, nan = len(screen.scale), tuned.settings, np.nan
    found = []
    for node in (columns[k] for k in np.flatnonzero(counts).tolist()):
        text = f"{node!r} holds counts, whose noise grows with their mean. {_COUNTS_REMEDY}"
        found.append(Finding("raw counts", node, None, nan, nan, text))
    names = [*conditions, *columns[size:]]
    found += sorted(_gaps(screen, tuned, weights, pushes, columns, names), key=lambda f: f.p_value)
    parents = np.bincount(weights.indices % len(columns), minlength=size) / weights.shape[0]
    for node in np.flatnonzero(parents > MOST_SOURCES - 2).tolist():
        text = (
            f"{columns[node]!r} has as many parents as the sampler allows, so some are missing. "
            "Raise sparsity, or use fewer nodes."
        )
        found.append(Finding("dense", columns[node], None, parents[node], nan, text))
    if (spare := screen.counts.sum() - len(names) - 1) < _FEWEST_REPLICATES:
        text = (
            "Hardly any row repeats another, so the noise is judged only by what the graph leaves "
            "over, and weak edges may be missed. Add control rows."
        )
        found.append(Finding("few replicates", None, None, max(spare, 0), nan, text))
    if settings.misfit:
        text = (
            f"The responses may not be linear: a weight varies by {settings.misfit:.0%} of itself "
            "between perturbations. Probabilities and predictions allow for that. If the readings "
            "are intensities or expression levels, their square roots or logs may fit better."
        )
        found.append(Finding("misfit", None, None, settings.misfit, nan, text))
    if (share := settings.treatment_variance * np.median(screen.counts)) > _NOTABLE:
        text = (
            f"Treatments differ from the graph's predictions by {1 + share:.2g} times the variance "
            "that their replicates imply. Probabilities allow for that. If they were run in "
            "batches, give those as groups=."
        )
        found.append(Finding("treatment variance", None, None, 1 + share, nan, text))
    for condition, node in np.argwhere((screen.targets > 0) & ~effective):
        text = (
            f"{conditions[condition]!r} did not clearly move its target {columns[node]!r}, so it "
            "says little about that node's edges. Use a stronger reagent or more replicates."
        )
        name = conditions[condition]
        found.append(Finding("weak perturbation", columns[node], name, nan, nan, text))
    return findings_table(found)


def _gaps(
    screen: Screen,
    tuned: Tuned,
    weights: sparse.csr_array,
    pushes: sparse.csr_array,
    columns: Sequence[Hashable],
    names: Sequence[Hashable],
) -> Iterator[Finding]:
    """Yield the responses that the sampled graphs cannot explain."""
    size, width = len(screen.scale), len(columns)
    responses, design = tuned.nuisance(screen).responses()
    gaps, errors = np.zeros((2, *responses.shape))
    for draw in np.arange(_JUDGED_DRAWS) * weights.shape[0] // _JUDGED_DRAWS:
        matrix = weights[[draw]].toarray().reshape(width, width)[:, :size]
        own = np.vstack([pushes[[draw]].toarray().reshape(-1, size), matrix[size:]])
        means = np.linalg.solve(np.eye(size) - matrix[:size].T, own.T).T
        gap, error = equation_gaps(responses - means, design, matrix[:size], tuned.noise)
        gaps, errors = gaps + gap / _JUDGED_DRAWS, errors + error / _JUDGED_DRAWS
    scores = gaps / np.sqrt(errors + tuned.settings.misfit**2 * tuned.exposure)
    chances = 2 * scores.size * stdtr(screen.counts.sum() - 1, -np.abs(scores))
    for perturbation, node in np.argwhere(chances < _FALSE_ALARM):
        name, score = names[perturbation], scores[perturbation, node]
        text = (
            f"Under {name!r}, {columns[node]!r} lies {score:+.1f} standard errors from what any "
            "sampled graph implies. If reagents may have other targets, use off_target=True. "
            "Otherwise a constraint may rule out a true edge, or the response is not linear."
        )
        yield Finding("off target", columns[node], name, score, chances[perturbation, node], text)


def warn_of_problems(table: pd.DataFrame) -> None:
    """Warn of the findings that the probabilities do not allow for."""
    if len(counts := table[table["kind"] == "raw counts"]):
        warn(
            f"{join_labels(counts['node'], 3)} hold raw counts, whose noise grows with their mean "
            f"and with sequencing depth. {_COUNTS_REMEDY}",
            DataWarning,
        )
    if len(grave := table[table["kind"].isin(["off target", "dense"])]):
        nodes = join_labels(dict.fromkeys(grave["node"]), 5)
        warn(
            f"The edges into {nodes} cannot be trusted. {grave['remedy'].iloc[0]} result.check() "
            "lists every finding.",
            ReliabilityWarning,
        )
