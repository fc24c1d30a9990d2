"""Reading and writing the small files that stand for what users stored with a release.

A folder is written once, by its release, and never again. When a release changes what is stored,
add ``write_format_<n>.py`` and run ``python -m tests.release.files <n>`` with that release.
"""

import json
import sys
from importlib import import_module
from pathlib import Path
from shutil import make_archive
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from zarr.storage import ZipStore

HERE = Path(__file__).parent


def recipe(number):
    return import_module(f"tests.release.write_format_{number}")


def read(path):
    if path.suffix == ".zip":
        with ZipStore(path, mode="r") as store:
            return xr.load_datatree(store, engine="zarr")
    load = xr.load_dataarray if path.stem == "calibrate_pid" else xr.load_datatree
    return load(path, engine="h5netcdf")


def contents(stored):
    """Return the dimensions, shape and sum (or labels) of every variable, by its path."""
    tree = stored if isinstance(stored, xr.DataTree) else xr.DataTree(stored.to_dataset(name="pid"))
    return {
        f"{group.path}/{name}": f"{dict(variable.sizes)} "
        + (
            f"{np.nansum(variable.values, dtype=float):.6g}"
            if variable.dtype.kind in "biuf"
            else " ".join(map(str, variable.values.ravel()))
        )
        for group in tree.subtree
        for name, variable in group.variables.items()
    }


def cells(tables):
    """Return ``{question: table}`` as ``{question: {cell: number}}``."""
    return {
        question: {
            f"{row} | {column}": float(value)
            for column, values in pd.DataFrame(table).items()
            for row, value in values.items()
        }
        for question, table in tables.items()
    }


def write(number):
    folder, module, expected = HERE / f"format_{number}", recipe(number), {}
    folder.mkdir()
    for name, result in module.make_results().items():
        result.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
        answers = cells(module.answers(name, result))
        expected[name] = {"contents": contents(result), "answers": answers}
        if name in module.ZARR:
            with TemporaryDirectory() as store:
                result.to_zarr(store)
                make_archive(str(folder / f"{name}.zarr"), "zip", store)
    text = json.dumps(expected, indent=1, ensure_ascii=False)
    (folder / "expected.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    write(sys.argv[1])
