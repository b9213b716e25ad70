"""Random kinds, faults and options, each fit set against the truth: python -m benchmarks.combinations

Each recording is fitted with its kinds named, and by the default call, which is told only of the set-up: the walls,
the response, the dimensions and, in half of the draws, the speed.
"""

import argparse
import signal
import time
from dataclasses import dataclass, field

import numpy as np

import gpytorch_wave as gw
from benchmarks.common import report
from benchmarks.random_recordings import draw


@dataclass
class Outcome:
    """How one fit went.

    Attributes:
        scores: The errors of the reported centres' coordinates over their standard errors, where those are finite.
        is_wrong: Whether a reported source is over four standard errors from every true one, in every rival too.
        lost: The number of true sources that no reported one comes within a tenth of the array's size of.
        error: The largest distance from a true source to the nearest reported one, in array sizes.
        refusal: The message of the error that the fit raised, if any.
    """

    scores: list = field(default_factory=list)
    is_wrong: bool = False
    lost: int = 0
    error: float = np.inf
    kinds: list = field(default_factory=list)
    codes: list = field(default_factory=list)
    seconds: float = 0.0
    refusal: str = ""


def scores_of(source, centers):
    """The coordinates' errors in standard errors, from the true centre that suits the source best."""
    errors = source.center_stderr.numpy()
    scores = ((source.center.numpy() - centers) / np.where(errors > 0, errors, np.inf))[:, errors > 0]
    return scores[np.abs(scores).max(1).argmin()]


def _give_up(*_):
    raise TimeoutError("gave up")


def judge(drawn, is_named):
    arguments = {"sources": list(drawn.kinds), **drawn.hints} if is_named else {}
    start = time.process_time()
    try:
        result = gw.fit(drawn.data, **drawn.facts, **arguments, progress=False)
    except (ValueError, TimeoutError) as error:
        return Outcome(lost=len(drawn.kinds), refusal=str(error))
    seconds = time.process_time() - start
    is_wrong = all(
        any(np.abs(scores_of(source, drawn.centers)).max() > 4 for source in answer.sources)
        for answer in (result, *result.rivals)
    )
    placed = [source for source in result.sources if source.center_stderr.isfinite().all()]
    size = np.ptp(drawn.data.positions.numpy(), axis=0).max()
    distances = [[np.linalg.norm(source.center.numpy() - center) for source in placed] for center in drawn.centers]
    errors = np.array([min(own, default=np.inf) for own in distances]) / size
    return Outcome(
        scores=[score for source in placed for score in scores_of(source, drawn.centers)],
        is_wrong=is_wrong,
        lost=int((errors > 0.1).sum()),
        error=errors.max(),
        kinds=[source.kind for source in result.sources],
        codes=[warning.code for warning in result.warnings],
        seconds=seconds,
    )


def describe(seed, drawn, call, outcome):
    worst = np.abs(outcome.scores).max(initial=0)
    verdict = outcome.refusal[:60] or f"error {outcome.error:.4f} z {worst:.1f} {outcome.kinds} {outcome.codes}"
    label = f"{seed} {'+'.join(drawn.kinds)} [{' '.join(sorted(drawn.features))}] {call}"
    return f"{label}: {'WRONG ' * outcome.is_wrong}{'LOST ' * bool(outcome.lost)}{verdict} {outcome.seconds:.1f} s"


def summarize(call, outcomes):
    count = len(outcomes)
    wrong = [one for one in outcomes if one.is_wrong]
    scores = np.abs([score for one in outcomes for score in one.scores])
    report(f"{call}: refused, or given up", f"{sum(bool(one.refusal) for one in outcomes)} of {count}")
    report(f"{call}: over four standard errors off, with no rival", f"{len(wrong)} of {count}", "under 1%")
    report(f"{call}:   and with no warning of any sort", f"{sum(not one.codes for one in wrong)} of {count}")
    report(f"{call}: a source is lost, or the fit refused", f"{sum(bool(one.lost) for one in outcomes)} of {count}")
    report(f"{call}: 95% intervals cover", f"{np.mean(scores < 1.96):.1%}", "93 to 97%")
    report(f"{call}: median CPU seconds", f"{np.median([one.seconds for one in outcomes if one.seconds]):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=30_000)
    parser.add_argument("--calls", nargs="+", default=["named", "default"], choices=["named", "default"])
    parser.add_argument("--patience", type=float, default=90, help="the CPU seconds after which a fit is given up")
    args = parser.parse_args()
    signal.signal(signal.SIGPROF, _give_up)
    outcomes = {call: [] for call in args.calls}
    for seed in range(args.first_seed, args.first_seed + args.draws):
        drawn = draw(seed)
        for call, own in outcomes.items():
            signal.setitimer(signal.ITIMER_PROF, args.patience)
            own.append(judge(drawn, is_named=call == "named"))
            print(describe(seed, drawn, call, own[-1]), flush=True)
    for call, own in outcomes.items():
        summarize(call, own)


if __name__ == "__main__":
    main()
