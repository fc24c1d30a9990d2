"""`sample_structure`: from the user's table and options to the posterior over graphs."""

import difflib
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Column
from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.lags import read_series
from pm_gaussdep._shared.limits import Limit, check_choice, check_count, check_number
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, Flags, GroupsLike, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.network.do import DoLike, names_columns
from pm_gaussdep.network.experiment import Experiment, read_experiment
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.network.readings import Readings, read_readings
from pm_gaussdep.structure.posterior import MODELS, StructurePosterior
from pm_gaussdep.structure.prior import EdgesLike, TiersLike, read_prior
from pm_gaussdep.structure.protocol import Options
from pm_gaussdep.structure.storage import to_datatree

#: Up to this many columns, the row model sums over all graphs.
_EXACT_BY_DEFAULT = 15
#: A design is a screen if it targets this share of the nodes.
_MOST_NODES = 0.75
#: A target's name is a slip for a node's if it is this similar.
_SLIP = 0.8


def sample_structure(
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    *,
    shifts: DoLike = None,
    inputs: LabelsLike | TableLike = None,
    lags: int = 0,
    tracks: GroupsLike = None,
    using: str = "auto",
    readings: Readings | None = None,
    control: LabelsLike = None,
    gene_symbols: Hashable = None,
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
    tune: int | None = None,
    thin: int | None = None,
    random_seed: RandomSeed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> StructurePosterior:
    """Learn a graph from observations and interventions.

    Shifting, rescaling or reordering columns leaves the posterior as it is.

    Parameters
    ----------
    data : table, AnnData or sparse matrix
        One column for each node. Only the mixed model takes missing cells. In an AnnData the nodes
        are in ``.X``, and other arguments may name columns of ``.obs``.
    do : optional
        The cells that were set: a dense or sparse boolean table, one ``{node: value}`` for each
        row, a `Do`, or a column that names each row's targets, as ``"Stat1"``, ``"Stat1+Irf1"`` or
        ``"control"``. In ``["gene", "guide"]``, the second column tells reagents apart. A named
        target that is no node becomes an input, unless it looks like a slip for a node's name;
        list it in ``inputs`` if it is not.
    groups : label, list of labels or vector, optional
        Each row's condition or batch. Groups get partly pooled intercepts.
    shifts : optional
        Cells whose node was pushed but still follows its parents, as in a knock-down. It takes
        the forms of ``do``. Numbers only tell doses apart.
    inputs : label, list of labels or table, optional
        Doses or covariates, which may be parents of any node and have no parents.
    lags : int, default 0
        For a [series](time.md), how far back a parent may be. The nodes' earlier values become
        inputs, such as ``"x[t-1]"``, and the first ``lags`` rows of each track are taken as given.
    tracks : label, list of labels or vector, optional
        With ``lags``, each row's unbroken series within its group.
    using : {"auto", "mixed", "responses", "rows"}
        ``"mixed"`` allows for loops and hidden causes, and reads both the interventions and how the
        rows co-vary. ``"responses"`` allows for the same, and uses only what the interventions did
        to the means. ``"rows"`` assumes that there are no loops and no hidden causes, and gives
        sharper answers. ``"auto"`` takes responses for a screen with controls, and otherwise the
        mixed model. A screen has at least 3 targets for every 4 nodes, or mostly single replicates,
        or counts, or over 200 columns.
    readings : Readings, optional
        Counts and detection limits. By default the whole numbers of an AnnData are counts.
        Responses take counts, and rows neither. Without it, small skewed whole numbers are refused,
        and so is a pile of ties at the end of a node's range, which only responses can bear.
    control : label or list of labels, optional
        What a column of targets calls the control rows. By default: "control", "ctrl",
        "non-targeting", "NT", "NTC", "WT", "wild type", "none" or "unperturbed", in any letter
        case. Blanks are controls only if no row has such a name, or if ``""`` is listed.
    gene_symbols : label, optional
        The column of an AnnData's ``.var`` that names the genes, in place of ``.var_names``.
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
        which two or three groups hardly allow. Responses then take nothing from the means of a
        group with no controls.
    refinements : bool or list of str, default True
        What the fit may adapt to the data. For responses: ``"misfit"``, ``"treatment_variance"``
        and ``"hubs"``. For rows: ``"prior_scale"``. The manual's pages on methods define them.
    method : {"auto", "exact", "mcmc"}
        For rows, ``"auto"`` sums over all graphs for up to 15 nodes. The others always use MCMC.
    draws, chains : int
        The result keeps ``draws`` graphs for each chain. Further chains are run and pooled until no
        edge probability has a standard error above 0.1, up to 32 runs in all, or 3,200 divided by
        the number of columns if that is fewer. A chain of the mixed model is four runs.
    tune, thin : int, optional
        The sweeps of warm-up in each run, and between draws. By default they are 160 and 1 for the
        mixed model, 250 and 1 for responses, and 500 and 2 for rows.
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
        If the data do not fit the model, or the chains still disagree at the end of the budget;
        see `StructurePosterior.check`.

    Examples
    --------
    Observation cannot tell ``a -> b`` from ``b -> a``, or from a hidden cause. Knock-outs can.

    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), intercepts=[8, 0], weights=[1], sigma=1)
    >>> data, do = sem.simulate([({}, 100), ({"a": 0.0}, 5)], random_seed=1)
    >>> result = gd.sample_structure(data, do, random_seed=1, progressbar=False)
    >>> float(result.edge_probability.loc["a", "b"].round(1))
    1.0
    """
    check_choice("using", using, ("auto", *MODELS))
    table = _rename_genes(read_observations(data), data, gene_symbols)
    named = [marks for marks in (do, shifts) if names_columns(marks, table)]
    table, nodes, doses, extra = _find_columns(table, nodes, inputs, [groups, tracks], named)
    _check_size(using, len(nodes), len(doses))
    readout = read_readings(readings, nodes, table)
    table = table if extra is None else _join(table, extra)
    roles = {"do": do, "shifts": shifts, "groups": groups, "control": control}
    experiment, unmeasured = _read_experiment(table, nodes, doses, using, roles)
    counted, censored = bool(readout.counted.any()), np.isfinite(readout.limits[:2]).any()
    if (lags := check_count("lags", lags, 0, Limit.ROW_NODES)) or tracks is not None:
        if not lags or using == "responses" or counted or censored:
            raise ModelError(
                "A series needs lags=, plain measurements, and using='mixed' or 'rows'. Transform "
                "any counts, and pass readings=gd.Readings()."
            )
        using = "mixed" if using == "auto" else using
        _check_size(using, len(nodes), len(nodes) * lags)
        past = [(node, lag + 1) for lag in range(lags) for node in nodes]
        experiment = experiment.with_past(read_series(experiment.table, groups, tracks), lags, past)
        readout = read_readings(Readings(), nodes, experiment.table)
    if using == "auto":
        is_screen = off_target or len(experiment.columns) > Limit.ROW_NODES.size
        is_screen = is_screen or (not censored and _is_screen(experiment, unmeasured, counted))
        using = "responses" if is_screen else "mixed"
    _check_size(using, len(nodes), len(experiment.inputs))
    if off_target and using != "responses":
        raise ModelError("off_target= goes with using='responses'.")
    if (censored and using != "mixed") or (counted and using == "rows"):
        raise ModelError(
            f"using={using!r} cannot allow for these readings. Use using='mixed', or pass "
            "readings=gd.Readings() to take every value as a plain measurement."
        )
    model, width = MODELS[using], len(experiment.columns)
    options = Options(
        refinements=_read_refinements(refinements, model.refinements),
        group_variance=_check_group_variance(group_variance, groups),
        method=_choose_method(using, method, width),
        draws=check_count("draws", draws),
        tune=check_count("tune", model.effort[0] if tune is None else tune, minimum=0),
        thin=check_count("thin", model.effort[1] if thin is None else thin),
        chains=check_count("chains", chains, 1, Limit.WORKERS),
        off_target=bool(check_choice("off_target", off_target, (False, True))),
        lags=lags,
        readout=readout,
        declared=readings is not None or counted,
        random_seed=random_seed,
        run=partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar),
        progressbar=progressbar,
    )
    kept, remedy = options.chains * options.draws * width, "Keep fewer draws, and raise thin."
    Limit.SCREEN_DRAWS.check(kept, remedy, "chains × draws × nodes")
    Limit.ARRAY.check(kept * width * (using == "rows"), remedy, "chains × draws × nodes²")
    graph, constraints = read_graph(nodes=experiment.columns), (required, forbidden, tiers)
    prior = read_prior(graph, *constraints, sparsity, max_parents, len(nodes), model.feedback)
    fit = model.fit(experiment, prior, options)
    fit.attrs.update(using=using, method=options.method, unmeasured_targets=unmeasured)
    tree = to_datatree(fit, graph.nodes, len(nodes), options.chains)
    result = StructurePosterior(tree, nodes=graph.nodes)
    result._model.warn_of_data()
    if doubts := result._model.doubts():
        remedies = {finding.kind: finding.remedy for finding in reversed(doubts)}
        advice = " ".join([*[*remedies.values()][:-3:-1], result._verdict])
        warn(f"These edge probabilities cannot be trusted. {advice}", ReliabilityWarning)
    return result


def _is_screen(experiment: Experiment, unmeasured: int, counted: bool) -> bool:
    """Tell whether the design is that of a screen with controls, and no cell is missing."""
    size, total = len(experiment.nodes), len(experiment.table)
    sets, moves = experiment.do, experiment.shifts
    marks = pd.Series(np.append(2 * sets.columns, 2 * moves.columns + 1), [*sets.rows, *moves.rows])
    marks = marks[marks < 2 * size]
    conditions = marks.groupby(level=0).agg(frozenset)
    if not len(conditions) + unmeasured or len(conditions) == total or size < 2 or total < 5:
        return False
    most = (marks // 2).nunique() + unmeasured >= _MOST_NODES * size
    blocks = (experiment.block(span, allow_missing=True) for span in experiment.table.spans(size))
    is_complete = (not np.isnan(block).any() for block in blocks)
    return (most or conditions.nunique() > total / 3 or counted) and all(is_complete)


def _check_size(using: str, nodes: int, inputs: int) -> None:
    """Refuse a graph that is too large, before any data are read."""
    if using in ("mixed", "rows"):
        Limit.ROW_NODES.check(nodes + inputs, "Choose the columns of interest with nodes=.")
    Limit.SCREEN_NODES.check(nodes, "Choose the targets, and genes of most interest, with nodes=.")
    Limit.SCREEN_NODES.check(inputs, "Give guides with known targets as shifts.")
    if using == "responses" and nodes < 2:
        raise DataError("using='responses' needs at least two nodes beside the inputs.")


def _choose_method(using: str, method: str, width: int) -> str:
    if check_choice("method", method, ("auto", "exact", "mcmc")) == "auto":
        return "exact" if using == "rows" and width <= _EXACT_BY_DEFAULT else "mcmc"
    if method == "exact" and using != "rows":
        raise ModelError("Only using='rows' has an exact method. Give that, or leave method= out.")
    if method == "exact":
        Limit.EXACT_NODES.check(width, "Use method='mcmc'.")
    return method


def _rename_genes(table: Table, data: Array, column: Hashable) -> Table:
    if column is None:
        return table
    notes = data.var if hasattr(data, "var_names") else pd.DataFrame()
    names = notes[check_choice("gene_symbols", column, notes.columns)]
    return replace(table, labels=[*names, *table.labels[len(names) :]])


def _find_columns(
    table: Table, nodes: LabelsLike, inputs: Array, labelling: list[GroupsLike], named: list[Array]
) -> tuple[Table, list[Hashable], list[Hashable], Table | None]:
    """Return the table, the labels of the nodes and of the inputs, and any table of the inputs.

    ``labelling`` holds the groups and tracks, and ``named`` the labels of the columns of targets.
    """
    apart = isinstance(inputs, Mapping) or len(getattr(inputs, "shape", ())) == 2
    doses = [] if apart or inputs is None else as_labels(inputs, table.labels)
    targets = [k for marks in named for k in as_labels(marks)]
    if nodes is None:
        found = table.measured([*doses, *targets])
        for grouping in (own for given in labelling for own in table.vectors(given, "groups")):
            found = [label for label in found if not _holds(table, label, grouping)]
    else:
        found = as_labels(nodes, table.labels)
    # Beside an array, nodes= either labels every column or picks some by their positions.
    picks = nodes is None or doses or len(found) != len(table.labels)
    if not table.labelled and picks and all(label in table for label in [*found, *doses]):
        table = replace(table, labelled=True)
    if extra := read_table(inputs, "inputs") if apart else None:
        doses = list(extra.labels)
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
    for label in doses:
        if label in (own := extra or table) and own[label].kind not in ("numbers", "booleans"):
            raise DataError(
                f"The input {label!r} does not hold numbers. Pass categories as groups=, or as one "
                "column of 0 and 1 for each level but one. Convert amounts with .astype(float)."
            )
    return table.named(found) if apart else table, found, doses, extra


def _read_experiment(
    table: Table, nodes: list[Hashable], doses: list[Hashable], using: str, roles: dict[str, Array]
) -> tuple[Experiment, int]:
    """Read the experiment, with a last input of 0 and 1 for each named target that is no node.

    Also return how many those are. ``doses`` may list them, to say that they are not slips.
    """
    found = dict[str, Flags]()
    given = [label for label in doses if label in table or not table.labelled]
    roles = roles | {"inputs": given, "strangers": found, "refuse_outside": using == "responses"}
    experiment = read_experiment(table, nodes, **roles)
    experiment.table.positions([k for k in doses if k not in found], "column for the input")
    for name in found:
        if name not in doses and name not in table and (meant := _near_miss(name, nodes)):
            raise ModelError(
                f"Unknown intervention target {name!r}. Did you mean {meant!r}? If it is another "
                f"target, which was not measured, pass inputs=[{name!r}]."
            )
    if found:
        treated = [*experiment.do.rows, *experiment.shifts.rows]
        if np.delete(np.any([*found.values()], axis=0), treated).all():
            raise ModelError(
                f"Unknown intervention target {join_labels(found)}, and no row is a control. If "
                "the controls have a name of their own, give it as control=."
            )
        marks = read_table({name: 1.0 * found[name] for name in sorted(found)})
        table, inputs = _join(experiment.table, marks), (*given, *marks.labels)
        experiment = replace(experiment, table=table, inputs=inputs)
    return experiment, len(found)


def _near_miss(name: str, nodes: list[Hashable]) -> Hashable | None:
    """Return the node that a target's name seems to be a slip for, or a guide against.

    Genes of one family differ in their numbers, as JAK1 and JAK2 do, so that is no slip.
    """
    plain = {re.sub(r"[\W_]", "", str(node).casefold()): node for node in nodes}
    for text in (name, re.sub(r"(?i)((?<=\d)g|[\W_](s?g)?)\d+$", "", name)):
        letters, numbers = re.sub(r"[\W_]", "", text.casefold()), re.findall(r"\d+", text)
        alike = [own for own in plain if re.findall(r"\d+", own) == numbers]
        for close in difflib.get_close_matches(letters, alike, n=1, cutoff=_SLIP):
            return plain[close]
    return None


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
    return replace(table.joined(extra), matrix_width=table.matrix_width or len(table.labels))


def _read_refinements(given: bool | Collection[str], known: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(given, bool | np.bool_):
        return known if given else ()
    return tuple(check_choice("Each refinement", str(name), known) for name in as_labels(given))


def _check_group_variance(variance: float | None, groups: GroupsLike) -> float | None:
    if variance is None:
        return None
    if groups is None:
        raise ModelError("group_variance has no meaning without groups. Give groups= as well.")
    wanted = "a finite number of at least 0"
    return check_number("group_variance", variance, wanted, lambda value: 0 <= value < np.inf)
