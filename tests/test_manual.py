"""The examples, and the Python blocks of the README and the docs, run as a user would run them."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


def run(arguments, folder, **variables):
    # A process of its own, since importing BoTorch changes GPyTorch's settings.
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def demo_traces():
    from tests.scenes import BUMP, SHELL, record

    data = record([BUMP, SHELL], 14)
    return "".join(
        ",".join(map(repr, [*row, value])) + "\n"
        for row, value in zip(data.inputs.tolist(), data.values.tolist(), strict=True)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, demo_traces):
    (tmp_path / "demo-fit").mkdir()
    (tmp_path / "demo-fit/traces.csv").write_text(demo_traces)
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    run(["page.py"], tmp_path)


def test_the_reference_of_the_flags_is_that_of_the_parser():
    assert run([str(ROOT / "docs/flags.py")], ROOT, PYTHONUTF8="1") == (ROOT / "docs/command.md").read_text("utf-8")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example_runs(script, tmp_path):
    launcher, variables = [], {}
    if script.name == "distributed_fit.py":
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        launcher = [
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        variables = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "CUDA_VISIBLE_DEVICES": ""}
    printed = run([*launcher, str(script), "--quick"], tmp_path, **variables)
    assert printed and "nan" not in printed.lower().split()
    if script.name == "bayesian_inference.py":
        rows = re.findall(r"NUTS (\S+) \+- (\S+), fit (\S+) \+- (\S+)", printed)
        assert len(rows) == 5
        for mean, deviation, estimate, error in (map(float, row) for row in rows):
            assert abs(mean - estimate) < 0.7 * error and 0.7 < deviation / error < 1.4
    if script.name == "learn_a_lens.py":
        true, learned = re.findall(r"depth (\S+) at \((\S+), (\S+)\)", printed)
        assert list(map(float, learned)) == pytest.approx(list(map(float, true)), abs=0.01)
    assert all(float(error) < 0.1 for error in re.findall(r"relative L2 error of u0: ([\d.]+)$", printed, re.MULTILINE))
