"""The speed from a field alone: roughly from the diffuse coherence, then from the fronts of single arrivals."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .beams import Normals, levelled, moved, propose, timings
from .diffuse import Modes, frequencies, learn_envelope, learn_spectra
from .learning import FEWEST_SENSORS, Array
from .packets import LENGTH
from .responses import Responses

_SAMPLES = 600
_BINS = 160
_SENSORS = 40
_ARRIVALS = 8
_STEPS = 15


def estimate_speed(traces: Responses, bounds: tuple[float, float], seed: int) -> tuple[float, float]:
    """The speed, and the standard error of its logarithm."""
    traces = traces.select(traces.sensors.norm(dim=1).argsort()[:_SENSORS])
    speed, error = _from_coherence(traces, bounds)
    if len(traces.sensors) < FEWEST_SENSORS:
        return speed, error
    energy = traces.values.square().sum(0).cumsum(0)
    start = max(int((energy < 0.02 * energy[-1]).sum()) - 64, 0)
    early = slice(start, start + max(_SAMPLES, 3 * int(traces.at_speed(speed).radius)))
    traces = replace(traces, values=traces.values[:, early], heard=traces.heard[:, early])
    generator = torch.Generator().manual_seed(seed)
    array = Array.of(traces.at_speed(speed))
    diffuse = array.enveloped()
    comb = array.comb
    prior = math.log(speed)
    gains = (diffuse.coherent + diffuse.incoherent).reciprocal()[:, None]
    white = diffuse.modes.filtered(array.traces.values / diffuse.envelope, gains)

    def clearest(speed: float, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sensors = traces.at_speed(speed).sensors
        places, times, votes = propose(white, white, comb, sensors, known, generator)
        order = votes.argsort(descending=True)[:_ARRIVALS]
        order = order[votes[order] >= 0.7 * votes.max()]
        return places[order], times[order], votes[order]

    # The arrivals lock on only near the right speed.
    trials = np.unique(np.clip(speed * np.exp(min(error, 0.15) * np.linspace(-2.5, 2.5, 11)), *bounds)).tolist()
    found = {trial: clearest(trial, traces.sensors[:0]) for trial in trials}
    most_votes = max(float(votes[0]) for _, _, votes in found.values())
    trials = [trial for trial in trials if found[trial][2][0] >= 0.97 * most_votes]
    speed = min(trials, key=lambda trial: abs(math.log(trial) - prior))
    places = found[speed][0]
    table = levelled(comb, white, white)[..., : comb.count + LENGTH].contiguous()
    most = comb.step / array.traces.radius
    for leeway in (5 * error, error):  # fronts that do not fit yet have too little weight to leave the prior
        places, times, _ = clearest(speed, places)
        for _ in range(_STEPS):
            sensors = traces.at_speed(speed).sensors
            lateness, times, _ = timings(table, comb, sensors, places, times)
            scatter = lateness.square().sum(1, keepdim=True) / (len(sensors) - 4) + (0.02 * comb.step) ** 2
            normals = Normals.of(places, sensors, lateness / scatter, (1 / scatter).expand_as(lateness))
            # Arrivals that overlap, and sensors that are misplaced, disturb all the fronts alike.
            slope, precision = (float(one.mean()) / 4 for one in normals.slowness())
            step = 0.6 * (slope + (math.log(speed) - prior) / leeway**2) / (precision + leeway**-2)
            stretch = speed / min(max(speed * math.exp(-min(max(step, -most), most)), bounds[0]), bounds[1])
            places = stretch * moved(places, 0.6 * normals.steps(math.log(stretch) / 0.6), sensors, 3 * comb.step)
            speed = speed / stretch
    return speed, (precision + error**-2) ** -0.5


def _from_coherence(traces: Responses, bounds: tuple[float, float]) -> tuple[float, float]:
    """The peak of Whittle's likelihood, on ever finer ladders. The error allows for a field that is not diffuse."""
    count = traces.values.shape[1]
    level = traces.values / learn_envelope(traces.values.square(), traces.heard, max(count / 8, 16))
    spectra = torch.fft.rfft(level * torch.hann_window(count).to(level) ** 0.25, norm="ortho")
    last = spectra.shape[1] - 1
    bins = torch.from_numpy(np.unique(np.geomspace(min(3, last), last, _BINS).astype(int))).to(spectra.device)
    cycles = frequencies(count, traces.sensors)[bins]
    spectra = spectra[:, bins]
    spectra = spectra / (spectra.abs().square().mean(0).sqrt() + 1e-30)

    def scores(logs: np.ndarray) -> np.ndarray:
        def score(sensors: Tensor) -> float:
            modes = Modes.of(sensors, cycles)
            return learn_spectra(modes, modes.analyse(spectra).square().sum(1))[2]

        return np.array([score(traces.at_speed(math.exp(log)).sensors) for log in logs])

    low, high = map(math.log, bounds)
    logs = np.linspace(low, high, math.ceil((high - low) / 0.25) + 2)
    best = logs[scores(logs).argmax()]
    logs = np.linspace(max(best - 0.4, low), min(best + 0.4, high), 25)
    values = scores(logs)
    odds = np.exp((values - values.max()) / 4)
    mean = odds @ logs / odds.sum()
    return math.exp(mean), math.hypot(math.sqrt(odds @ (logs - mean) ** 2 / odds.sum()), 0.05)
