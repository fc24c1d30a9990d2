"""The canonical statistics h: which columns depend on each other, and how."""

import copy
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.ordering import axis_labels, match_labels
from pm_gaussdep._shared.tables.frames import as_frame, require_columns
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import Array, Floats, TableLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.scales import partial_correlations, term_scales
from pm_gaussdep.mininfo.inputs.encoding import learn_encoding, read_vectors, usable_rows
from pm_gaussdep.mininfo.inputs.identification import check_identified
from pm_gaussdep.mininfo.inputs.terms import TermsLike, expand_terms, named_columns, read_terms

SCALES = ("raw", "common", "partial_correlation")


class _Scales(pd.Series):
    """A Series that can multiply a tensor from the left, as ``scale * z`` does in a prior."""

    @property
    def _constructor(self) -> type["_Scales"]:
        return _Scales

    def __mul__(self, other: Array) -> Array:
        return other * self.to_numpy() if is_tensor(other) else super().__mul__(other)


class Statistics(Displayed):
    """The canonical statistics h of a minimum information dependence model.

    Parameters
    ----------
    data : table
        One row for each observation. Text, categorical and boolean columns are categories; the
        others are numbers, and keep their units.
    terms : list, dict or "pairs"
        Each entry of a list is one of:

        - a tuple of columns to multiply, such as ``("x", "y")`` or ``("x", "x", "z")``;
        - ``"pairs"``, for the product of every pair of variables;
        - ``{name: function}``, where the function's arguments are named after columns, or it has
          one argument, the table; or ``{name: (function, columns)}``. It gets NumPy arrays and
          returns one number, or one vector, for each row.

        A category gives one term for each level but its reference, and a vector one for each of
        its columns.
    reference : dict, optional
        The reference level of categories. The default is the first: in a categorical's own order,
        else in sorted order. A numeric column named here becomes a category.
    vectors : dict, optional
        ``{name: columns}`` for variables of several columns, which are rearranged together. A term
        may name the vector or its columns.
    missing : {"raise", "drop", "level"}
        Refuse missing values, leave their rows out, or treat a gap as a level of its own. With
        ``"level"``, a numeric column gains a term such as ``x:y[missing]``, and a function sees
        ``NaN`` or ``None``.
    columns : list, optional
        The columns of the model. The default is those that the terms use, where ``"pairs"`` uses
        all. A column that is in no term is independent of the others.
    name : str, optional
        A prefix for the dimension ``term``, so that two sets of statistics can share a model.

    Raises
    ------
    NotIdentifiedError
        If terms are constant, additive, or linearly dependent modulo additive functions. ``x + y``
        and ``x * x`` are additive, and ``x * y`` repeats ``(x - y) ** 2``. Such terms say nothing
        about dependence.

    Notes
    -----
    A product may also be written as its label, ``"x:y"``. Centre the columns of a product of three
    or more, or the term mostly repeats the shorter products.

    A function gets a category as its levels. It must be finite for every combination of the
    columns' values, and must not look at other rows, as ``x - x.mean()`` does. Functions run in
    compiled code if their columns' distinct values have at most 8.4 million combinations in all, as
    two continuous columns of 2,896 rows do. Beyond that they run in NumPy, more slowly.

    The limits are 500 terms, 200 levels of a category, and 100 million for rows × terms.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2], "sex": ["f", "m", "m", "f"]}
    >>> statistics = gd.Statistics(data, [("x", "sex"), {"ratio": lambda x, y: x / (1 + y)}])
    >>> statistics.coords
    {'term': ['x:sex[m]', 'ratio']}
    >>> statistics.reference
    {'sex': 'f'}
    """

    def __init__(
        self,
        data: TableLike,
        terms: TermsLike,
        *,
        reference: Mapping[Hashable, Hashable] | None = None,
        vectors: Mapping[Hashable, Sequence[Hashable]] | None = None,
        missing: str = "raise",
        columns: Sequence[Hashable] | None = None,
        name: str | None = None,
    ) -> None:
        named = named_columns(
            terms, vectors, list(columns) if isinstance(columns, Collection) else []
        )
        known = named and isinstance(columns, Collection | None)
        frame = as_frame(data, used=[*named, columns, *(reference or {})] if known else ())
        refuse_covariance(frame)
        check_choice("missing", missing, ("raise", "drop", "level"))
        self._dim = "term" if name is None else f"{name}_term"
        groups = read_vectors(vectors, frame)
        listed = [] if columns is None else as_labels(columns, frame.columns)
        require_columns(frame, [*listed, *(reference or {})])
        requests = read_terms(terms, frame, groups, listed or list(frame.columns))
        used = {*listed, *(name for request in requests for name in request.names)}
        for vector, labels in groups.items():
            if vector in used or used.intersection(labels):
                used.update(labels)
        rows = usable_rows(frame, [label for label in frame.columns if label in used], missing)
        self._encoding = encoding = learn_encoding(rows, groups, reference or {}, missing)
        values = encoding.encode(rows)
        self._table = Table(encoding.layout, expand_terms(requests, encoding, values), values)
        # An array is a table in its own right only if the columns are labelled 0, 1, ...
        by_position = list(frame.columns) == list(range(frame.shape[1]))
        self._raw = frame.shape[1:] if by_position else None
        self._dropped = len(frame) - len(rows)
        self._scales: Floats | None = None
        check_identified(self._table)

    @property
    def terms(self) -> tuple[str, ...]:
        """The label of each term, in the order of θ."""
        return tuple(self._table.labels)

    @property
    def coords(self) -> dict[str, list[str]]:
        """Coordinates for ``pm.Model``: the dimension ``term``."""
        return {self._dim: list(self.terms)}

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The columns and vectors that are rearranged separately."""
        return tuple(self._encoding.variables)

    @property
    def reference(self) -> dict[Hashable, Hashable]:
        """The reference level of each category."""
        columns = self._encoding.columns.values()
        return {c.label: c.levels[c.reference] for c in columns if c.levels}

    @property
    def scale(self) -> pd.Series:
        """For each term, the θ of a moderate dependence, in the columns' own units.

        Use it to size priors: ``pm.Normal("theta", 0, statistics.scale, dims="term")``. For the
        product of two measurements it is 1 / (sd₁ sd₂), which gives a correlation of 0.62. In
        general it is 1 over the standard deviation, under independence, of the part of the term
        that is not additive. In a product, a level of a category counts as a fair coin. For two
        Gaussian columns, 2, 5 and 10 scales give correlations of 0.78, 0.90 and 0.95.
        """
        if self._scales is None:
            self._scales = term_scales(self._table, self._encoding.gaps)
        return _Scales(self._scales.copy(), pd.Index(self.terms, name=self._dim), name="scale")

    def __len__(self) -> int:
        return self._table.n_terms

    def __repr__(self) -> str:
        dropped = f" ({self._dropped} dropped for missing values)" if self._dropped else ""
        lines = [
            f"Statistics of {self._table.n_rows} rows{dropped}",
            f"  variables: {join_labels(self.variables, 12)}",
            f"  terms: {join_labels(self.terms, 12)}",
        ]
        if self.reference:
            lines.append(f"  reference levels: {self.reference}")
        return "\n".join(lines)

    def _parts(self) -> Parts:
        used = [dict.fromkeys(term.variables) for term in self._table.terms]
        names = self.variables
        listed = [join_labels(names[k] for k in own) for own in used]
        table = pd.DataFrame({"variables": listed}, pd.Index(self.terms, name=self._dim))
        return [repr(self), table]

    def encode(self, data: TableLike | None = None) -> Floats:
        """Return a table as the array that ``gd.MinInfo`` draws, for ``pm.Data`` or ``pm.logp``.

        Parameters
        ----------
        data : table, optional
            Columns match by label; the default is the table that the statistics were built from.
            An array that is already encoded is returned as it is.

        Returns
        -------
        ndarray
            Shape (rows, columns). A category is stored as the position of its level.
        """
        if data is None:
            return self._table.values.copy()
        if isinstance(data, np.ndarray) and not data.dtype.names and data.shape[1:] != self._raw:
            return self._encoding.check(data)
        frame = as_frame(data, used=list(self._encoding.columns))
        refuse_covariance(frame)
        return self._encoding.encode(frame)

    def decode(self, draws: ArrayLike | xr.Dataset | xr.DataTree) -> pd.DataFrame:
        """Return draws of ``gd.MinInfo`` as tables, with the labels and types of the data.

        Parameters
        ----------
        draws : array or DataArray
            Shape (..., rows, columns), such as ``idata.posterior_predictive["table"]``.

        Returns
        -------
        DataFrame
            One table; or, for many, one long table indexed by the leading dimensions and ``row``,
            so that ``tables.loc[chain, draw]`` is one of them.
        """
        if isinstance(draws, xr.Dataset | xr.DataTree):
            if len(draws.data_vars) != 1:
                raise DataError("Select one variable, as in idata.posterior_predictive['table'].")
            [draws] = draws.data_vars.values()
        if isinstance(draws, xr.DataArray):
            draws = draws.transpose("chain", "draw", "sample", ..., missing_dims="ignore")
            slots = self._table.layout.labels
            for axis, dim in reversed(list(enumerate(draws.dims))):
                if set(given := axis_labels(draws, axis, slots) or []) & set(slots):
                    places = match_labels("draws", given, slots)
                    draws = draws.isel({dim: places}).transpose(..., dim)
                    break
        values = self._encoding.check(draws)
        tables = self._encoding.decode(values.reshape(-1, values.shape[-1]))
        if values.ndim == 2:
            return tables
        levels: list[Iterable[Hashable]] = [range(size) for size in values.shape[:-1]]
        names = {3: ["draw"], 4: ["chain", "draw"]}.get(values.ndim, [None] * (values.ndim - 2))
        if isinstance(draws, xr.DataArray):
            names = [str(dim) for dim in draws.dims[:-2]]
            levels[:-1] = [draws[dim].to_numpy() for dim in names]
        return tables.set_axis(pd.MultiIndex.from_product(levels, names=[*names, "row"]))

    def evaluate(self, data: TableLike | None = None) -> pd.DataFrame:
        """Return h for each row of a table; the column sums are the sufficient statistics.

        Parameters
        ----------
        data : table, optional
            The default is the table that the statistics were built from. The long table from
            ``decode`` is accepted, and its index is kept.

        Returns
        -------
        DataFrame
            One column for each term.
        """
        table = Table(self._table.layout, self._table.terms, self.encode(data), centred=False)
        index = None
        if isinstance(data, pd.DataFrame):
            index = usable_rows(data, list(self._encoding.columns), self._encoding.missing).index
        columns = pd.Index(self.terms, name=self._dim)
        return pd.DataFrame(table.evaluate(table.identity()).T, index=index, columns=columns)


def table_for(statistics: Statistics, data: TableLike | None = None) -> Table:
    """Return the terms of ``statistics`` bound to ``data``, by default its own table."""
    if not isinstance(statistics, Statistics):
        raise ModelError(
            f"statistics must be gd.Statistics(data, terms), not {type(statistics).__name__}."
        )
    table = statistics._table.with_values(statistics.encode(data))
    if table is not statistics._table:
        check_identified(table)
    return table


def with_table(statistics: Statistics, table: Table) -> Statistics:
    """Return the statistics of a table that came from them, with other rows or fewer terms."""
    if table is statistics._table:
        return statistics
    other = copy.copy(statistics)
    other._table, other._scales = table, None
    other._dropped *= table.values is statistics._table.values
    return other


def rescale(statistics: Statistics, thetas: Floats, scale: str) -> Floats:
    """Return rows of θ on one of the `SCALES`."""
    if check_choice("scale", scale, SCALES) == "raw":
        return thetas
    unit = statistics.scale.to_numpy()
    return (
        thetas / unit
        if scale == "common"
        else partial_correlations(statistics._table, thetas, unit, statistics._encoding.gaps)
    )
