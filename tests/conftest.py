import os
from pathlib import Path

import pytest
import torch

# The suite runs one process a core, and its tensors are small.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that long.txt lists")


def pytest_collection_modifyitems(config, items):
    """A test that is named on the command line always runs."""
    listed = set(Path(__file__).with_name("long.txt").read_text("utf-8").splitlines())
    if not (config.getoption("long") or any("::" in argument for argument in config.args)):
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in listed])
        items[:] = [item for item in items if item.nodeid not in listed]


@pytest.fixture
def outside_data():
    """The folder of public data sets that docs/benchmarks.md lists; they are not part of the project."""
    folder = os.environ.get("GPYTORCH_WAVE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GPYTORCH_WAVE_DATA to the folder of outside data")
    return Path(folder)
