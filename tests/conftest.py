import os
import sys
from collections import Counter
from pathlib import Path

import pytest

NO_DATA = "no reference data: set CONVMODEL_REFERENCE_DATA (see docs/reproducing.md)"

# The workers of `make test` fill the cores, and threads of their own would only compete.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ["MPLBACKEND"] = "agg"


def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    return Path(os.environ.get("CONVMODEL_REFERENCE_DATA", default))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data sets; docs/reproducing.md says where to get them."""
    if not data_folder().is_dir():
        stop = pytest.fail if os.environ.get("CONVMODEL_REQUIRE_REFERENCE_DATA") else pytest.skip
        stop(NO_DATA)
    return data_folder()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_terminal_summary(terminalreporter):
    """A line for each cause of a skip, in the place of one for each test."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    write = terminalreporter.write_line
    if mosek := [reason for reason in reasons if reason.startswith("backend 'mosek'")]:
        count = sum(map(reasons.pop, mosek))
        write(f"MOSEK: {count} tests skipped, as it cannot solve here (see `convmodel backends`)")
    if count := reasons.pop(NO_DATA, 0):
        write(f"Reference data: {count} tests skipped; docs/reproducing.md says where to get them")
    elif data_folder().is_dir():
        write(f"Reference data: found in {data_folder()}")
    for reason, count in reasons.items():
        write(f"{count} skipped: {reason}")
