"""Shared set-up: no screen, no network, and the same examples on every run."""

import os

import hypothesis
import matplotlib
import matplotlib.pyplot as plt
import pytest

from benchmarks_slicot import data

os.environ["MPLBACKEND"] = "Agg"  # for the processes that tests start
matplotlib.use("Agg")

hypothesis.settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("repeatable")

_download = data.download


def _absent(name):
    """Skip the test that needs this file, or fail it where all data must be present."""
    reason = f"needs the data file {name}: set MOR_FIT_DATA to a folder that holds it"
    if os.environ.get("MOR_FIT_REQUIRE_DATA", "0") not in ("", "0"):
        pytest.fail(f"{reason} (MOR_FIT_REQUIRE_DATA forbids skipping)", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def pytest_configure():
    # Replaced before collection, so that fixtures of every scope are covered too.
    data.download = _absent


@pytest.fixture
def allow_download(monkeypatch):
    """Restore downloading, and give an empty table of addresses for the test's own server."""
    monkeypatch.setattr(data, "download", _download)
    monkeypatch.setattr(data, "REMOTES", {})
    return data.REMOTES


@pytest.fixture(scope="session")
def data_file():
    """A function from a path inside the data folder, such as "slicot/iss.mat", to the file."""
    return lambda name: data.find(name) or _absent(name)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
