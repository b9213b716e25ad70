"""Locating sounds with the faults of real recordings, beside GCC-PHAT: python -m benchmarks.acoustics

The default call is told only the speed. With --named it is also told the kinds, and that the start is unknown.
GCC-PHAT is also told the room and the band of the sound.
"""

import argparse
import itertools
import time
from dataclasses import dataclass

import numpy as np

import gpytorch_wave as gw
from benchmarks.acoustic_scenes import KINDS, SPEED
from benchmarks.common import report
from benchmarks.gcc_phat import gcc_phat

# These say that the sensors cannot tell, or are wired wrongly. Where that is so, a fit ought to warn.
DUE = {
    "swapped": {"swapped"},
    "compact_in_room": {"open_range", "loose_center"},
    "four_microphones": {"rival", "open_range", "loose_center"},
    "tone": {"rival", "ambiguous_tone"},
    "tone_on_grid": {"flat_array", "open_range"},
}


@dataclass
class Outcome:
    """`scores` are the coordinates' errors over their standard errors. Times are in seconds."""

    error: float
    baseline_error: float
    scores: np.ndarray
    is_confidently_wrong: bool
    codes: list
    seconds: float
    baseline_seconds: float


def matched(sources, centers):
    """The errors and standard errors of the centres, (sources, 3), in the order that suits the truth best."""
    found, errors = (np.array([getattr(one, name).tolist() for one in sources]) for name in ("center", "center_stderr"))
    nearest = np.linalg.norm(found[:, None] - centers, axis=-1)
    if len(found) != len(centers):  # a phantom is off by its distance to the nearest source, and so is a lost one
        pairs = {*enumerate(nearest.argmin(1)), *zip(nearest.argmin(0), range(len(centers)), strict=True)}
        own, true = np.array(list(pairs)).T
        return found[own] - centers[true], errors[own]
    order = min(map(list, itertools.permutations(range(len(found)))), key=lambda k: np.abs(found[k] - centers).sum())
    return found[order] - centers, errors[order]


def judge(scene, is_named=True, clock=time.perf_counter):
    start = clock()
    result = gw.fit(
        scene.data, speed=SPEED, **({"sources": scene.kinds, "delay": None, **scene.options} if is_named else {})
    )
    middle = clock()
    baseline = np.linalg.norm(gcc_phat(scene, SPEED) - scene.centers, axis=1).min()
    seconds = middle - start, clock() - middle
    if not result.sources:
        return Outcome(np.inf, baseline, np.zeros(0), False, ["no_source"], *seconds)
    answers = [matched(one.sources, scene.centers) for one in (result, *result.rivals)]
    is_wrong = all(np.abs(gaps / errors).max() > 4 for gaps, errors in answers)
    (gaps, errors), codes = answers[0], [warning.code for warning in result.warnings]
    return Outcome(np.linalg.norm(gaps, axis=1).max(), baseline, (gaps / errors).ravel(), is_wrong, codes, *seconds)


def summarize(outcomes):
    """`outcomes` holds a list for each kind of scene."""
    print(f"{'':<18}{'error, mm':>10}{'GCC-PHAT':>10}{'ratio':>8}{'cover':>7}{'wrong':>7}{'warn':>6}{'time':>7}")
    for kind, own in outcomes.items():
        errors = 1e3 * np.array([(one.error, one.baseline_error) for one in own])
        cover = np.mean(np.abs(np.concatenate([one.scores for one in own])) < 1.96)
        wrong, warned = sum(one.is_confidently_wrong for one in own), sum(bool(one.codes) for one in own)
        slower = np.median([one.seconds / one.baseline_seconds for one in own])
        ours, theirs, ratio = *np.median(errors, axis=0), np.median(errors[:, 0] / errors[:, 1])
        print(f"{kind:<18}{ours:10.1f}{theirs:10.1f}{ratio:8.2f}{cover:7.0%}{wrong:7}{warned:6}{slower:7.1f}")
    every = [one for own in outcomes.values() for one in own]
    scores = np.abs(np.concatenate([one.scores for one in every]))
    good = [(kind, one) for kind, own in outcomes.items() for one in own if np.abs(one.scores).max(initial=0) < 4]
    undue = [bool(set(one.codes) - DUE.get(kind, set())) for kind, one in good]
    wrong = sum(one.is_confidently_wrong for one in every)
    report("over four standard errors off, with no rival near the truth", f"{wrong} of {len(every)}", "under 1%")
    report("95% intervals cover", f"{np.mean(scores < 1.96):.1%}", "90 to 99%")
    report("median error, in standard errors", f"{np.median(scores):.2f}", "0.3 or more")
    error = np.median([one.error / one.baseline_error for one in every])
    slower = np.median([one.seconds / one.baseline_seconds for one in every])
    report("error over GCC-PHAT's", f"{error:.2f}", "at most 0.5")
    report("good fits with a warning that the scene does not call for", f"{np.mean(undue):.1%}", "under 10%")
    report("time over GCC-PHAT's", f"{slower:.1f}", "at most 5")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--named", action="store_true")
    args = parser.parse_args()
    # Each kind has rooms of its own.
    seeds = itertools.count(args.first_seed)
    summarize({name: [judge(kind(next(seeds)), args.named) for _ in range(args.draws)] for name, kind in KINDS.items()})


if __name__ == "__main__":
    main()
