"""A screen's sufficient statistics, and the linear model that turns them into mean responses.

`read_screen` gathers them one block of rows at a time, so a sparse matrix is never dense.

A *condition* is a pattern of set and shifted nodes. A *perturbation* is a condition or an input. A
*treatment* is a condition, or none, with one combination of the inputs that have few levels.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from pm_gaussdep._shared import influence
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints
from pm_gaussdep.network.do import Marks
from pm_gaussdep.network.experiment import Experiment, check_inputs_vary
from pm_gaussdep.network.readings import Readout, refuse_undeclared
from pm_gaussdep.structure.forecast import Power
from pm_gaussdep.structure.protocol import are_levels

#: What a condition does to a node.
SET, SHIFTED = 1, 2
#: This share of a column's sum of squares is added to it where no prior is meant.
_FLAT = 1e-10
_FEWEST_ROWS = 5
#: The controls that are kept, to see which columns are continuous.
_SAMPLED_CONTROLS = 2_000
#: A node that is set to more values than this has them sorted into as many ranges.
_SET_LEVELS = 4
#: An input with more values than this is a covariate, and defines no treatments.
_INPUT_LEVELS = 12
#: What is added to each total of counts, and the steps that fit their rates.
_PRIOR_COUNT, _FITTING_STEPS = 0.5, 20
#: With fewer rows than this in a treatment, neither its noise nor a linear fit can be checked.
REPLICATED = 3
#: The powers that are tried, the degrees of freedom of the noise, and what stands in for a 0.
_POWERS, _TAILS, _FLOOR = (1.0, 0.75, 0.5), 4, 0.01

#: A target, what is done to it, and the level or dose that tells conditions apart.
type _Mark = tuple[int, int, float]


class Screen(NamedTuple):
    """Cross-products of the design D = [treatments, inputs, groups] and the data X.

    X is the readings less ``centre``, over ``scale``.
    """

    #: DᵀD, DᵀX and XᵀX.
    gram: Floats
    cross: Floats
    scatter: Floats
    centre: Floats
    scale: Floats
    #: Each treatment's condition, or -1.
    condition: Ints
    #: As (condition, node): SET, SHIFTED or 0.
    targets: Array
    n_inputs: int

    @property
    def counts(self) -> Floats:
        """The rows of each treatment."""
        return np.diag(self.gram)[: len(self.condition)]

    @property
    def treatments(self) -> Ints:
        """The columns of D that are treatments."""
        return np.arange(len(self.condition))

    @property
    def groups(self) -> Ints:
        """The columns of D that are groups."""
        return np.arange(len(self.condition) + self.n_inputs, len(self.gram))

    @property
    def means(self) -> Floats:
        """Each treatment's mean of the nodes and then of the inputs."""
        doses = self.gram[self.treatments, len(self.counts) : len(self.counts) + self.n_inputs]
        return np.hstack([self.cross[self.treatments], doses]) / self.counts[:, None]

    @property
    def is_covariate(self) -> Flags:
        """Which inputs vary within treatments, as only those with many values do."""
        squares = np.diag(self.gram)[len(self.counts) :][: self.n_inputs]
        return squares - self.counts @ self.means[:, len(self.scale) :] ** 2 > 1e-10 * squares

    @property
    def doses(self) -> Floats:
        """Each treatment's inputs, with 0 for a covariate."""
        return self.means[:, len(self.scale) :] * ~self.is_covariate

    @property
    def controls(self) -> Ints:
        """The treatments with no condition, and with as few doses as any of those."""
        given = np.where(self.condition < 0, np.count_nonzero(self.doses, axis=1), np.inf)
        return np.flatnonzero(given == given.min())

    @property
    def perturbations(self) -> sparse.csr_array:
        """The sums of the columns of D that give each perturbation: (perturbation, column)."""
        treated, inputs = np.flatnonzero(self.condition >= 0), np.arange(self.n_inputs)
        rows = np.concatenate([self.condition[treated], len(self.targets) + inputs])
        columns = np.concatenate([treated, len(self.condition) + inputs])
        shape = len(self.targets) + self.n_inputs, len(self.gram)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    @property
    def spreads(self) -> Floats:
        """The variance of each perturbation's column."""
        products, rows = self.perturbations @ self.gram, self.counts.sum()
        mean = products[:, self.treatments].sum(axis=1) / rows
        return (self.perturbations * products).sum(axis=1) / rows - mean**2


class Nuisance:
    """The intercept and the random effects of groups and treatments, ready to be integrated out.

    An effect's covariance is that of the noise times ``groups`` or ``treatments``. The ``flat``
    columns of the design have a flat prior instead, which takes their mean out of the likelihood.
    """

    def __init__(
        self, screen: Screen, groups: float, treatments: float, flat: Sequence[int] = ()
    ) -> None:
        ridge = np.full(len(screen.gram), np.inf)
        ridge[screen.groups] = 1 / groups if groups else np.inf
        ridge[screen.treatments] = 1 / treatments if treatments else np.inf
        ridge[[*flat]] = _FLAT * np.diag(screen.gram)[[*flat]]
        random, everything = np.flatnonzero(np.isfinite(ridge)), np.zeros((1, len(ridge)))
        everything[0, screen.treatments] = 1
        picks = sparse.vstack([everything, sparse.eye_array(len(ridge), format="csr")[random]])
        self._screen, self._picks = screen, sparse.csr_array(picks)
        self._overlap = self._picks @ screen.gram
        own = self._picks @ self._overlap.T + np.diag([0, *ridge[random]])
        self._factor = cho_factor(own)

    def absorb(self, products: Floats) -> Floats:
        """Return what is left of products DᵀA once the nuisance is integrated out."""
        return products - self._overlap.T @ cho_solve(self._factor, self._picks @ products)

    def responses(self) -> tuple[Floats, Floats]:
        """Return the responses as (perturbation, node), and their precision Λ."""
        screen, picks = self._screen, self._screen.perturbations
        products = (picks @ screen.gram).T
        design = picks @ self.absorb(products)
        design = (design + design.T) / 2 + _FLAT * np.diag(np.diag(picks @ products))
        return np.linalg.solve(design, picks @ self.absorb(screen.cross)), design

    def residual_products(self, means: Floats) -> Floats:
        """Return DᵀE, where E is what the mean responses leave of the data."""
        return self._screen.cross - (self._screen.perturbations @ self._screen.gram).T @ means

    def residual_scatter(self, means: Floats) -> Floats:
        """Return the cross-products of what the mean responses and the nuisance leave."""
        screen, left = self._screen, self.residual_products(means)
        explained = means.T @ (screen.perturbations @ (screen.cross + left))
        own = self._picks @ left
        scatter = screen.scatter - explained - own.T @ cho_solve(self._factor, own)
        return (scatter + scatter.T) / 2

    def baseline(self) -> tuple[Floats, Floats, float]:
        """Return b, a and v: given responses M, the intercept has mean b - a M and variance v S."""
        row = cho_solve(self._factor, np.eye(1, self._picks.shape[0])[0])
        shares = self._screen.perturbations @ (row @ self._overlap)
        return row @ (self._picks @ self._screen.cross), shares, float(row[0])


class Description(NamedTuple):
    """The names of a `Screen`'s conditions and treatments, and how its nodes were read."""

    conditions: list[str]
    treatments: list[str]
    #: The nodes that seem to hold counts, though none were declared.
    holds_counts: Flags
    power: Power


class _Survey(NamedTuple):
    """What a first pass over the rows finds."""

    #: The value of each cell that was set.
    seen: Floats
    #: Some untreated rows, as (row, node), and the inputs of all rows.
    controls: Floats
    doses: Floats
    holds_counts: Flags


def read_screen(experiment: Experiment, readout: Readout | None) -> tuple[Screen, Description]:
    """Reduce an experiment to its sufficient statistics, in a few passes over the rows.

    ``readout`` is ``None`` if the user declared no readings and none were found.
    """
    size, total, (batch, batches) = len(experiment.nodes), len(experiment.table), experiment.groups
    Limit.SCREEN_CONDITIONS.check(len(batches), "Merge batches that were run together.")
    do, own = experiment.do, experiment.do.columns < size  # an input that do names is only a dose
    sets = do._replace(rows=do.rows[own], columns=do.columns[own], levels=do.levels[own])
    untreated = np.ones(total, dtype=bool)
    untreated[sets.rows] = untreated[experiment.shifts.rows] = False
    survey = _survey(experiment, sets, untreated)
    _check_design(experiment, untreated, survey.doses)
    codes, targets, conditions = _find_conditions(experiment, sets, survey)
    doses = survey.doses
    codes, condition, treatments = _find_treatments(codes, conditions, doses, experiment.inputs)
    parts = [_members(codes), sparse.csr_array(doses), *[_members(batch)] * (len(batches) > 1)]
    design = sparse.csr_array(sparse.hstack(parts))
    power = Power(1.0, np.zeros(size))
    counted, levels = readout is not None and bool(readout.counted.any()), None
    if readout is not None and counted:
        levels, targets = _count_levels(experiment, readout, codes), SHIFTED * targets.clip(max=1)
    elif total < REPLICATED * len(treatments):
        power = _choose_power(experiment)
    cross, scatter, start = np.zeros((design.shape[1], size)), np.zeros((size, size)), None
    for span, readings, _ in _blocks(experiment):
        block = power.apply(readings) if levels is None else levels(span, readings)
        start = block.mean(axis=0) if start is None else start
        block -= start
        cross += design[span].T @ block
        scatter += block.T @ block
    mean = cross[: len(treatments)].sum(axis=0) / total
    cross -= np.outer(design.sum(axis=0), mean)
    scatter -= total * np.outer(mean, mean)
    scale = np.sqrt(np.diag(scatter) / total)
    products = (design.T @ design).toarray(), cross / scale, scatter / np.outer(scale, scale)
    screen = Screen(*products, start + mean, scale, condition, targets, len(experiment.inputs))
    undeclared = survey.holds_counts & (readout is None)
    # A pile of zeros, as the logs of counts have, does the means no harm, and is not refused.
    controls = survey.controls[:, undeclared]
    refuse_undeclared(controls, np.isnan(controls), [*compress(experiment.nodes, undeclared)])
    if not (counted or undeclared.any() or power.typical.any()):
        _warn_of_rows(experiment, screen, design)
        _warn_of_ties(experiment, survey, untreated)
    return screen, Description(conditions, treatments, undeclared, power)


def _members(codes: Ints) -> sparse.csr_array:
    """Return a column of 0 and 1 for each code."""
    return sparse.eye_array(codes.max() + 1, format="csr")[codes]


def _choose_power(experiment: Experiment) -> Power:
    """Return the power under which the untargeted readings of all nodes look most like Student's t.

    Where a response is a single reading, noise that grows with the level would pass for a weak
    edge. Most readings are no response at all, and their skew shows that growth.
    """
    size, values = len(experiment.nodes), experiment.values.copy()
    typical = np.median(values[:, :size], axis=0) * (values[:, :size].min(axis=0) >= 0)
    for marks in (experiment.do, experiment.shifts):
        values[marks.rows, marks.columns] = np.nan
    ratios = pd.DataFrame(values[:, :size][:, typical > 0] / typical[typical > 0] + _FLOOR)
    scores = {}
    for exponent in _POWERS:
        gaps = ratios**exponent / exponent
        gaps, spread = gaps - gaps.median(), gaps.std()
        for _ in range(_FITTING_STEPS):  # EM for the centre and the scale
            weights = (_TAILS + 1) / (_TAILS + (gaps / spread) ** 2)
            gaps -= (weights * gaps).sum() / weights.sum()
            spread = (weights * gaps**2).mean() ** 0.5
        fits = (exponent - 1) * np.log(ratios) - np.log(spread + 1e-300)
        fits -= (_TAILS + 1) / 2 * np.log1p((gaps / spread) ** 2 / _TAILS)
        scores[exponent] = np.nansum(fits) - (exponent != 1) * np.log(values.size)
    best = max(scores, key=scores.__getitem__)
    return Power(best, typical * (best != 1))


def _count_levels(
    experiment: Experiment, readout: Readout, treatment: Ints
) -> Callable[[slice, Floats], Floats]:
    """Return what turns a block's counts into the working responses of a Poisson regression.

    A rate is a treatment's times a group's, found by iterative proportional fitting. A treatment's
    working responses have its log rate as their mean. Their spread gives the error of that, however
    much the counts are overdispersed.
    """
    group, depth = experiment.groups.codes, readout.depth
    by_treatment = by_group = np.array(_PRIOR_COUNT)
    members = _members(treatment), _members(group)
    for span, block, _ in _blocks(experiment):
        readout.checked(block, np.isinf(block), experiment.nodes, experiment.table.index[span])
        by_treatment = by_treatment + members[0][span].T @ (block * readout.counted)
        by_group = by_group + members[1][span].T @ (block * readout.counted)
    exposure, factors = members[0].T @ (members[1] * depth[:, None]), np.ones(by_group.shape)
    for _ in range(_FITTING_STEPS):
        rates = by_treatment / (exposure @ factors)
        factors = by_group / (exposure.T @ rates)
    typical = np.bincount(treatment, depth) / np.bincount(treatment)

    def levels(span: slice, block: Floats) -> Floats:
        rate = rates[treatment[span]] * factors[group[span]]
        residuals = (block / rate - depth[span, None]) / typical[treatment[span], None]
        return np.where(readout.counted, np.log(rate) + residuals, block)

    return levels


def _blocks(experiment: Experiment) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield each block of rows, with its readings (row, node) and its inputs (row, input)."""
    for span in experiment.table.spans(len(experiment.nodes)):
        readings, doses = np.hsplit(experiment.block(span), [len(experiment.nodes)])
        yield span, readings, doses


def _survey(experiment: Experiment, sets: Marks, untreated: Flags) -> _Survey:
    size, doses = len(experiment.nodes), np.empty((len(untreated), len(experiment.inputs)))
    seen, controls = np.empty(len(sets.rows)), np.zeros((0, size))
    low, high, whole = np.full(size, np.inf), np.full(size, -np.inf), np.ones(size, dtype=bool)
    for span, block, given in _blocks(experiment):
        inside, doses[span] = (span.start <= sets.rows) & (sets.rows < span.stop), given
        seen[inside] = block[sets.rows[inside] - span.start, sets.columns[inside]]
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
        whole &= (block == np.rint(block)).all(axis=0)
        if len(controls) < _SAMPLED_CONTROLS:
            controls = np.vstack([controls, block[untreated[span]]])[:_SAMPLED_CONTROLS]
    refuse_constant(compress(experiment.nodes, low == high))
    counts = whole & (low >= 0) & (high > 1)
    return _Survey(seen, controls, doses, counts & (counts.mean() > 0.5))


def _check_design(experiment: Experiment, untreated: Flags, doses: Floats) -> None:
    """Refuse a screen in which no response can be measured."""
    check_inputs_vary(experiment.inputs, doses)
    offset = np.abs(doses.mean(axis=0)) > Limit.INPUT_OFFSET.size * doses.std(axis=0)
    if far := join_labels(compress(experiment.inputs, offset)):
        raise DataError(
            f"The inputs {far} lie over {Limit.INPUT_OFFSET.size:,} {Limit.INPUT_OFFSET.what}, "
            "as time stamps do, so rounding would hide their effects. Subtract a typical value."
        )
    if untreated.all() and not experiment.inputs:
        raise DataError(
            "using='responses' learns from what interventions did, and there are no interventions "
            "here. Mark them with do=, shifts= or inputs=, or leave using= out."
        )
    dosed = np.allclose(doses @ np.linalg.lstsq(doses, np.ones(len(doses)))[0], 1, 0, 1e-9)
    if not untreated.any() or (untreated.all() and dosed):
        raise DataError(
            "There are no control rows: every row is perturbed, so a response has nothing to be "
            "measured against. Add rows with no target and no reagent. If a column of targets has "
            "them under a name of its own, give that as control=."
        )
    if len(untreated) < _FEWEST_ROWS:
        raise DataError(f"Responses need at least {_FEWEST_ROWS} rows; there are {len(doses)}.")


def _find_conditions(
    experiment: Experiment, sets: Marks, survey: _Survey
) -> tuple[Ints, Array, list[str]]:
    """Return each row's condition (-1 for none), and the conditions' `Screen.targets` and names."""
    shifts, marked = experiment.shifts, dict[int, list[_Mark]]()
    kinds = (sets, SET, _set_levels(sets, survey)), (shifts, SHIFTED, shifts.levels)
    for marks, kind, numbers in kinds:
        for row, node, number in zip(*(a.tolist() for a in (*marks[:2], numbers)), strict=True):
            marked.setdefault(row, []).append((node, kind, number))
    keys = {
        row: (tuple(sorted(own)), " ".join(m.reagents[row] for m in (sets, shifts) if m.reagents))
        for row, own in marked.items()
    }
    distinct = {key: code for code, key in enumerate(sorted(set(keys.values())))}
    remedy = "Give reagents that share a target one number in shifts, or model part of the screen."
    Limit.SCREEN_CONDITIONS.check(len(distinct), remedy)
    codes = np.full(len(experiment.table), -1)
    codes[list(keys)] = [distinct[key] for key in keys.values()]
    targets = np.zeros((len(distinct), len(experiment.nodes)), np.int8)
    for (own, _), code in distinct.items():
        for node, kind, _ in own:
            targets[code, node] = kind
    # A knock-out whose target is still read with noise is, for the noise's estimate, a shift.
    spread = pd.Series(survey.seen).groupby([codes[sets.rows], sets.columns]).std()
    for code, node in spread.index[spread > 0]:
        targets[code, node] = SHIFTED
    return codes, targets, _name_conditions(list(distinct), experiment.nodes)


def _set_levels(sets: Marks, survey: _Survey) -> Floats:
    """Return a level for each set cell, or infinity where levels do not tell conditions apart.

    Sorting rows by a noisy reading would bring the hidden causes back. So only stated values
    count, or a few that recur exactly in a column that is otherwise continuous.
    """
    steps = np.diff(np.sort(survey.controls, axis=0), axis=0)
    continuous = (steps == 0).sum(axis=0) <= len(steps) / 10
    seen, levels = survey.seen, np.full(len(survey.seen), np.inf)
    for node, cells in pd.Series(seen).groupby(sets.columns).indices.items():
        values, stated = seen[cells], not np.isnan(sets.levels[cells]).any()
        if len(np.unique(values)) > _SET_LEVELS:
            if stated:
                edges = np.quantile(values, np.arange(_SET_LEVELS) / _SET_LEVELS)
                levels[cells] = edges[np.searchsorted(edges, values, "right") - 1]
        elif stated or (continuous[node] and are_levels(values)):
            levels[cells] = values
    return levels


def _name_conditions(
    keys: Sequence[tuple[tuple[_Mark, ...], str]], nodes: Sequence[Hashable]
) -> list[str]:
    """Name each condition after its targets, with what else it takes to tell it from the others."""

    def name(marks: tuple[_Mark, ...], reagent: str, detailed: bool) -> str:
        parts = []
        for node, kind, number in marks:
            if kind == SET:
                detail = " set" if np.isinf(number) else f"={number:.10g}"
            else:
                detail = " shifted" + f" {number:.10g}" * (number != 1)
            parts.append(f"{nodes[node]}{detail * detailed}")
        return "+".join(parts) + f" ({reagent.strip()})" * bool(reagent.strip())

    short = Counter(name(*key, False) for key in keys)
    return [name(*key, short[name(*key, False)] > 1) for key in keys]


def _find_treatments(
    codes: Ints, conditions: Sequence[str], doses: Floats, inputs: Sequence[Hashable]
) -> tuple[Ints, Ints, list[str]]:
    """Return each row's treatment, and each treatment's condition and name."""
    few = [at for at, own in enumerate(doses.T) if len(pd.unique(own)) <= _INPUT_LEVELS]
    for used in (few, []):
        table = np.column_stack([codes, doses[:, used]])
        keys, treatments = np.unique(table, axis=0, return_inverse=True)
        if len(keys) <= Limit.SCREEN_CONDITIONS.size + 1:
            break
    names = []
    for code, *levels in keys.tolist():
        parts = [conditions[int(code)]] if code >= 0 else []
        parts += [f"{inputs[at]}={dose:g}" for at, dose in zip(used, levels, strict=True) if dose]
        names.append(", ".join(parts) or "control")
    return treatments.ravel(), keys[:, 0].astype(int), names


def _warn_of_rows(experiment: Experiment, screen: Screen, design: sparse.csr_array) -> None:
    """Name a row that lies so far from its replicates that it decides a column's noise."""
    table, sizes = experiment.table, np.diag(screen.gram)
    inverse = np.linalg.inv(screen.gram + 1e-9 * np.diag(sizes))
    means, (squares, extremes) = inverse @ screen.cross, np.zeros((2, len(screen.scale)))
    leverage = np.empty(len(table))
    for span, readings, _ in _blocks(experiment):
        block = ((readings - screen.centre) / screen.scale - design[span] @ means) ** 2
        squares, extremes = squares + block.sum(axis=0), np.maximum(extremes, block.max(axis=0))
        leverage[span] = (design[span] * (design[span] @ inverse)).sum(axis=1)
    worst = int(np.argmax(extremes / np.maximum(squares, 1e-12 * len(table))))
    node, do = experiment.nodes[worst], experiment.do
    free = np.delete(np.arange(len(table)), do.rows[do.columns == worst])
    column = (table[node].numbers() - screen.centre[worst]) / screen.scale[worst]
    scores = (column - design @ means[:, worst])[free, None]
    freedom = len(free) - len(sizes) + bool(len(screen.groups))
    if freedom < 3 or (length := np.linalg.norm(scores)) < 1e-6:
        return
    if row := influence.most_influential(scores / length, 1, freedom, leverage[free], len(squares)):
        influence.warn_of_influence(row._replace(row=int(free[row.row])), table.index, [node])


def _warn_of_ties(experiment: Experiment, survey: _Survey, untreated: Flags) -> None:
    """Name an unmarked intervention among the controls. Zeros in most columns are not one."""
    controls, index = survey.controls, experiment.table.index[untreated]
    floored = (controls == controls.min(axis=0)).sum(axis=0) > 2
    if floored.mean() <= 0.5 and all(len(pd.unique(own)) != 2 for own in survey.doses.T):
        none_set = np.zeros(controls.shape, bool)
        influence.warn_of_constant_cells(controls, none_set, index, experiment.nodes)
