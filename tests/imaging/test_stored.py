"""What was stored opens in a process that has fitted nothing."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import importlib, pkgutil
import gpytorch_wave as gw
from gpytorch_wave._storable import STORABLE

gw.models.StreamingWaveGP
assert "image" in STORABLE  # for the state of an image's model
gw.load
for_files = set(STORABLE)
for module in pkgutil.walk_packages(gw.fitting.__path__, "gpytorch_wave.fitting."):
    importlib.import_module(module.name)
assert set(STORABLE) == for_files, set(STORABLE) - for_files
"""


def test_no_solver_brings_a_stored_class_that_loading_does_not_know():
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
