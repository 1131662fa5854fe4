import gc
import os
from pathlib import Path

import matplotlib
import pytest
from helpers import FIXED, stations
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the garbage collector the imported modules, and run it less often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def real():
    """The folder of public data sets that docs/data.md lists."""
    folder = os.environ.get("XRBK_DATA")
    if not folder:
        pytest.skip("set XRBK_DATA to the folder of real data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def model():
    return stations().rbk.fit("t", covariates=["height"], **FIXED)
