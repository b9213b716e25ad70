"""Programs written against a release still run, and what they stored still opens."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from tests.release import interface, programs

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def stored_data(release):
    arrays = np.load(release / "data.npz")
    return gw.SensorData(arrays["inputs"], arrays["values"]), torch.tensor(arrays["test_inputs"])


def in_own_process(code):
    """What the code prints, as JSON. Importing BoTorch here would change GPyTorch's settings for other tests."""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def breaks(old, new):
    """How a call that suited the parameters `old` could fail, or change its meaning, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = [f"{name} is gone" for name, kind, _ in old if name not in now and not kind.startswith("VAR")]
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            faults += [] if any(kind == other for _, other, _ in new) else [f"*{name} is gone"]
        elif name in now:
            faults += [f"{name} has moved"] if kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind) else []
            faults += [f"{name} has another default"] if default not in (None, now[name][2]) else []
    known = {name for name, _, _ in old}
    needed = [name for name, kind, default in new if default is None and not kind.startswith("VAR")]
    return faults + [f"{name} is new and required" for name in needed if name not in known]


def test_names_and_signatures(release):
    now = in_own_process("import json, tests.release.interface as i; print(json.dumps(i.names()))")
    faults = []
    for name, old in recorded(release, "interface")["names"].items():
        assert name in now
        faults += [(name, fault) for fault in breaks(old.get("parameters", []), now[name].get("parameters", []))]
        for member, parameters in old.get("members", {}).items():
            assert member in now[name]["members"], name
            faults += [(name, member, fault) for fault in breaks(parameters or [], now[name]["members"][member] or [])]
    assert faults == []


def test_flags(release):
    now = interface.flags()
    for command, flags in recorded(release, "interface")["flags"].items():
        for flag, old in flags.items():
            new = now[command][flag]
            assert new["nargs"] == old["nargs"] and new["required"] <= old["required"], (command, flag)
            assert not new["choices"] or old["choices"] and set(old["choices"]) <= set(new["choices"]), (command, flag)
        assert not [flag for flag, new in now[command].items() if new["required"] and flag not in flags]


def test_json_keys(release, tmp_path):
    summary = programs.json_summary(programs.simulate([programs.BUMP]), tmp_path)
    assert set(recorded(release, "interface")["json_keys"]) <= interface.key_paths(summary)


@pytest.mark.parametrize("name", ["radial", "pulse_with_gains", "svgp", "volume"])
def test_a_saved_fit_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    expected, (_, inputs) = recorded(release, "expected")["fits"][name], stored_data(release)
    gw.load(release / f"fit_{name}.npz").save(tmp_path / "again.npz")
    for path in (release / f"fit_{name}.npz", tmp_path / "again.npz"):
        found = programs.answers(gw.load(path), inputs)
        assert found["words"] == expected["words"]
        for key, values in expected["numbers"].items():
            np.testing.assert_allclose(found["numbers"][key], values, rtol=1e-7, atol=1e-11, err_msg=key)


@pytest.mark.parametrize("loop", ["adam", "lbfgs"])
def test_a_checkpoint_resumes(release, loop, tmp_path):
    path = shutil.copy(release / f"checkpoint_{loop}.pt", tmp_path)
    # A marked loss shows that the run went on from the file, and did not start again.
    state = torch.load(path, weights_only=True)
    state["losses"][0] = 1234.0
    torch.save(state, path)
    losses = programs.train(loop, stored_data(release)[0], 6, path)
    assert losses == pytest.approx([1234.0, *recorded(release, "expected")["losses"][loop][1:]], rel=1e-5)


def predictions_from_state(release, name):
    data, inputs = stored_data(Path(release))
    model, _ = programs.build(name, data)
    model.load_state_dict(torch.load(Path(release, f"state_{name}.pt"), weights_only=True))
    return programs.predictions(model, data, inputs)


@pytest.mark.parametrize("name", programs.MODELS)
def test_a_state_dict_loads(release, name):
    if name == "botorch":
        call = f"t.predictions_from_state({str(release)!r}, {name!r})"
        found = in_own_process(f"import json, tests.release.test_release as t; print(json.dumps({call}))")
    else:
        found = predictions_from_state(release, name)
    np.testing.assert_allclose(found, recorded(release, "expected")["models"][name], rtol=1e-7, atol=1e-11)
