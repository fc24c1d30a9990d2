"""Labelled inputs in another order and container, and results keyed by their labels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pymc.dims as pmd
import xarray as xr
from matplotlib.axes import Axes


def _arrow(frame):
    table = pa.table(frame.to_dict("list"))
    encoded = [c.dictionary_encode() if c.type == pa.string() else c for c in table.columns]
    return pa.table(encoded, table.column_names)


TABLES = [
    pd.DataFrame.copy,
    pd.DataFrame.convert_dtypes,
    pd.DataFrame.to_xarray,
    pl.from_pandas,
    _arrow,
    lambda frame: frame.to_dict("list"),
    lambda frame: frame.to_dict("records"),
    lambda frame: frame.to_records(index=False),
]
COLUMNS = [
    list,
    np.array,
    pd.Series,
    pl.Series,
    xr.DataArray,
    pa.array,
    lambda cells: pa.chunked_array([cells[:5], cells[5:]]),
    lambda cells: pa.array(cells).dictionary_encode(),
]


class Shuffle:
    """Presents each input in an order and a container that its seed picks; with none, as it is."""

    def __init__(self, seed=None):
        self.rng = None if seed is None else np.random.default_rng(seed)

    def order(self, items):
        items = list(items)
        return [items[k] for k in self.rng.permutation(len(items))] if self.rng else items

    def pick(self, *options):
        return self.order(options)[0]

    def keys(self, nested):
        """Reorder every dict within dicts, lists and tuples."""
        if isinstance(nested, dict):
            return {key: self.keys(nested[key]) for key in self.order(nested)}
        return type(nested)(map(self.keys, nested)) if isinstance(nested, list | tuple) else nested

    def columns(self, frame):
        return frame[self.order(frame)]

    def levels(self, frame):
        """Give text columns a categorical type, for a function to which its order means nothing."""
        texts = frame.select_dtypes(exclude=["number", "bool"])
        return frame.astype(
            {k: pd.CategoricalDtype(self.order(sorted({*frame[k]}))) for k in texts}
        )

    def table(self, frame, levels=False):
        if levels and self.pick(False, True):
            return self.columns(self.levels(frame))
        return self.pick(*TABLES)(self.columns(frame))

    def column(self, cells):
        return self.pick(*COLUMNS)(list(cells))

    def vector(self, values):
        series = pd.Series(self.keys(values))
        return self.pick(series, series.to_dict(), xr.DataArray(series))

    def frame(self, frame):
        return self.columns(frame).loc[self.order(frame.index)]

    def square(self, frame):
        frame = self.frame(frame)
        return self.pick(frame, xr.DataArray(frame, dims=("one", "other")))

    def array(self, values, keep=()):
        """Transpose an xarray object, and reorder the labels of all but draws and ``keep``."""
        moved = [dim for dim in values.indexes if dim not in ("chain", "draw", *keep)]
        values = values.isel({dim: self.order(range(values.sizes[dim])) for dim in moved})
        return values.transpose(*self.order(values.dims))

    def tree(self, idata, keep=()):
        return idata.map_over_datasets(lambda group: self.array(group, keep))

    def tensor(self, name, values):
        """Return a DataArray as it is, or as a variable of the open model that declares dims."""
        values, model = self.array(values), pm.modelcontext(None)
        for dim in values.dims:
            model.add_coord(dim, model.coords.get(dim, values[dim].values.tolist()))
        ordered = values.sel({dim: list(model.coords[dim]) for dim in values.dims})
        make = self.pick(None, pm.Data, pmd.Data)
        return make(name, ordered.to_numpy(), dims=ordered.dims) if make else values


def cells(result):
    """Return each value of a result under its labels, whatever their order."""
    if isinstance(result, xr.DataTree):
        result = result["posterior"].to_dataset()
    if isinstance(result, Axes):
        lines = [line.get_xydata() for line in result.lines]
        marks = [[p.vertices for p in c.get_paths()] for c in result.collections]
        texts = [*result.texts, *result.get_xticklabels(), *result.get_yticklabels()]
        images = [image.get_array().filled() for image in result.images]
        result = [lines, marks, images, [(t.get_text(), t.get_position()) for t in texts]]
    if isinstance(result, xr.DataArray) and result.ndim:
        result = result.transpose(*sorted(result.dims)).to_series()
    if isinstance(result, Mapping | pd.DataFrame | pd.Series):
        parts = result.items()
    elif isinstance(result, list | tuple) or np.ndim(result):
        parts = enumerate(result)
    else:
        return {(): result.item() if hasattr(result, "item") else result}
    return {(label, *key): value for label, part in parts for key, value in cells(part).items()}
