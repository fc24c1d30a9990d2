"""Names for the kinds of value that pass between modules, and come from users."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from pytensor.tensor import TensorVariable

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Flags = NDArray[np.bool_]
type Tensor = TensorVariable
#: Numbers or a tensor, in a formula that is written once for both. The two share operators and
#: little else that a type checker can see.
type Array = Any


class HasColumns(Protocol):
    """A pandas, Polars or Arrow table."""

    @property
    def columns(self) -> Iterable[object]:
        """The columns, or their labels."""


#: One row for each observation: a data frame, a dict of columns, a 2-D array or a list of rows.
type TableLike = pd.DataFrame | HasColumns | xr.Dataset | Mapping[Any, object] | ArrayLike
#: The label of a column, or a vector with one entry for each row.
type ColumnLike = Hashable | pd.Series | ArrayLike
#: The same, or a list of labels whose columns together tell the groups apart.
type GroupsLike = ColumnLike | Sequence[Hashable]
#: One label, or several.
type LabelsLike = Hashable | Iterable[Hashable]
#: Values that are matched by label if they have labels, and otherwise by position.
type ValuesLike = Mapping[Any, object] | pd.Series | xr.DataArray | Tensor | ArrayLike
#: The result of ``pm.sample``, or one of its groups.
type Draws = xr.DataTree | xr.Dataset
type RandomSeed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None
