"""Record the installed version as a release: python -m tests.release.record FOLDER

A recorded folder stands for users' programs and files, so it is never written again.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import gpytorch_wave as gw
from tests.release import interface, programs, programs_0_2, programs_0_3


def record(folder):
    folder.mkdir(parents=True)
    data = programs.simulate([programs.BUMP, programs.SHELL], programs.DELAY)
    offsets = torch.tensor(np.random.default_rng(1).uniform(-0.15, 0.15, (12, 4)))
    inputs = offsets + offsets.new_tensor([[*programs.BUMP.center, 0.15], [*programs.SHELL.center, 0.15]]).repeat(6, 1)
    np.savez(folder / "data.npz", inputs=data.inputs, values=data.values, test_inputs=inputs)
    expected = {"fits": {}, "models": {}, "losses": {}}
    for name, result in programs.fits().items():
        result.save(folder / f"fit_{name}.npz")
        expected["fits"][name] = programs.answers(gw.load(folder / f"fit_{name}.npz"), inputs)
    for loop in ("adam", "lbfgs"):
        programs.train(loop, data, 3, folder / f"checkpoint_{loop}.pt")
        expected["losses"][loop] = programs.train(loop, data, 6, None)
    with tempfile.TemporaryDirectory() as scratch:
        keys = interface.key_paths(programs.json_summary(programs.simulate([programs.BUMP]), Path(scratch)))
    for name in programs.MODELS:
        model, rows = programs.build(name, data)
        gw.train_adam(model, data=rows, steps=5)
        expected["models"][name] = programs.predictions(model, data, inputs)
        torch.save(model.state_dict(), folder / f"state_{name}.pt")
    public = {"names": interface.names(), "flags": interface.flags(), "json_keys": sorted(keys)}
    for name, content in (("expected", expected), ("interface", public)):
        (folder / f"{name}.json").write_text(json.dumps(content) + "\n")


def record_0_2(folder):
    expected = {"fits": {}}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (result, data) in programs_0_2.fits(Path(scratch)).items():
            result.save(folder / f"fit_{name}.npz")
            inputs = data.inputs[data.values.abs().topk(12).indices].double()
            expected["fits"][name] = programs_0_2.answers(result, inputs) | {"inputs": inputs.tolist()}
    data = programs_0_2.with_hum()
    np.savez(folder / "rows_with_hum.npz", inputs=data.inputs, values=data.values)
    result = programs_0_2.fit_with_checkpoint(data, folder / "checkpoint_fit.pt")
    expected["resumed"] = {"speed": result.speed, "noise": result.noise}
    parts, inputs = programs_0_2.wrapped_kernels(), data.inputs[15:100:12]
    torch.manual_seed(0)
    for parameter in parts.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    torch.save(parts.state_dict(), folder / "state_kernels.pt")
    expected["kernels"] = programs_0_2.covariances(parts, inputs) | {"inputs": inputs.tolist()}
    (folder / "expected_0_2.json").write_text(json.dumps(expected) + "\n")


def record_0_3(folder):
    expected = {"fits": {}}
    for name, (result, data) in programs_0_3.fits().items():
        result.save(folder / f"fit_{name}.npz")
        inputs = data.inputs[data.values.abs().topk(12).indices].double()
        expected["fits"][name] = programs_0_3.answers(result, inputs) | {"inputs": inputs.tolist()}
    expected["refits"] = {
        name: programs_0_3.refitted(gw.load(folder / f"fit_{name}.npz")) for name in programs_0_3.SERIES
    }
    expected["finished"] = programs_0_3.fit_with_checkpoint(folder / "checkpoint_finished.pt").log_likelihood
    parts, inputs = programs_0_3.new_kernels(), programs_0_3.ROWS
    torch.manual_seed(0)
    for parameter in parts.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    torch.save(parts.state_dict(), folder / "state_kernels_0_3.pt")
    expected["kernels"] = programs_0_2.covariances(parts, inputs)
    (folder / "expected_0_3.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
    record_0_2(Path(sys.argv[1]))
    record_0_3(Path(sys.argv[1]))
