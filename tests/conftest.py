import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data sets; docs/reproducing.md says where to get them."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CONVMODEL_REFERENCE_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CONVMODEL_REQUIRE_REFERENCE_DATA") else pytest.skip
        stop("no reference data: set CONVMODEL_REFERENCE_DATA (see docs/reproducing.md)")
    return folder
