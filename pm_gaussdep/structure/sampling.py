"""`sample_structure`: from a table to the posterior over graphs."""

import math
from collections.abc import Collection, Hashable, Iterator
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_labels
from pm_gaussdep._shared.options import check_choice, check_count, check_limit
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.tables.frames import as_frame, is_annotated
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Floats, GroupsLike, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.checking import disagreement
from pm_gaussdep.structure.core import tuning
from pm_gaussdep.structure.core.baseline import Baseline, finest_scale
from pm_gaussdep.structure.core.mechanisms import draw_mechanisms
from pm_gaussdep.structure.core.records import Experiment
from pm_gaussdep.structure.core.responses.tuning import REFINEMENTS as RESPONSE_REFINEMENTS
from pm_gaussdep.structure.inputs.experiment import find_inputs, find_nodes, read_data
from pm_gaussdep.structure.inputs.prior import EdgesLike, TiersLike, read_prior
from pm_gaussdep.structure.learning import Recipe, learn
from pm_gaussdep.structure.responses.findings import warn_of_problems
from pm_gaussdep.structure.responses.fitting import Arguments, learn_from_responses
from pm_gaussdep.structure.result import StructurePosterior
from pm_gaussdep.structure.rows import RowPosterior, fitted_dataset, recipe_attrs
from pm_gaussdep.structure.storage import to_datatree

MAX_NODES = 200
MAX_EXACT_NODES = 18
#: The most weights, chains × draws × nodes², that are kept: 800 MB.
MAX_WEIGHTS = 100_000_000

_EXACT_BY_DEFAULT = 15


def sample_structure(
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    *,
    shifts: DoLike = None,
    inputs: LabelsLike = None,
    using: str = "rows",
    control: LabelsLike = None,
    off_target: bool = False,
    nodes: LabelsLike = None,
    required: EdgesLike = None,
    forbidden: EdgesLike = None,
    tiers: TiersLike = None,
    sparsity: float | None = None,
    max_parents: int | None = None,
    group_variance: float | None = None,
    refinements: bool | Collection[str] = True,
    method: str = "auto",
    draws: int = 500,
    chains: int = 4,
    tune: int = 500,
    thin: int = 2,
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> StructurePosterior:
    """Learn a graph from observations and interventions.

    With ``using="rows"`` the graph is acyclic, and edges are read from how the rows co-vary. Each
    graph's marginal likelihood is the Bayesian Gaussian equivalent score, with each node scored on
    the rows where it was free, so under observation alone Markov-equivalent graphs tie.

    With ``using="responses"`` only what the interventions did to the means counts. The graph may
    have cycles, and hidden causes and measurement noise do no harm.

    The prior over the graphs that meet the constraints is proportional to
    ``exp(-sparsity * edges)``. Shifting, rescaling or reordering columns leaves the posterior as
    it is.

    Parameters
    ----------
    data : table
        One column for each node, with no missing values. Columns of names, such as the condition,
        are not nodes. For responses, an AnnData (its ``.X``) or a sparse matrix will also do, and
        is never made dense as a whole. Labels of other columns then refer to ``.obs``.
    do : optional
        The cells that were set: a boolean table, one ``{node: value}`` for each row, or a `Do`.
        `interventions` builds it from a column of conditions. For responses it may also be a
        sparse matrix, or the label of a column, or a vector, that names each row's targets, as
        ``"Stat1"``, ``"Stat1+Irf1"`` or ``"control"``. With two labels, as in
        ``["gene", "guide"]``, the second column tells reagents apart.
    groups : label, list of labels or vector, optional
        Each row's condition or batch. Groups get intercepts of their own, pooled by as much as the
        data allow, so that a knock-out with one replicate still counts. Two or three groups say
        little about how much to pool; ``group_variance`` fixes it.
    shifts : optional
        Cells whose node was pushed by an unknown amount but still follows its parents, as in a
        knock-down. It takes the forms of ``do``. Numbers only tell doses apart.
    inputs : label or list of labels, optional
        Columns that hold doses, or covariates such as the log of sequencing depth. An input may be
        a parent of any node, and has no parents. It counts as a node towards the limits.
    using : {"rows", "responses"}
    control : label or list of labels, optional
        What a column of targets calls the control rows. By default: "control", "ctrl",
        "non-targeting", "NT", "NTC", "WT", "wild type", "none" or "unperturbed", in any letter
        case. A blank is always a control.
    off_target : bool, default False
        For responses, let each reagent also push nodes that are not its targets.
    nodes : list, optional
        The columns to use, or the labels of all the columns of an array or a sparse matrix. By
        default, all but the groups, the inputs and columns of names.
    required, forbidden : optional
        Edges that every graph has, or none has: ``(parent, child)`` pairs, a DiGraph, or a boolean
        table whose row is the parent. Constraints that no graph can meet are refused.
    tiers : list of lists of nodes, or {node: number}, optional
        No edge runs from a later tier to an earlier one. Other nodes are unconstrained.
    sparsity : float, optional
        The log prior cost of an edge; 0 makes all graphs equally likely. The default,
        ``log((nodes - 1) / 1.5)``, expects about one edge for each node: 0.8 on 5 nodes, and 1.3
        on 100.
    max_parents : int, optional
        By default there is no limit.
    group_variance : float, optional
        The variance of a group's intercept over the noise variance. By default it is estimated.
    refinements : bool or list of str, default True
        The departures from the plain model that may be used, each only if it raises the evidence
        enough. They are listed below, and the result's ``hyperparameters`` show which were used.
    method : {"auto", "exact", "mcmc"}
        ``"auto"`` sums over all graphs for up to 15 nodes, and uses partition MCMC beyond.
        ``"exact"`` is allowed up to 18 nodes, and ``"mcmc"`` up to 200. Responses always use
        MCMC, for up to 1,000 nodes.
    draws, chains : int
        Graphs to keep from each chain, and the number of chains. Exact draws are independent.
    tune, thin : int
        For MCMC, the sweeps of warm-up and the sweeps between draws. A sweep visits every edge;
        for responses, every edge into the next 64 nodes, going at most four times round a small
        graph, or into 32 nodes in a graph of over 250.
    random_seed : int or Generator, optional
    n_jobs : int, optional
        Workers for the chains, through joblib. The result does not depend on it.
    progressbar : bool, default True

    Returns
    -------
    StructurePosterior

    Warns
    -----
    ReliabilityWarning
        If the data do not fit the model; see `StructurePosterior.check`. Or if the chains
        disagree: R-hat exceeds 1.05, or an edge probability has a standard error above 0.1. Dense
        graphs with very many rows are the hard case.

    Notes
    -----
    The refinements for rows are these.

    - ``"prior_scale"``: noise that is much smaller or larger than the default prior expects, and
      columns that others almost determine.
    - ``"loud_rows"``: some untreated rows that are noisier than the rest.
    - ``"activity"``: an intervention that acts on a node's children by more than the node's
      measured level says, as inhibitors and saturating regulators do. It needs ``do``.
    - ``"measurement_noise"``: small deviations that are only in the reading, and so do not reach
      the children. It needs ``do`` or ``shifts``.
    - ``"hubs"``: a few regulators that have most of the edges. It needs ``do`` or ``shifts``.

    Those for responses are ``"hubs"``, ``"misfit"`` (weights that vary between perturbations) and
    ``"treatment_variance"`` (conditions that differ by more than their replicates imply).
    A screen without replicates always gets some misfit, since it cannot show that there is none.
    Hyperparameters are point estimates, so "exact" means exact given them.

    For rows, chains × draws × nodes² may be 100 million. A node's noise may be as small as 1e-12
    of its spread; interventions that move it much further give a warning. A column that others
    determine up to rounding, about 1e-14 of its values or 1e-7 in float32, is refused as collinear.

    For responses, there may be 1,000 inputs, 4,000 conditions, 4,000 groups and 64 parents of a
    node, and chains × draws × nodes may be 25 million. Set values that vary from row to row count
    as one condition, at their mean, unless ``do`` states them or they take at most four exact
    values. An input whose mean is over 10,000 standard deviations from 0 is refused; subtract a
    typical value.

    Examples
    --------
    Observation cannot tell ``a -> b`` from ``b -> a``. One knock-out can.

    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=[8, 0], weights=[1], sigma=1)
    >>> data, do = sem.simulate([({}, 100), ({"a": 0.0}, 1)], random_seed=1)
    >>> result = gd.sample_structure(data, do, random_seed=1, progressbar=False)
    >>> float(result.edge_probability.loc["a", "b"].round(2))
    1.0
    """
    nodes = list(nodes) if isinstance(nodes, Iterator) else nodes
    inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
    if check_choice("using", using, ("rows", "responses")) == "responses":
        if check_choice("method", method, ("auto", "exact", "mcmc")) == "exact":
            raise ModelError("using='responses' has no exact method. Leave method= out.")
        _check_group_variance(group_variance, groups)
        wanted = _read_refinements(refinements, RESPONSE_REFINEMENTS)
        sweeps = check_count("tune", tune, minimum=0), check_count("thin", thin)
        draws = check_count("draws", draws, minimum=8)
        stray = bool(check_choice("off_target", off_target, (False, True)))
        idata, columns = learn_from_responses(
            Arguments(data, do, groups, shifts, inputs, nodes, control, stray),
            (required, forbidden, tiers, sparsity, max_parents),
            Recipe(tuple(wanted), group_variance, "mcmc", draws, *sweeps),
            check_count("chains", chains),
            random_seed,
            n_jobs,
            progressbar,
        )
        result = StructurePosterior(idata, nodes=columns)
        _warn_if_unconverged(result.diagnostics["r_hat"], idata["graph"]["edge_mcse"].data, columns)
        warn_of_problems(result.check())
        return result
    if control is not None or off_target or is_annotated(data) or issparse(data):
        raise ModelError(
            "control=, off_target=, AnnData and sparse matrices go with using='responses'. The "
            "default takes a table, such as adata[:, genes].to_df()."
        )
    frame = as_frame(data, used=() if nodes is None else [nodes, groups, inputs])
    refuse_covariance(frame)
    doses = find_inputs(frame, inputs, nodes)
    measured = find_nodes(frame, nodes, groups, doses)
    labels = [*measured, *doses]
    size = len(labels)
    check_limit("nodes", size, MAX_NODES, "Choose the columns of interest with nodes=.")
    if check_choice("method", method, ("auto", "exact", "mcmc")) == "auto":
        method = "exact" if size <= _EXACT_BY_DEFAULT else "mcmc"
    if method == "exact":
        check_limit("nodes for exact inference", size, MAX_EXACT_NODES, "Use method='mcmc'.")
    draws = check_count("draws", draws, minimum=1 if method == "exact" else 8)
    chains, tune = check_count("chains", chains), check_count("tune", tune, minimum=0)
    thin, wanted = check_count("thin", thin), _read_refinements(refinements, tuning.REFINEMENTS)
    remedy = "Keep fewer draws, and raise thin to run the chains as long."
    check_limit("weights (chains × draws × nodes²)", chains * draws * size**2, MAX_WEIGHTS, remedy)
    _check_group_variance(group_variance, groups)
    graph = read_graph(nodes=labels)
    prior = read_prior(graph, required, forbidden, tiers, sparsity, max_parents, len(doses))
    experiment = read_data(measured, data, frame, do, groups, shifts, doses)
    recipe = Recipe(tuple(wanted), group_variance, method, draws, tune, thin)

    order = experiment.canonical_order()
    canonical, ordered = experiment.take(order), [labels[node] for node in order]
    parameter_seed, *seeds = spawn_seeds(random_seed, 1 + chains)
    model, sample, hubs = learn(canonical, prior.take(order), recipe, seeds, n_jobs, progressbar)
    graphs, rng = sample.graphs.reshape(-1, size, size), np.random.default_rng(parameter_seed)
    fitted = fitted_dataset(model, draw_mechanisms(model, graphs, rng))
    fitted.attrs |= recipe_attrs(recipe, prior) | {"hub_shape": hubs}
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        fitted["row_label"] = "row", storable_labels(frame.index)
    if groups is not None:
        fitted["group_label"] = "group_code", storable_labels(read_groups(frame, groups).labels)
    idata = to_datatree(labels, order, canonical, model.prior, sample, fitted)
    _warn_if_coarse(canonical, model.regressions.baseline, ordered)
    RowPosterior(idata).warn(labels, frame.index)
    return StructurePosterior(idata, nodes=labels)


def _read_refinements(refinements: bool | Collection[str], known: Collection[str]) -> list[str]:
    if isinstance(refinements, bool | np.bool_):
        return list(known) if refinements else []
    names = map(str, as_labels(refinements))
    return [check_choice("Each refinement", name, known) for name in names]


def _check_group_variance(variance: float | None, groups: GroupsLike) -> None:
    if variance is None:
        return
    if not isinstance(variance, Real) or not 0 <= float(variance) < math.inf:
        raise ModelError(f"group_variance must be a finite number of at least 0, not {variance!r}.")
    if groups is None:
        raise ModelError("group_variance has no meaning without groups. Give groups= as well.")


def _warn_if_coarse(experiment: Experiment, baseline: Baseline, nodes: list[Hashable]) -> None:
    coarse = baseline.scale < 1.01 * finest_scale(experiment.values, baseline.centre)
    if coarse.any():
        warn(
            f"Some values of {join_labels(compress(nodes, coarse))} are so far from the rest, "
            "over 1e12 times the usual spread, that rounding may hide weak edges at these nodes. "
            "Check for a code that marks missing values, or take logs.",
            ReliabilityWarning,
        )


def _warn_if_unconverged(r_hat: float, error: Floats, nodes: list[Hashable]) -> None:
    for finding in disagreement(r_hat, error, nodes):
        warn(finding.remedy, ReliabilityWarning)
