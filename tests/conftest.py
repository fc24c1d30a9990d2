import os
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from hypothesis import HealthCheck, settings

from case_studies import _common as study_files

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _tidy_output(tmp_path, monkeypatch):
    monkeypatch.setenv("GAUSSDEP_OUTPUT", str(tmp_path / "output"))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def terminal(monkeypatch):
    """Make the captured output count as a terminal."""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def long_work(monkeypatch):
    """Make all work count as long enough for a progress bar."""
    monkeypatch.setattr("pm_gaussdep._shared.parallel.Timer", lambda delay, show: Mock(start=show))


@pytest.fixture(scope="session")
def published():
    """Return a function from a published file's name to its path. Tests never download."""

    def find(filename):
        if not (study_files.data_folder() / filename).exists():
            pytest.skip(f"{filename} is not in GAUSSDEP_DATA; `make data` fetches it")
        return study_files.fetch(filename)

    return find


@pytest.fixture(scope="session")
def dream4():
    """Skip without the DREAM4 tables, for which `make data` knows no pinned public copy."""
    folder = Path(os.environ.get("GAUSSDEP_DATASETS", ""), "dream4")
    return folder if folder.exists() else pytest.skip("GAUSSDEP_DATASETS has no dream4")


def _fail_if_skipped(report):
    """With GAUSSDEP_NO_SKIPS set, as in CI, missing data or a missing package is a failure."""
    if os.environ.get("GAUSSDEP_NO_SKIPS") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"GAUSSDEP_NO_SKIPS is set. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    return report if "dream4" in item.fixturenames else _fail_if_skipped(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
