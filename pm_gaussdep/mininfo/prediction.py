"""A fitted minimum information model: predictions, scores, imputations and new rows."""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared import results
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.display import Displayed, Parts, describe_draws
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, find_labels, join_labels
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Draws, Floats, LabelsLike, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.decomposition.joint_table import JointTable
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.encoding import Encoding, cast_if_exact, refuse_far
from pm_gaussdep.mininfo.gaps import complete, impute
from pm_gaussdep.mininfo.joint import joint_table, recentre
from pm_gaussdep.mininfo.sinkhorn import Conditional
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for, with_table
from pm_gaussdep.mininfo.swaps import draw_arrangement
from pm_gaussdep.mininfo.terms import read_draws

#: Beside a table's own name, that of the constant that counts the scores in each of its terms.
RECORD = "_normal_scores"
#: New rows are taken from rearranged tables at least this long, and at this many values of θ.
_POPULATION, _BLOCKS = 1000, 40


class MinInfoModel(Displayed):
    """A distribution for whole rows: the dependence θ, with the margins of the fitted table.

    Get one from ``fit.model`` or `from_posterior`. With draws of θ, predictions average over them,
    and `joint` keeps them apart. ``gd.pid``, ``gd.mutual_information`` and their relatives take a
    model in place of a covariance. `predict`, `impute` and `log_score` take the other columns'
    joint distribution from the fitted rows, so θ must suit those rows. New values far outside the
    fitted range are refused.

    If the fitted table has gaps, its margins are those of a completed copy. If it has ``groups``,
    each has its own margins: `impute` reads each row's group, and for the other methods you choose
    one with `for_group`.

    Parameters
    ----------
    statistics : Statistics
        The terms.
    theta : array_like, dict, Series or DataArray
        One parameter for each term, after any axes for chains and draws. Labels are matched.
    data : table, optional
        The table that θ was fitted to. The default is the statistics' own.
    fixed_margins : bool
        Whether `joint` gives every draw the table's own margins. If not, each has its own draw of
        them, by the Bayesian bootstrap; without that, intervals for an information are too narrow.
        The draws of θ then count as a posterior, and `joint` removes their upward bias.

    Attributes
    ----------
    statistics : Statistics
    theta : DataArray

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> statistics = gd.Statistics({"x": x, "y": x + noise}, "x:y")
    >>> gd.MinInfoModel(statistics, [1.0]).predict({"x": [1.0]}, "y", ci_prob=0.68).round()
       mean  pi_lower  pi_upper
    0   1.0       0.0       2.0
    """

    def __init__(
        self,
        statistics: Statistics,
        theta: ValuesLike,
        *,
        data: TableLike | None = None,
        fixed_margins: bool = True,
    ) -> None:
        table = table_for(statistics, data)
        self.statistics = with_table(statistics, table)
        [dim] = statistics.coords
        self.theta = read_draws(theta, table.labels, dim)
        self._fixed_margins, self._posterior = fixed_margins, not fixed_margins
        self._thetas = self.theta.to_numpy().reshape(math.prod(self.theta.shape[:-1]), -1)
        #: For an estimate, a root of its covariance.
        self._root = np.zeros((table.n_terms, 0))
        self._fitted, self._encoding = table, statistics._encoding
        self._columns = list(self._encoding.variables.values())
        self._conditionals: dict[tuple[int, int], Conditional] = {}

    @classmethod
    def from_posterior(
        cls,
        statistics: Statistics,
        idata: Draws,
        theta: str | xr.DataArray = "theta",
        *,
        data: TableLike | None = None,
        group: str = "posterior",
        fixed_margins: bool = False,
    ) -> Self:
        """Return the model with every draw of θ.

        Draws record which of their terms multiplied normal scores. Those that record none are read
        with ``copula=False``, whatever the statistics say.

        Parameters
        ----------
        statistics : Statistics
        idata : DataTree or Dataset
            From ``pm.sample``.
        theta : str or DataArray
            The variable that holds θ, or its draws.
        data : table, optional
            The default is the table that ``gd.MinInfo`` observed, or else the statistics' own.
            It is needed if the draws hold a table other than the statistics' own, and do not list
            its columns and levels.
        group : str
        fixed_margins : bool
            As for the class. Here the default counts the margins as uncertain.
        """
        draws = results.posterior_dataset(idata, group)
        remedy = "Say which holds θ with theta=; an expression must be a pm.Deterministic."
        own = results.find_draws(draws, theta, remedy) if isinstance(theta, str) else theta
        statistics = _as_recorded(idata, statistics)
        data = fitted_table(idata, statistics, own, data)
        model = cls(statistics, own, data=data, fixed_margins=fixed_margins)
        model._posterior &= group == "posterior"
        return model

    def for_group(self, group: Hashable) -> Self:
        """Return the model with one group's margins. Several columns name a group by a tuple."""
        table, names = self._completed, list(self._encoding.groups)
        keys = self._encoding.decode(table.values)[names].itertuples(index=False, name=None)
        wanted = tuple(as_labels(group)) if len(names) > 1 else (group,)
        if not any(rows := [key == wanted for key in keys]):
            raise ModelError(f"The fitted table has no group {group!r} in the columns {names}.")
        own = with_table(self.statistics, table.with_values(table.values[rows], table.scores))
        model = type(self)(own, self.theta, fixed_margins=self._fixed_margins)
        model._posterior, model._root = self._posterior, self._root
        return model

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns of the model. A vector counts as one, under its name."""
        return self.statistics.variables

    def __repr__(self) -> str:
        draws = f"{len(self._thetas):,} draws of θ" if self.theta.ndim > 1 else "one θ"
        return (
            f"MinInfoModel of {self._fitted.n_rows:,} rows, with {draws}\n"
            f"  columns: {join_labels(self.columns, 12)}\n"
            f"  terms: {join_labels(self.statistics.terms, 12)}"
        )

    def _parts(self) -> Parts:
        index = pd.Index(self.statistics.terms, name="term")
        return [repr(self), describe_draws(self._thetas, index, "theta")]

    def summary(self, ci_prob: float | None = None, *, scale: str = "raw") -> pd.DataFrame:
        """Return the mean, standard deviation and interval of each term's θ.

        ``scale`` is ``"raw"``, for the columns' units; ``"common"``, for θ over
        ``statistics.scale``; or ``"partial_correlation"``, for the partial correlation that θ
        would mean if the columns were Gaussian, with the variances that they have in the table.
        """
        values = rescale(self.statistics, self._thetas, scale)
        return results.summarize_draws(values, self.statistics.scale.index, ci_prob)

    def predict(
        self,
        table: TableLike,
        column: Hashable,
        ci_prob: float | None = None,
        *,
        draws: int = 100,
        random_seed: RandomSeed = None,
    ) -> pd.DataFrame:
        """Predict one column of each row from the others.

        Parameters
        ----------
        table : table
            It needs the columns that share a term with ``column``. Their numbers may be new, and
            gaps in them are averaged over. ``column`` itself is not read.
        column : label
            A column, or a vector. A vector's columns are predicted from the other variables alone.
        ci_prob : float, optional
            The probability of the intervals. The default is ArviZ's.
        draws : int
            The most draws of θ to average over, evenly spaced; and the imputations of any gaps.
        random_seed : int or Generator, optional
            Used only if there are gaps.

        Returns
        -------
        DataFrame
            With the table's index. A number gets ``mean``, and the prediction interval
            ``pi_lower`` to ``pi_upper``, whose ends are observed values. A category gets the
            probability of each level.
        """
        prob, draws = results.resolve_ci_prob(ci_prob), check_count("draws", draws)
        new, fitted, j = self._read(table), self._table, self._encoding.variable(column)
        conditional, needed = self._conditional(j, draws), self._neighbours(j)
        rows = self._encode(new, needed)
        if (lacking := self._encoding.gaps(rows)[needed].any(axis=0)).any():
            # Then the other columns matter too.
            given = [i for i, own in enumerate(self._columns) if all(c.label in new for c in own)]
            rows = self._encode(new, set(given) - {j})
        each = range(len(conditional.thetas))
        p = conditional.probabilities(fitted.fill(rows), each)
        if lacking.any():
            order, rng = np.resize(each, draws), np.random.default_rng(random_seed)
            copies = impute(fitted, fitted.scores, rows[lacking], conditional.thetas[order], rng)
            p[lacking] = sum(map(conditional.probabilities, copies, order[:, None])) / draws
        tables = {c.label: conditional.summarise(c, p, prob) for c in self._encoding.find(column)}
        result = tables[column] if column in tables else pd.concat(tables, axis=1)
        return result.set_axis(new.index)

    def log_score(
        self, table: TableLike, column: Hashable | None = None, *, draws: int = 100
    ) -> pd.Series:
        """Score how well the model predicts rows that it was not fitted to. Higher is better.

        The score is log p(value | the other columns) - log p(value), in nats, so independence has
        0 whatever the units, and any sets of terms are comparable on the same rows.

        Parameters
        ----------
        table : table
            Complete rows.
        column : label, optional
            The column or vector to score. The default sums the scores of all variables.
        draws : int
            The most draws of θ to average over.

        Returns
        -------
        Series
            With the table's index.
        """
        new, draws = self._read(table), check_count("draws", draws)
        joined = np.flatnonzero(self._table.involves.any(axis=0)).tolist()
        scored = joined if column is None else [self._encoding.variable(column)]
        needed = sorted({i for j in scored for i in (j, *self._neighbours(j))})
        rows = self._encode(new, needed)
        gaps = np.where(self._encoding.gaps(rows)[needed].T, np.nan, 0)
        remedy = "A score needs complete rows. Drop the others for every model that you compare."
        new.check_complete(gaps, [self.columns[j] for j in needed], remedy)
        rows, total, n = self._table.fill(rows), np.zeros(len(new)), self._table.n_rows
        for j in scored:
            ratio, slots = self._conditional(j, draws).log_ratio(rows), self._encoding.slots[j]
            seen = np.all([np.isin(rows[:, s], self._table.values[:, s]) for s in slots], axis=0)
            # A new value joins the margin as one more row, so none can score above log(n + 1).
            total += np.where(seen, ratio, np.log(n + 1) - np.logaddexp(0, np.log(n) - ratio))
        return pd.Series(total, new.index, name="log_score")

    def impute(
        self, table: TableLike, *, draws: int = 20, random_seed: RandomSeed = None
    ) -> pd.DataFrame:
        """Return copies of a table whose gaps are drawn given the rest of their rows.

        Gaps are taken to be missing at random, and are filled with observed values. Other cells,
        and columns outside the model, stay as they are. Each copy has its own θ and its own
        margins, so results from the copies can be pooled by Rubin's rules.

        Parameters
        ----------
        table : table
            With every column of the model, and any ``groups``.
        draws : int
            Copies to return. θ comes from the posterior, or from the errors of a fit.
        random_seed : int or Generator, optional
            Seed.

        Returns
        -------
        DataFrame
            Indexed by ``draw`` and the table's index, so that ``.loc[0]`` is one copy.
        """
        new, draws = self._read(table), check_count("draws", draws)
        remedy = "Ask for fewer draws, or pass only the rows with gaps."
        Limit.ARRAY.check(draws * len(new) * len(new.labels), remedy, "draws × cells")
        rows, rng = self._encode(new, range(len(self._columns))), np.random.default_rng(random_seed)
        gappy = [c for own in self._columns for c in own if np.isnan(rows[:, c.slot]).any()]
        copies = [new.to_frame() for _ in range(draws)]
        thetas = self._thetas[np.arange(draws) * len(self._thetas) // draws]
        thetas = thetas + rng.standard_normal((draws, self._root.shape[1])) @ self._root.T
        some, scores = self._encoding.gaps(rows).any(axis=0), self._completed.scores
        drawn = impute(self._fitted, scores, rows[some], thetas, rng) if gappy else []
        for copy, whole in zip(copies, drawn, strict=False):
            rows[some] = whole
            for column in gappy:
                filled, given = column.decode(rows), new[column.label]
                if not given.missing.all():  # an empty column has no type of its own
                    filled = cast_if_exact(filled, given.cells.dtype)
                copy[column.label] = filled.array
        return pd.concat(copies, keys=range(draws), names=["draw"])

    def simulate(self, n: int, *, random_seed: RandomSeed = None) -> pd.DataFrame:
        """Return ``n`` new rows: observed values, matched anew with the model's dependence.

        With draws of θ, the rows are spread over 40 of them.
        """
        n, rng = check_count("n", n, 1, Limit.ROWS), np.random.default_rng(random_seed)
        cells = n * max(self._table.n_terms, len(self.columns))
        Limit.ARRAY.check(cells, "Draw fewer rows at a time.", "rows × terms or columns")
        thetas, blocks = rng.permutation(self._thetas)[: min(n, _BLOCKS)], []
        for theta, own in zip(thetas, np.array_split(range(n), len(thetas)), strict=True):
            source = self._table.resampled(max(_POPULATION, len(own)), rng)
            rows = source.arrange(draw_arrangement(source, theta, rng))
            blocks.append(rng.choice(rows, len(own), replace=False))
        return self._encoding.decode(rng.permutation(np.concatenate(blocks)))

    def joint(
        self, columns: LabelsLike = None, *, bins: int | None = None, draws: int | None = None
    ) -> JointTable:
        """Return the joint table of a few columns, with the others summed out.

        Parameters
        ----------
        columns : list of labels, optional
            The default is all. A vector is one axis, whose cells gather nearby values.
        bins : int, optional
            Quantile bins for a measurement, each labelled by its mean. The default is 32, or fewer
            if the table would be large, or up to 128 if the dependence is very strong. A column
            with no more values than that keeps them. Six measurements get 7 bins each. See the
            [limits](limits.md) on size.
        draws : int, optional
            The most draws of θ to keep, evenly spaced, under their own numbers. The default is
            all for a small table, and about 200 for a large one.

        Returns
        -------
        JointTable
            The same call always gives the same table. For a posterior, the draws of θ are first
            shrunk, by what their own noise would add to an information, so that it can be 0.

        Warns
        -----
        ReliabilityWarning
            If the bins are too coarse for the dependence, and there is no room for more.
        """
        bootstrap = self.theta.ndim > 1 and not self._fixed_margins
        theta = self.theta
        if self._posterior and len(self._thetas) > self._table.n_terms > 0:
            theta = theta.copy(data=recentre(self._table, self._thetas).reshape(theta.shape))
        return JointTable(joint_table(self._table, theta, columns, bins, draws, bootstrap))

    def _read(self, table: TableLike) -> Table:
        """Read new rows, refusing an array whose columns may have moved."""
        if not len(new := read_table(table, "table")):
            raise DataError("The table has no rows.")
        shape = self.statistics._array_shape
        return new.named(range(*shape), "table") if shape else new

    def _encode(self, new: Table, variables: Iterable[int]) -> Floats:
        """Return new rows, in which all but ``variables`` and any groups are gaps."""
        columns, fitted = [column for j in variables for column in self._columns[j]], self._fitted
        groups = self._encoding.groups if fitted.groups.any() else ()
        rows = self._encoding.encode(new, [*groups, *(column.label for column in columns)])
        for column in columns:
            if not column.levels:
                refuse_far(new[column.label], fitted.values[:, column.slot])
        return rows

    @cached_property
    def _completed(self) -> EncodedTable:
        return complete(self._fitted, self._thetas.mean(axis=0), np.random.default_rng(0))

    @property
    def _table(self) -> EncodedTable:
        """The table whose margins the model has."""
        if self._fitted.groups.any():
            raise ModelError(
                "Each group has margins of its own. Choose one with model.for_group(label), or fit "
                "without groups= to describe all of them together."
            )
        return self._completed

    def _conditional(self, j: int, draws: int) -> Conditional:
        """Return variable ``j`` given the others, at ``draws`` evenly spaced draws of θ."""
        count = min(draws, len(self._thetas))
        if (j, count) not in self._conditionals:
            thetas = self._thetas[np.arange(count) * len(self._thetas) // count]
            self._conditionals[j, count] = Conditional(self._table, j, thetas)
        return self._conditionals[j, count]

    def _neighbours(self, j: int) -> list[int]:
        """Return the variables that share a term with variable ``j``."""
        involves = self._table.involves
        return [int(i) for i in np.flatnonzero(involves[involves[:, j]].any(axis=0)) if i != j]


def _as_recorded(idata: Draws, statistics: Statistics) -> Statistics:
    """Return statistics that use normal scores just as the draws did, or refuse them."""
    root = idata.root.children if isinstance(idata, xr.DataTree) else {}
    own = [len(term.scored) for term in table_for(statistics).terms]
    records = [
        record.to_numpy()[order].tolist()
        for name, record in root.get("constant_data", xr.Dataset()).data_vars.items()
        if str(name).endswith(RECORD)
        and (order := find_labels(list(record.to_series().index), statistics.terms)).min() >= 0
    ]
    if records and own not in records:
        raise ModelError(
            "These draws were fitted with normal scores in other terms than these statistics have "
            "them. Give gd.Statistics the terms and the copula= that the fit had."
        )
    unrecorded = "observed_data" in root and not records
    return statistics._without_scores() if unrecorded and any(own) else statistics


def fitted_table(
    idata: Draws, statistics: Statistics, theta: xr.DataArray, data: TableLike | None
) -> TableLike | None:
    """Return ``data``, or else the table that ``gd.MinInfo`` observed if the draws record one.

    A θ without labels is refused if that table shows that the terms were in another order.
    """
    own, encoding = table_for(statistics, data).given, statistics._encoding
    root = idata.root.children if isinstance(idata, xr.DataTree) else {}
    tables = [t for t in root.get("observed_data", xr.Dataset()).data_vars.values() if t.ndim == 2]
    labelled = [
        one.transpose(..., dim)
        for one in tables
        for dim in one.dims
        if set(encoding.slots_along(one, dim)) == set(encoding.labels)
    ]
    # Without these labels, a variable may as well be another likelihood's.
    counters = list(range(own.shape[1]))
    bare = [t for t in tables if "_column" in str(t.dims) or list(t[t.dims[1]].values) == counters]
    tables = labelled or bare
    found = [_read_stored(encoding, one, own, bool(labelled)) for one in tables]
    moved = any(not _same(a, b.values) for a, b in zip(found, tables, strict=True) if a is not None)
    if moved and not any(statistics.terms[0] in index for index in theta.indexes.values()):
        raise DataError(
            "θ has no labels, and was fitted with the columns or levels in another order. Build "
            "the statistics from the table as it was then, or label θ with its terms."
        )
    if data is not None or all(values is own for values in found):
        return data
    if len(found) == 1 and found[0] is not None:
        return statistics.decode(found[0])
    what = f"{len(found)} tables" if len(found) > 1 else "a table that lists other labels, or none"
    raise DataError(
        f"These draws were fitted to {what}. Say whose margins the model has, with data=."
    )


def _read_stored(
    encoding: Encoding, table: xr.DataArray, own: Floats, labelled: bool
) -> Floats | None:
    """Return a stored table in this encoding: ``own`` if it is that, and ``None`` if in doubt.

    Codes that come without their levels can be read only if they divide the rows as ``own`` does.
    """
    try:
        values = (encoding.align(table) if labelled else table).to_numpy()
    except ModelError:  # it has other levels
        return None
    named = table.get_index(table.dims[1])
    if labelled and not any(str(column.label) in named for column in encoding.categories):
        return own if _same(values, own) else values
    if values.shape != own.shape:
        return None
    both = np.stack([values, own])
    for one, column in product(both, encoding.categories):
        one[:, column.slot] = pd.factorize(one[:, column.slot])[0]
    return own if _same(*both) else None


def _same(first: Floats, second: Floats) -> bool:
    """Tell whether two tables agree, but for the last digits, which a CSV file may lose."""
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)
