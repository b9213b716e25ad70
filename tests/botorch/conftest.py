"""Importing BoTorch changes GPyTorch's solver settings for the whole process. Here only these tests see that."""

import importlib

import pytest
from gpytorch import settings
from linear_operator import settings as solver

SETTINGS = [
    (solver._fast_covar_root_decomposition, "_default"),
    (solver._fast_log_prob, "_default"),
    (solver._fast_solves, "_default"),
    (solver.cholesky_max_tries, "_global_value"),
    (solver.max_cholesky_size, "_global_value"),
    (settings.max_eager_kernel_size, "_global_value"),
]


def read():
    return [getattr(owner, name) for owner, name in SETTINGS]


def write(values):
    for (owner, name), value in zip(SETTINGS, values, strict=True):
        setattr(owner, name, value)


BEFORE = read()
importlib.import_module("botorch")
AFTER = read()
write(BEFORE)


@pytest.fixture(autouse=True)
def botorch_settings():
    write(AFTER)
    yield
    write(BEFORE)
