"""`sample_structure`: from the user's table and options to the posterior over graphs."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Column
from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.network.do import DoLike, names_columns
from pm_gaussdep.network.experiment import read_experiment
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.structure.posterior import MODELS, StructurePosterior
from pm_gaussdep.structure.prior import EdgesLike, TiersLike, read_prior
from pm_gaussdep.structure.protocol import Options
from pm_gaussdep.structure.storage import to_datatree

#: Each half of a chain needs four draws for R-hat.
_FEWEST_MCMC_DRAWS = 8


def sample_structure(
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    *,
    shifts: DoLike = None,
    inputs: LabelsLike | TableLike = None,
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

    Shifting, rescaling or reordering columns leaves the posterior as it is.

    Parameters
    ----------
    data : table, AnnData or sparse matrix
        One column for each node, with no missing values. In an AnnData the nodes are in ``.X``,
        and other arguments may name columns of ``.obs``.
    do : optional
        The cells that were set: a dense or sparse boolean table, one ``{node: value}`` for each
        row, a `Do`, or a column that names each row's targets, as ``"Stat1"``, ``"Stat1+Irf1"`` or
        ``"control"``. In ``["gene", "guide"]``, the second column tells reagents apart.
    groups : label, list of labels or vector, optional
        Each row's condition or batch. Groups get partly pooled intercepts.
    shifts : optional
        Cells whose node was pushed but still follows its parents, as in a knock-down. It takes
        the forms of ``do``. Numbers only tell doses apart.
    inputs : label, list of labels or table, optional
        Doses or covariates, which may be parents of any node and have no parents.
    using : {"rows", "responses"}
        ``"rows"`` reads an acyclic graph from how the rows co-vary. ``"responses"`` uses only what
        the interventions did to the means, and allows for cycles, hidden causes and noisy readings.
    control : label or list of labels, optional
        What a column of targets calls the control rows. By default: "control", "ctrl",
        "non-targeting", "NT", "NTC", "WT", "wild type", "none" or "unperturbed", in any letter
        case. A blank is always a control.
    off_target : bool, default False
        For responses, let each reagent also push nodes that are not its targets.
    nodes : list, optional
        The columns to use, or the labels of all the columns of an array or a sparse matrix. By
        default, every column of numbers that no other argument uses.
    required, forbidden : optional
        Edges that every graph has, or none has: ``(parent, child)`` pairs, a DiGraph, or a boolean
        table whose row is the parent.
    tiers : list of lists of nodes, or {node: number}, optional
        No edge runs from a later tier to an earlier one. Other nodes are unconstrained.
    sparsity : float, optional
        The log prior cost of an edge; 0 makes all graphs equally likely. The default,
        ``log((nodes - 1) / 1.5)``, expects about one edge for each node.
    max_parents : int, optional
    group_variance : float, optional
        The variance of a group's intercept over the noise variance. By default it is estimated,
        which two or three groups hardly allow.
    refinements : bool or list of str, default True
        The departures from the plain model that may be used where they raise the evidence. For
        rows: ``"prior_scale"``, ``"loud_rows"``, ``"activity"``, ``"measurement_noise"`` and
        ``"hubs"``. For responses: ``"misfit"``, ``"treatment_variance"`` and ``"hubs"``. The
        manual's pages on methods define them.
    method : {"auto", "exact", "mcmc"}
        ``"auto"`` sums over all graphs for up to 15 nodes. Responses always use MCMC.
    draws, chains : int
        Graphs to keep from each chain, and the number of chains. Exact draws are independent.
    tune, thin : int
        For MCMC, the sweeps of warm-up and the sweeps between draws.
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
        disagree: R-hat exceeds 1.05, or an edge probability has a standard error above 0.1.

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
    model = MODELS[check_choice("using", using, MODELS)]
    options = Options(
        refinements=_read_refinements(refinements, model.refinements),
        group_variance=_check_group_variance(group_variance, groups),
        method=check_choice("method", method, ("auto", "exact", "mcmc")),
        draws=check_count("draws", draws),
        tune=check_count("tune", tune, minimum=0),
        thin=check_count("thin", thin),
        chains=check_count("chains", chains, 1, Limit.WORKERS),
        off_target=bool(check_choice("off_target", off_target, (False, True))),
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
    )
    table, nodes, doses = _find_columns(read_observations(data), nodes, inputs, groups, do, shifts)
    options = options._replace(method=model.choose_method(len(nodes), len(doses), options))
    if options.method == "mcmc":
        check_count("draws", draws, minimum=_FEWEST_MCMC_DRAWS)
    graph = read_graph(nodes=[*nodes, *doses])
    prior = read_prior(
        graph, required, forbidden, tiers, sparsity, max_parents, len(doses), model.feedback
    )
    experiment = read_experiment(
        table,
        nodes,
        do,
        inputs=doses,
        shifts=shifts,
        groups=groups,
        control=control,
        refuse_outside=model.needs_controls,
    )
    idata = to_datatree(model.fit(experiment, prior, options), graph.nodes, len(nodes), using)
    result = StructurePosterior(idata, nodes=graph.nodes)
    result._model.warn()
    return result


def _find_columns(
    table: Table, nodes: LabelsLike, inputs: Array, groups: GroupsLike, do: DoLike, shifts: DoLike
) -> tuple[Table, list[Hashable], list[Hashable]]:
    """Return a table that holds the nodes and the inputs, and the labels of both."""
    apart = isinstance(inputs, Mapping) or len(getattr(inputs, "shape", ())) == 2
    doses = [] if apart or inputs is None else as_labels(inputs, table.labels)
    targets = [k for marks in (do, shifts) if names_columns(marks, table) for k in as_labels(marks)]
    if nodes is None:
        found = table.measured([*doses, *targets])
        for grouping in table.vectors(groups, "groups"):
            found = [label for label in found if not _holds(table, label, grouping)]
    else:
        found = as_labels(nodes, table.labels)
    # Beside an array, nodes= either labels every column or picks some by their positions.
    picks = nodes is None or doses or len(found) != len(table.labels)
    if not table.labelled and picks and all(label in table for label in [*found, *doses]):
        table = replace(table, labelled=True)
    if apart:
        extra = read_table(inputs, "inputs")
        table, doses = _join(table.named(found), extra), list(extra.labels)
    if twice := repeated([*found, *doses]) or repeated([*found, *dict.fromkeys(targets)]):
        raise ModelError(
            f"{join_labels(twice)} is listed twice among the nodes, the inputs and the columns of "
            "targets. Give each column one role."
        )
    if len(found) < 2 - bool(doses):
        raise DataError(
            f"A graph needs at least two numeric columns, and there are {len(found)}. "
            f"{table.list_columns()}"
        )
    if len(table) < 3:
        raise DataError(f"Learning a graph needs at least 3 rows, and there are {len(table)}.")
    return table, found, doses


def _holds(table: Table, label: Hashable, grouping: Column) -> bool:
    """Tell whether ``groups`` is this column: by its label, or as a vector taken from it."""
    if grouping.label is not None or table.matrix_width is not None:
        return label == grouping.label
    ours, theirs = table[label].cells, grouping.cells
    if not np.array_equal(pd.factorize(ours)[0], pd.factorize(theirs)[0]):
        return False
    return theirs.name == label or np.array_equal(ours, theirs)


def _join(table: Table, extra: Table) -> Table:
    """Return ``table`` with the columns of ``extra``, in place of any that have their labels."""
    table.check_rows(extra.index, "inputs", extra.indexed)
    labels = [*table.labels, *(label for label in extra.labels if label not in table)]

    def fetch(at: int) -> Array:
        return extra[labels[at]].cells if labels[at] in extra else table.fetch(at)

    def block(rows: slice, columns: Ints) -> Array:
        return None if any(labels[at] in extra for at in columns) else table.block(rows, columns)

    width = table.matrix_width or len(table.labels)
    return replace(table, labels=labels, fetch=fetch, block=block, matrix_width=width)


def _read_refinements(given: bool | Collection[str], known: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(given, bool | np.bool_):
        return known if given else ()
    return tuple(check_choice("Each refinement", str(name), known) for name in as_labels(given))


def _check_group_variance(variance: float | None, groups: GroupsLike) -> float | None:
    if variance is None:
        return None
    if not isinstance(variance, Real) or not 0 <= float(variance) < math.inf:
        raise ModelError(f"group_variance must be a finite number of at least 0, not {variance!r}.")
    if groups is None:
        raise ModelError("group_variance has no meaning without groups. Give groups= as well.")
    return float(variance)
