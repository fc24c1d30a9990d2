"""Measuring, and writing measured tables into the manual."""

import argparse
import os
import re
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent


def arguments() -> argparse.Namespace:
    """Read the options that every benchmark takes."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="tiny sizes; publishes nothing")
    parser.add_argument("--n-jobs", type=int, default=None, help="joblib workers")
    return parser.parse_args()


def best_time(function: Callable[[], Any], repeats: int = 5, at_least: float = 0.05) -> float:
    """Return the least processor time of one call, in seconds, after a call to warm up.

    Each repeat makes enough calls to last ``at_least`` seconds.
    """

    def time_calls(calls: int) -> float:
        start = time.process_time()
        for _ in range(calls):
            function()
        return time.process_time() - start

    function()
    calls = 1
    while (first := time_calls(calls)) < at_least:
        calls *= 4
    return min([first, *(time_calls(calls) for _ in range(repeats - 1))]) / calls


def timed[T](function: Callable[[], T]) -> tuple[T, float]:
    """Return what one call gives, and its processor time in seconds."""
    start = time.process_time()
    return function(), time.process_time() - start


def peak_memory(function: Callable[[], Any]) -> float:
    """Return the most memory that Python and NumPy allocate during a call, in megabytes."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def process_peak() -> float:
    """Return the most memory that this whole process has held, in megabytes."""
    status = Path("/proc/self/status")
    if not status.exists():  # macOS, which counts in bytes
        import resource  # Windows lacks it, and the tests import this module

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would include the peak of the process that started this one.
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def shared_data(relative: str) -> Path | None:
    """Return a data set that we may not distribute, or ``None`` if it is not on this machine.

    ``GAUSSDEP_DATASETS`` names the folder; docs/benchmarks/index.md gives its layout.
    """
    folder = os.environ.get("GAUSSDEP_DATASETS")
    return Path(folder, relative) if folder and Path(folder, relative).exists() else None


def publish(name: str, table: pd.DataFrame, *, quick: bool = False) -> None:
    """Print a table and, unless ``quick``, put it in the manual's results block ``name``.

    A long table goes to ``docs/benchmarks/tables/<name>.csv``, if a page links to that file in
    place of a block. The index is left out. Floats are rounded; pass text for any other format.
    """
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    text = "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)
    print(f"\n{name}\n{text}", flush=True)
    if quick:
        return
    start = f"<!-- results: {name} -->"
    block = re.compile(re.escape(start) + ".*?<!-- end results -->", re.DOTALL)
    for page in (ROOT / "docs").rglob("*.md"):
        content = page.read_text(encoding="utf-8")
        if found := block.search(content):
            new = f"{start}\n\n{text}\n\n<!-- end results -->"
            page.write_text(content.replace(found[0], new), encoding="utf-8")
            return
        if f"tables/{name}.csv" in content:
            (folder := ROOT / "docs/benchmarks/tables").mkdir(exist_ok=True)
            table.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g")
            return
    raise LookupError(f"No page in docs/ has the block {start}")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value).replace("|", "\\|")
