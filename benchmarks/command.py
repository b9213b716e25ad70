"""The default `gpytorch-wave fit`, as a whole process: python -m benchmarks.command FILE [--against CLONE]"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import dense_seconds, report, seconds


def whole_process(clone, path):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gpytorch_wave.cli", "fit", path.resolve(), "--out", folder]
        return seconds(lambda: subprocess.run(command, cwd=clone, check=True, capture_output=True), 1, warm_up=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--against", type=Path, metavar="CLONE", help="another version, to take turns with")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    clones = [Path(__file__).parents[1], *filter(None, [args.against])]
    rounds = [[whole_process(clone, args.file) for clone in clones] for _ in range(args.rounds)]
    own = statistics.median(times[0] for times in rounds)
    report("the whole command, with its figures", f"{own / dense_seconds('mix'):.2f} dense, {own:.1f} s")
    if args.against:
        ratios = sorted(ours / theirs for ours, theirs in rounds)
        report(
            "  over the other version's time", f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


if __name__ == "__main__":
    main()
