"""Two real processes that start differently, or share a data set through a sampler, end with one model."""

import multiprocessing
import os
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from gpytorch.kernels import RBFKernel
from gpytorch.settings import max_cholesky_size
from torch.testing import assert_close
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SubsetRandomSampler, TensorDataset

import gpytorch_wave as gw
from gpytorch_wave.operators import statistics
from gpytorch_wave.operators.lazy import choice, evidence
from gpytorch_wave.training.objective import Objective
from tests.models.builders import DATA, build, informed, moments, pair, with_a_mean

ODD = gw.SensorData(DATA.inputs[:-1], DATA.values[:-1])  # a DistributedSampler pads it
TABLE = TensorDataset(ODD.inputs, ODD.values)
LOADERS = {
    "sampler": lambda sampler, size: DataLoader(TABLE, size, sampler=sampler),
    "batch_sampler": lambda sampler, size: DataLoader(TABLE, batch_sampler=BatchSampler(sampler, size, False)),
    "whole batches": lambda sampler, size: DataLoader(TABLE, None, sampler=BatchSampler(sampler, size, False)),
}


def frozen(name, **options):
    model = build(name, **options)
    for part in (model.covar_module, model.likelihood):
        part.requires_grad_(False)
    return model


@torch.no_grad()
def fisher_information(model, parameter, step=1e-6):
    """The variance of the gradient from one recording to the next, by the dense formula."""
    first, covariances = parameter.clone(), []
    for shift in (step, 0):
        parameter.copy_(first + shift)
        covariances.append(model.covar_module(DATA.inputs).to_dense() + model.likelihood.noise * torch.eye(len(DATA)))
    change = torch.linalg.solve(covariances[1], covariances[0] - covariances[1]) / step
    return (change * change.T).sum() / 2


def results(rank, shard, distributed):
    def start(name):
        return build(name, pair(1.5 - 0.1 * rank, grid_size=10 - rank), delay=0.02 * rank)

    found = {"conditioned": moments(start("streaming").condition(shard, distributed))}
    for train in (gw.train_adam, gw.train_lbfgs):
        train(model := start("streaming"), data=shard, steps=3, distributed=distributed)
        found[train.__name__] = moments(model.condition(shard, distributed))
    gw.train_adam(model := start("profile svgp"), data=shard, steps=3, distributed=distributed)
    found["profile svgp"] = moments(model)

    modes = gw.kernels.StationaryPositionKernel(RBFKernel().initialize(lengthscale=0.3), 1.0, dimensions=2)
    model = gw.models.StreamingWaveGP(gw.kernels.ModalKernel(modes, ((0, 0), (1, 1)), 2, "rigid").double(), 0.1)
    found["modes"] = model.log_marginal_likelihood(shard, distributed).detach()
    by_products = mock.patch.multiple(choice, MOST_EXACT=0, _ALWAYS_EXACT=0, MOST_FEATURES=0)
    with by_products, max_cholesky_size(0), mock.patch.object(evidence, "_SIMULATIONS", 1024):
        estimate = model.log_marginal_likelihood(shard, distributed)
        mean = model.condition(shard, distributed)(DATA.inputs[:20]).mean
    exact = model.log_marginal_likelihood(shard, distributed)
    learned = list(model.parameters())
    slopes = (torch.autograd.grad(value, learned) for value in (estimate, exact))
    for own, estimated, slope in zip(learned, *slopes, strict=True):
        assert (estimated - slope).abs() < 4 * (fisher_information(model, own) / 1024).sqrt()
    assert abs(estimate - exact) < 0.5
    assert_close(mean, model.train().condition(shard, distributed)(DATA.inputs[:20]).mean, atol=1e-3, rtol=0)

    gw.train_adam(model := with_a_mean(start("streaming")), data=shard, steps=3, distributed=distributed)
    found["with a mean"] = moments(model.condition(shard, distributed))

    model = start("streaming")
    parameters = list(model.parameters())
    slopes = torch.autograd.grad(model.log_marginal_likelihood(shard, distributed), parameters, create_graph=True)
    found["hessian"] = torch.autograd.grad(sum(slope.sum() for slope in slopes), parameters)
    return found


def rank_main(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=100))
    statistics.chunk_rows = lambda *_: 50  # one chunk on rank 0, and several on rank 1
    rows = (slice(0, 12), slice(12, None))[rank]
    shard = gw.SensorData(DATA.inputs[rows], DATA.values[rows])
    found = results(rank, shard, True)

    model = frozen("inducing svgp", data=shard)
    gw.train_adam(model, data=shard, steps=1, natural_lr=1.0, distributed=True)
    found["inducing svgp"] = moments(model)
    samplers = {name: make(DistributedSampler(TABLE), 1000) for name, make in LOADERS.items()}
    samplers["subset"] = DataLoader(TABLE, 1000, sampler=SubsetRandomSampler(range(len(TABLE))[rows]))
    for name, loader in samplers.items():
        gw.train_adam(model := frozen("profile svgp"), data=loader, steps=1, natural_lr=1.0, distributed=True)
        found[name] = moments(model)

    with pytest.raises(ValueError, match="different kinds of model"):
        gw.train_adam(build("streaming", pair().kernels[0] if rank else None), data=shard, distributed=True)
    with pytest.raises(ValueError, match="different models"):
        build("streaming", pair(1.5 + rank)).wave_posterior().update(shard, 0.1, distributed=True)
    with pytest.raises(ValueError, match="does not exist"):  # which the first rank alone can see
        gw.train_adam(build("streaming"), data=shard, distributed=True, checkpoint=folder / "absent" / "state.pt")
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    from tests.training.test_ranks import rank_main as importable

    ranks = [multiprocessing.get_context("spawn").Process(target=importable, args=(rank, folder)) for rank in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(200)
        process.kill()
    first, second = (torch.load(folder / f"{rank}.pt") for rank in (0, 1))
    assert_close(first, second, rtol=0, atol=0)
    return first


def test_ranks_give_what_one_process_gives(found):
    expected = results(0, DATA, False)
    assert_close({name: found[name] for name in expected}, expected, rtol=1e-4, atol=1e-5)
    # The points of both shards span the kernel's features, and those of rank 0 alone do not.
    assert_close(found["inducing svgp"], moments(informed(build("exact"))), rtol=1e-2, atol=1e-3)
    exact = moments(informed(build("exact", data=ODD)))
    for name in [*LOADERS, "subset"]:
        assert_close(found[name], exact, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", LOADERS)
def test_each_epoch_holds_every_row_once_in_a_new_order(name):
    epochs = [[], []]
    for rank in (0, 1):
        loader = LOADERS[name](DistributedSampler(TABLE, 2, rank), 32)
        batches = Objective(build("profile svgp"), loader, None, False).batches(seed=0)
        for values in epochs:
            values += [next(batches)[1] for _ in range(len(loader))]
    first, second = (torch.cat(values) for values in epochs)
    assert not torch.equal(first, second)
    for values in (first, second):
        assert torch.equal(values.sort().values, ODD.values.sort().values)
