"""Imports point one way, and the public names are those that the manual lists."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from gpytorch_wave.cli.advice import ADVICE
from gpytorch_wave.scene.sources import KINDS

ROOT = Path(__file__).parent.parent
LAYERS = [
    *("_checks", "_choices", "_storable", "metrics", "data", "simulation", "operators", "kernels", "models"),
    *("training", "scene", "results", "refinement", "proposals", "arrivals", "events", "imaging", "rooms", "fitting"),
    *("botorch", "plotting", "study", "cli"),
]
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


def test_every_folder_has_a_layer():
    assert {folder.name for folder in (ROOT / "gpytorch_wave").glob("[a-z]*/")} <= set(LAYERS)


def test_only_a_kinds_own_file_knows_it_by_name():
    """Position and velocity also name the two initial conditions, so they are looked for where kinds are compared."""
    names, found = set(KINDS) - {"position", "velocity", "field"}, []
    for folder in LAYERS[LAYERS.index("scene") :]:
        for path in (ROOT / "gpytorch_wave" / folder).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Compare):
                    words = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                    is_about_a_source = re.search(r"(part|found|other)\.kind", ast.unparse(node))
                    found += [(path.name, node.lineno)] * bool(words & (set(KINDS) if is_about_a_source else names))
    assert found == []


def test_every_doubt_has_a_row_under_troubleshooting():
    """A code must be written out where its doubt is made, so that none escapes this search."""
    made = {"unknown"}
    for path in (ROOT / "gpytorch_wave").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Doubt":
                assert node.args and isinstance(node.args[0], ast.Constant), (path, node.lineno)
                made.add(node.args[0].value)
    leads = re.findall(r"^\| ((?:`\w+`(?:, )?)+)", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE)
    assert made == set(re.findall(r"\w+", " ".join(leads)))
    assert set(ADVICE) <= made


@pytest.mark.parametrize("suffix", PUBLIC)
def test_every_exported_name_is_in_the_reference(suffix):
    listed = {
        name.split(".")[-1]
        for name in re.findall(r"\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text("utf-8"))
    }
    module = importlib.import_module(f"gpytorch_wave{suffix}")
    assert {name for name in module.__all__ if callable(getattr(module, name))} <= listed
