"""Steady sources beside lines in the spectrum. A line is a source's tone if a place explains it, and otherwise hum."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..proposals.lines import first_lines
from ..scene.background.lines import Lines, without_lines
from ..scene.traces import Traces, powers
from .deflation import Criterion, Deflation, SteadySource, owns
from .location import Location, locate
from .paths import Paths
from .steady import tone_picks

_MOST_TONES = 3  # more lines are found sooner as one broadband source
_FEWEST_CYCLES = 4  # of a line that has a phase to locate by
_LOUD_TONES = 9  # times the power of all else, beyond which the lines are placed first


class Sounds(NamedTuple):
    """The finished search, the hum that it was made without, and each trace's power without that."""

    deflation: Deflation
    hum: Lines
    power: Tensor


def find_sounds(
    traces: Traces,
    paths: Paths,
    amplitudes: bool,
    count: int | None,
    rng: np.random.Generator,
    tick: Callable[[str], object],
    is_wanted: Criterion,
) -> Sounds:
    """`count` sources, or by default those that stand out. The other arguments are as for `Deflation`."""
    lines = first_lines(traces)
    head = traces.head()
    rest = head.values - lines.table(head.times)
    may_be_tone = lines.frequencies * (traces.step * traces.values.shape[1]) >= _FEWEST_CYCLES
    places: list[Location | None] = [None] * len(may_be_tone)
    for line in may_be_tone.nonzero()[:, 0].tolist() if may_be_tone.sum() <= _MOST_TONES else ():
        if (picks := tone_picks(lines, line, rest, traces.step)).heard.sum() >= 3:
            places[line] = locate(paths, picks, amplitudes, rng)

    def search(is_tone: Tensor) -> Sounds:
        residual = without_lines(traces, lines.frequencies[~is_tone])
        deflation = Deflation(residual, paths, amplitudes, rng, tick, is_wanted=is_wanted)
        sounds = Sounds(deflation, lines.select(~is_tone), powers(residual))
        known = [place for place, is_kept in zip(places, is_tone.tolist(), strict=True) if is_kept]
        _find(sounds.deflation, lines.select(is_tone), rest, traces.step, count, known)
        return sounds

    is_tone = may_be_tone.new_tensor([one is not None and one.is_valid and not one.is_chance for one in places])
    sounds = search(is_tone)
    sources = sounds.deflation.sources
    is_owned = [any(owns(source, lines, line, traces.step) for source in sources) for line in range(len(places))]
    # If nothing else sounds, a source that was asked for must be in the lines. So may one that has many of them.
    is_all = not sources and (count is not None or may_be_tone.sum() > _MOST_TONES)
    is_emitted = is_tone | (may_be_tone & (may_be_tone.new_tensor(is_owned) | is_all))
    if torch.equal(is_emitted, is_tone):
        return sounds
    again = search(is_emitted)
    return again if again.deflation.sources else sounds


def _find(
    deflation: Deflation, tones: Lines, rest: Tensor, step: float, count: int | None, known: list[Location | None]
) -> None:
    """Find the sources, of which up to a few may be tones. `rest` is the first block of the traces without any line."""
    if not 0 < len(tones.frequencies) <= _MOST_TONES:
        deflation.find_broadband(count)
        return

    @cache
    def beside_the_lines() -> SteadySource | None:
        probe = replace(deflation, residual=rest.clone(), sources=[])
        probe.find_broadband(1)
        return probe.sources[0] if probe.sources else None

    # A tone alone fixes lags only to whole periods, so whatever else the source emits is the better guide.
    if tones.amplitudes.abs().square().sum() / 2 < _LOUD_TONES * rest.square().mean(1).sum() and beside_the_lines():
        deflation.find_broadband(1)
        deflation.find_tones(tones, rest, step, count, known)
        deflation.find_broadband(count)
        return
    deflation.find_tones(tones, rest, step, count, known)
    if len(deflation.sources) == count or (other := beside_the_lines()) is None:
        return
    # A tone that wavers leaves a narrow band, from its own place.
    if other.found.is_valid and not other.found.picks.repeats and not any(map(other.repeats, deflation.sources)):
        deflation.find_broadband(count)
