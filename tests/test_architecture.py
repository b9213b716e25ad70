"""Imports point one way, and the public names are those that the manual lists."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = "_checks metrics data simulation operators kernels models training scene results search imaging fitting botorch plotting study cli".split()  # noqa: SIM905
PUBLIC = ["", ".data", ".kernels", ".models", ".fitting", ".simulation", ".metrics", ".plotting"]


def test_imports_point_down():
    upward = []
    for path in (ROOT / "gpytorch_wave").rglob("*.py"):
        parts = path.relative_to(ROOT / "gpytorch_wave").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if parts != ("__init__",) and isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                upward += [(path, name) for name in targets if LAYERS.index(name) > LAYERS.index(parts[0])]
    assert upward == []


@pytest.mark.parametrize("suffix", PUBLIC)
def test_every_exported_name_is_in_the_reference(suffix):
    listed = {
        name.split(".")[-1]
        for name in re.findall(r"\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text("utf-8"))
    }
    module = importlib.import_module(f"gpytorch_wave{suffix}")
    assert {name for name in module.__all__ if callable(getattr(module, name))} <= listed
