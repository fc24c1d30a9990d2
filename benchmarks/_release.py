"""The first release, taken from the repository's history to be measured beside this code."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks._common import ROOT

RELEASE = "7b4cbe0"


@contextmanager
def released_package() -> Iterator[str]:
    """Yield a temporary folder from which the release's ``pm_gaussdep`` can be imported."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "pm_gaussdep"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder
