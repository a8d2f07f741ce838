import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

LONGEST = ("test_replication.py", "test_manual.py", "test_execution.py")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no core waits for one at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("GRAVEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data: set GRAVEST_DATA to its folder")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
