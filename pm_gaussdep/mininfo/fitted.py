"""A fitted minimum information model: predictions, imputations, new rows and joint tables."""

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.display import Displayed, Parts, describe_draws
from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_count, check_limit, resolve_ci_prob
from pm_gaussdep._shared.results import posterior_dataset, summarize_draws
from pm_gaussdep._shared.tables.frames import as_frame
from pm_gaussdep._shared.types import Draws, LabelsLike, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.decomposition.joint_table import JointTable
from pm_gaussdep.mininfo.core.arrangements import MAX_CELLS
from pm_gaussdep.mininfo.core.chain import UNSETTLED
from pm_gaussdep.mininfo.core.fitted.rows import simulate
from pm_gaussdep.mininfo.inputs.draws import fitted_table, read_draws
from pm_gaussdep.mininfo.marginals import joint_table
from pm_gaussdep.mininfo.prediction import Predictor
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for, with_table


class MinInfoModel(Displayed):
    """A distribution for whole rows: the dependence θ, with the margins of the fitted table.

    Get one from ``fit.model`` or `from_posterior`. With draws of θ, predictions average over them,
    and `joint` keeps them apart. ``gd.pid``, ``gd.mutual_information`` and their relatives take a
    model in place of a covariance. `predict`, `impute` and `log_score` take the other columns'
    joint distribution from the fitted rows, so θ must suit those rows.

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

    Attributes
    ----------
    statistics : Statistics
    theta : DataArray

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> statistics = gd.Statistics({"x": x, "y": x + noise}, "pairs")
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
        self._fixed_margins = fixed_margins
        self._thetas = self.theta.to_numpy().reshape(-1, table.n_terms)
        self._table, self._encoding = table, statistics._encoding
        self._predictor = Predictor(self._encoding, table, self._thetas)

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

        Parameters
        ----------
        statistics : Statistics
        idata : DataTree or Dataset
            From ``pm.sample``.
        theta : str or DataArray
            The variable that holds θ, or its draws.
        data : table, optional
            The default is the table that ``gd.MinInfo`` observed, or else the statistics' own.
        group : str
        fixed_margins : bool
            As for the class. Here the default counts the margins as uncertain.
        """
        draws = posterior_dataset(idata, group)
        if isinstance(theta, str) and theta not in draws:
            raise DataError(
                f"The draws have no variable {theta!r}; they have {join_labels(draws.data_vars)}. "
                "Say which holds θ with theta=; an expression must be a pm.Deterministic."
            )
        if data is None and (values := fitted_table(idata, table_for(statistics))) is not None:
            data = statistics.decode(values)
        own = draws[theta] if isinstance(theta, str) else theta
        return cls(statistics, own, data=data, fixed_margins=fixed_margins)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns of the model."""
        return tuple(self._encoding.columns)

    def __repr__(self) -> str:
        draws = f"{len(self._thetas):,} draws of θ" if self.theta.ndim > 1 else "one θ"
        return (
            f"MinInfoModel of {self._table.n_rows:,} rows, with {draws}\n"
            f"  columns: {join_labels(self.columns, 12)}\n"
            f"  terms: {join_labels(self.statistics.terms, 12)}"
        )

    def _parts(self) -> Parts:
        return [
            repr(self),
            describe_draws(self._thetas, pd.Index(self.statistics.terms, name="term"), "theta"),
        ]

    def summary(self, ci_prob: float | None = None, *, scale: str = "raw") -> pd.DataFrame:
        """Return the mean, standard deviation and interval of each term's θ.

        ``scale`` is ``"raw"``, for the columns' units; ``"common"``, for θ over
        ``statistics.scale``; or ``"partial_correlation"``, for the partial correlation that θ
        would mean if the columns were Gaussian, with the variances that they have in the table.
        """
        values = rescale(self.statistics, self._thetas, scale)
        return summarize_draws(values, self.statistics.scale.index, ci_prob)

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
        options = resolve_ci_prob(ci_prob), check_count("draws", draws), random_seed
        return self._predictor.predict(self._frame(table), column, *options)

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
        return self._predictor.score(self._frame(table), column, check_count("draws", draws))

    def impute(
        self, table: TableLike, *, draws: int = 20, random_seed: RandomSeed = None
    ) -> pd.DataFrame:
        """Return copies of a table whose gaps are drawn given the rest of their rows.

        Gaps are taken to be missing at random, and are filled with observed values. Other cells,
        and columns outside the model, stay as they are.

        Parameters
        ----------
        table : table
            With every column of the model.
        draws : int
            Copies to return. Each uses its own draw of θ, if the model has draws.
        random_seed : int or Generator, optional
            Seed.

        Returns
        -------
        DataFrame
            Indexed by ``draw`` and the table's index, so that ``.loc[0]`` is one copy.
        """
        self._check_width(table)
        frame, draws = as_frame(table, "table"), check_count("draws", draws)
        remedy = "Ask for fewer draws, or pass only the rows with gaps."
        check_limit("draws times cells", draws * frame.size, MAX_CELLS, remedy)
        copies = self._predictor.impute(frame, draws, np.random.default_rng(random_seed))
        return pd.concat(copies, keys=range(draws), names=["draw"])

    def simulate(self, n: int, *, random_seed: RandomSeed = None) -> pd.DataFrame:
        """Return ``n`` new rows: observed values, matched anew with the model's dependence.

        With draws of θ, the rows are spread over 40 of them.
        """
        n, rng = check_count("n", n), np.random.default_rng(random_seed)
        cells = n * max(self._table.n_terms, len(self.columns))
        check_limit("rows times terms or columns", cells, MAX_CELLS, "Draw fewer rows at a time.")
        values, settled = simulate(self._table, self._thetas, n, rng)
        if not settled:
            warn(UNSETTLED, ReliabilityWarning)
        return self._encoding.decode(values)

    def joint(
        self, columns: LabelsLike = None, *, bins: int | None = None, draws: int | None = None
    ) -> JointTable:
        """Return the joint table of a few columns, with the others summed out.

        Parameters
        ----------
        columns : list of labels, optional
            The default is all.
        bins : int, optional
            Quantile bins for a measurement, each labelled by its mean. The default is 32, or fewer
            if the table would be large. A column with no more values than that keeps them. Six
            measurements get 7 bins each, since a table may have 2 million cells, and 67 million in
            all its draws.
        draws : int, optional
            The most draws of θ to keep, evenly spaced, under their own numbers. The default is
            all for a small table, and about 200 for a large one.

        Returns
        -------
        JointTable
            The same call always gives the same table.

        Warns
        -----
        ReliabilityWarning
            If the bins are too coarse for the dependence, or a posterior has fewer rows or more
            columns than its coverage was measured for.
        """
        bootstrap = self.theta.ndim > 1 and not self._fixed_margins
        model = self._encoding, self._table, self.theta
        return JointTable(joint_table(*model, columns, bins, draws, bootstrap))

    def _frame(self, table: TableLike) -> pd.DataFrame:
        self._check_width(table)
        return as_frame(table, "table", used=self.columns)

    def _check_width(self, table: TableLike) -> None:
        """Refuse an array whose columns may have moved, since only their places name them."""
        fitted = self.statistics._raw
        if fitted and isinstance(table, np.ndarray) and table.shape[1:] not in (fitted, ()):
            raise DataError(
                f"The columns of an array are known by their positions, so it needs all "
                f"{fitted[0]} columns of the fitted table; its shape is {table.shape}. Put NaN in "
                "those that you lack, or give a dict of columns."
            )
