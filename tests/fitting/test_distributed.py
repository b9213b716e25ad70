"""Two real processes, on uneven shards, against the answer of one."""

import multiprocessing
import os
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.models.exact import gaussian_likelihood
from tests.references import radial_kernel
from tests.scenes import BUMP, ball, record


def results(data, distributed):
    def kernel():
        return ProfileInterpolationKernel(radial_kernel("position", (0.58, 0.37, 0.48), 1.4, 0.3), grid_size=24)

    streaming = gw.models.StreamingWaveGP(kernel(), 0.05)
    gw.train_lbfgs(streaming, data=data, steps=3, distributed=distributed)
    svgp = gw.models.ProfileSVGP(kernel(), gaussian_likelihood(torch.tensor(0.05).double()))
    gw.train_adam(svgp, data=data, steps=5, distributed=distributed)
    fitted = gw.fit(data, ["position"], gains=True, noise="per_sensor", distributed=distributed)
    return {
        "streaming": streaming.state_dict(),
        "posterior": list(streaming.condition(data, distributed).wave_posterior().initial_position(ball(BUMP, 20))),
        "svgp": svgp.state_dict(),
        "fit": torch.tensor([fitted.speed, fitted.speed_stderr, fitted.noise, *fitted.sources[0].center]),
        "sensors": torch.column_stack(fitted.sensors[1:]),
    }


def rank_main(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=300))
    data, rows = record([BUMP]), (slice(0, 205), slice(205, None))[rank]
    shard = gw.SensorData(data.inputs[rows], data.values[rows])
    torch.save(results(shard, True), folder / f"{rank}.pt")
    if rank == 1:
        os._exit(9)
    try:
        results(shard, True)
    except RuntimeError as error:
        (folder / "error.txt").write_text(str(error))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    from tests.fitting.test_distributed import rank_main as importable

    ranks = [multiprocessing.get_context("spawn").Process(target=importable, args=(rank, folder)) for rank in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(120)  # well before the group's own timeout
        process.kill()
    return folder


def test_ranks_agree_with_one_process_and_a_dead_rank_is_an_error(folder):
    first, second = (torch.load(folder / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    expected = results(record([BUMP]), False)
    for name in ("fit", "sensors"):
        torch.testing.assert_close(first.pop(name), expected.pop(name), rtol=0, atol=3e-4)
    torch.testing.assert_close(first, expected, rtol=1e-4, atol=1e-5)
    assert (folder / "error.txt").read_text()
