"""A blind exact fit of shards on several ranks: torchrun --standalone --nproc-per-node 2 distributed_fit.py"""

import argparse
import os
from datetime import timedelta

import torch
import torch.distributed as dist

import gpytorch_wave as gw
from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--quick", action="store_true", help="few rows")
args = parser.parse_args()
if args.device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
# The timeout ends the run if a rank falls silent. It must outlast the search, which runs on rank 0 alone.
dist.init_process_group("nccl" if args.device == "cuda" else "gloo", timeout=timedelta(minutes=10))
rank = dist.get_rank()
torch.manual_seed(rank)

# Each rank holds other sensors, and not equally many. Real shards would be gw.SensorStream(files[rank::ranks]).
case, count, samples = paper_case("ring"), 8 + 4 * rank, 75 if args.quick else 100_000
sensors, times = latin_hypercube(count, ((0.15,) * 3, (0.85,) * 3), seed=rank), torch.linspace(0, 1.5, samples)
inputs = gw.SensorData.from_traces(sensors, times, torch.zeros(count, samples)).inputs
values = exact_solution(case.sources, inputs, case.speed) + case.noise * torch.randn(len(inputs))

result = gw.fit(gw.SensorData(inputs, values), ["position"], device=args.device, distributed=True, progress=rank == 0)
if rank == 0:
    points = torch.rand(20_000, 3)
    error = gw.metrics.relative_error(result.initial_position(points).mean, case.initial_position(points))
    print(f"speed {result.speed:.5f} ± {result.speed_stderr:.1g} (true {case.speed})")
    print(f"relative L2 error of u0: {error:.3f}")
dist.destroy_process_group()
