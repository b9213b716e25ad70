import os
from pathlib import Path

import pytest
import torch

# The suite runs one process a core, and its tensors are small.
torch.set_num_threads(1)


@pytest.fixture
def outside_data():
    """The folder of public data sets that docs/benchmarks.md lists; they are not part of the project."""
    folder = os.environ.get("GPYTORCH_WAVE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GPYTORCH_WAVE_DATA to the folder of outside data")
    return Path(folder)
