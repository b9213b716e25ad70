"""From sensor data to an image: on a coarse lattice, on one where the prior is chosen, and on the finest."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import require_one_plane
from ..data.sensor_data import SensorData
from ..operators.blobs.traces import BINS_PER_WIDTH, BYTES_PER_PAIR, MOST_PAIRS
from ..results.findings import Findings
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sensors.response import given_response, is_estimated
from ..simulation.memory import require_memory
from . import probe
from .diagnostics import correlation
from .lattice import Lattice, count_nodes, longest_side, spacing_within, wide_axes
from .learning import Learner
from .report import Outcome, assess
from .rows import Rows
from .spectrum import Spectrum
from .start import first_guess
from .system import NARROWEST, Physics, View
from .timing import Focus, Timing, arrival_windows, retime, scan
from .tuning import SMOOTH, gain, sharp_prior, tune

_DEFAULT_NODES = {1: 2**12, 2: 2**16, 3: 2**18}  # at most, for each number of wide axes
_DEFAULT_PAIRS = 2**26  # of a sensor and a node, at most
_FEW_PAIRS = 2**18  # so few that a coarser lattice saves nothing
_MOST_SCANNED = 128  # sensors
_FIRM = 30  # the penalty on negative values in the end
# Spacings, over the finest.
_COARSE = 2.4
_MIDDLE = 1.5


@torch.no_grad()
def fit_volume(recording: Recording, request: Request, bar: tqdm) -> Findings:
    """Reconstruct an initial position of any shape."""
    rows = Rows(recording.table)
    notes = []
    if rows.has_offsets:
        recording = replace(recording, data=recording.table.without_offsets())
        rows = Rows(recording.table)
        notes = ["Each trace had a steady offset, which was taken out."]
    job = _Job.of(rows, request, bar)
    focus = job.find_focus(recording.table)
    learner = job.choose_prior()
    held_out = learner.trial()
    learner = job.finish(learner)
    bar.set_description_str("drawing samples for the bands")
    outcome = Outcome(learner, held_out, job.spectrum, job.timing, focus, job.is_coarse)
    findings = assess(recording, request, outcome)
    return replace(findings, notes=notes + findings.notes)


def first_lattice(data: SensorData, request: Request, bar: tqdm) -> tuple[Tensor, float]:
    """The region, and the spacing that the traces' bandwidth calls for."""
    job = _Job.of(Rows(data), request, bar)
    return job.region, job.spacing


@dataclass
class _Job:
    rows: Rows
    request: Request
    bar: tqdm
    spectrum: Spectrum
    region: Tensor
    physics: Physics
    timing: Timing | None

    @classmethod
    def of(cls, rows: Rows, request: Request, bar: tqdm) -> "_Job":
        if request.dimensions == 2:
            require_one_plane(rows.sensors, "the sensors")
        response = given_response(request.response, rows.sensors.device)
        lag, size = (0.0, 1.0) if response is None else probe.lag_and_size(response, rows)
        region, speed, delay = first_guess(rows, request, lag)
        speeds = request.speeds or (speed / 3, 3 * speed)
        distance = max(float((rows.sensors - region.mean(0)).norm(dim=1).mean()), longest_side(region) / 2)
        timing = Timing(None if request.delay is None else speeds, distance)
        is_free = request.delay is None or speeds[0] < speeds[1]
        physics = Physics(speed, delay, 0.0, response, size=size)
        job = cls(rows, request, bar, Spectrum.of(rows), region, physics, timing if is_free else None)
        job.require_memory()
        if not is_free:
            job.require_overlap(lag)
        if job.is_blind:
            job.physics = replace(physics, response=probe.first_response(rows, job.spectrum, job.exponent))
        return job

    @property
    def is_blind(self) -> bool:
        """Whether the response is to be estimated, and there is a signal to estimate it from."""
        return is_estimated(self.request.response) and self.spectrum.highest > 0

    @property
    def exponent(self) -> int:
        """That with which the power of a sharp object's traces falls: a flat one in 3D has the sharper pulses."""
        return 1 if len(wide_axes(self.region)) < self.request.dimensions else 2

    @property
    def detail(self) -> float:
        """The length over which the fastest wave in the traces turns by a radian."""
        return min(self.physics.speed / max(self.spectrum.highest, 1e-300), longest_side(self.region) / 16)

    @property
    def default_spacing(self) -> float:
        most = min(_DEFAULT_NODES[len(wide_axes(self.region))], _DEFAULT_PAIRS / len(self.rows.sensors))
        finest = min(0.65 * self.physics.speed * self.rows.step, 2 * self.detail)
        return spacing_within(self.region, max(self.detail, finest), most)

    @property
    def spacing(self) -> float:
        return self.request.spacing or self.default_spacing

    @property
    def is_coarse(self) -> bool:
        """Whether the default lattice is too coarse for the bulk of the signal."""
        return self.request.spacing is None and self.spacing * self.spectrum.below(0.8) > math.pi * self.physics.speed

    def require_memory(self) -> None:
        nodes = count_nodes(self.region, self.spacing)
        sensors = len(self.rows.sensors)
        times = len(self.rows.times)
        ranges = (self.rows.sensors - self.region.mean(0)).norm(dim=1)
        span = float(ranges.max() - ranges.min() + self.region.diff(dim=0).norm())
        bins = span * BINS_PER_WIDTH / (NARROWEST * self.spacing)
        needed = 1.35 * BYTES_PER_PAIR * nodes * sensors + 2000 * nodes + 200 * (bins + times) * sensors
        needed += 30 * bins * (bins + times) * (self.request.dimensions == 2)
        job = f"an image of {nodes:.3g} blobs, at a spacing of {self.spacing:g}, from {sensors} sensors"
        require_memory(needed, self.region.device, job, "use a larger spacing, a smaller region or fewer sensors")
        if nodes * sensors >= MOST_PAIRS:
            raise ValueError(f"{job} has over {MOST_PAIRS:.3g} pairs of a blob and a sensor; use a larger spacing")

    def require_overlap(self, lag: float) -> None:
        """Raise unless a wave from the region can reach a sensor while it records."""
        times = self.rows.times
        first, last = arrival_windows(self.rows, self.region, self.physics)
        first = float(first.min()) + lag
        last = float(last.max()) + lag
        if first > times[-1] or (last < times[0] and self.request.dimensions == 3):
            raise ValueError(
                f"waves from the region reach the sensors between t={first:.4g} and {last:.4g}, but the recording runs "
                f"from {times[0]:.4g} to {times[-1]:.4g}: check the units of the speed, the delay and the region"
            )

    def tell(self, message: str) -> None:
        self.bar.set_description_str(message)

    def view(self, ratio: float) -> View:
        """The lattice with this many times the final spacing, unless that is too small to be worth having."""
        spacing = max(self.spacing, min(self.spacing * ratio, longest_side(self.region) / 10))
        lattice = Lattice(self.region, spacing)
        self.tell(f"imaging on {' × '.join(map(str, lattice.shape))} blobs")
        return View(self.rows, lattice, self.request.dimensions, max(self.spacing, self.detail))

    def find_focus(self, data: SensorData) -> Focus | None:
        if self.timing is None:
            return None
        stride = math.ceil(len(self.rows.sensors) / _MOST_SCANNED)
        rows = self.rows if stride == 1 else Rows(data.select(slice(None, None, stride)))
        focus = scan(rows, self.region, self.request.dimensions, self.physics, self.timing, self.spectrum, self.tell)
        self.physics = focus.best
        return focus

    def choose_prior(self) -> Learner:
        """The image from four fifths of the sensors that predicts the others best."""
        is_small = count_nodes(self.region, self.spacing) * len(self.rows.sensors) < _FEW_PAIRS
        coarse = self.view(_COARSE)
        middle = self.view(1 if is_small else _MIDDLE)
        if self.is_blind:
            response = probe.best_phase(coarse, self.physics, self.spectrum, self.exponent)
            self.physics = replace(self.physics, response=response)
        sharp = Learner(coarse, replace(self.physics, width=1.3 * self.detail), sharp_prior(coarse.lattice))
        used = sharp.used
        has_probe = self.physics.response is not None
        # Through a probe, only the sensor that faces a straight edge sees it. An image that takes shape without
        # that sensor settles without that edge.
        sharp.used = used | has_probe
        sharp.match_bandwidth()
        sharp.begin()
        if self.is_blind:
            probe.choose_sign(sharp)
        self.settle(sharp, 10, convexity=(1, 1))
        # Any sooner, and the penalty would hold back what has yet to grow.
        sharp.negativity_penalty = float(self.request.nonnegative)
        smooth = sharp.trial(**vars(SMOOTH), width=1.7 * self.detail)
        smooth.match_bandwidth(False)
        for learner in (sharp, smooth):
            self.settle(learner, 12, convexity=(1, 0))
            learner.change(middle)
            learner.match_bandwidth(False)
            if has_probe:
                self.settle(learner, 6)
            learner.used = used
            self.settle(learner, 4 if has_probe else 10)
        learner = tune(self.better_start(sharp, smooth), self.tell)
        for _ in range(6 * self.is_blind):
            self.settle(learner, 8)
        return self.with_velocity(learner)

    def better_start(self, sharp: Learner, smooth: Learner) -> Learner:
        # No sensor gives edges credit for the levels that a probe removes, or for detail finer than this lattice.
        # Where the blur is plainly the object's, the smooth start gains more from tuning, and wins a near tie.
        is_blurred = smooth.physics.width > max(1.5 * self.physics.speed * self.rows.step, 0.7 * self.spacing)
        for_each_row = 0.1 if not is_blurred else -0.08 if self.physics.response is None else 0.05
        margin = for_each_row * sharp.held_out_rows
        if not is_blurred and gain(smooth, sharp) > margin:  # the price of an edge may only have been too high
            sharp = tune(sharp, self.tell, ("edges",), moves=2)
        return smooth if gain(smooth, sharp) > margin else sharp

    def settle(self, learner: Learner, rounds: int, convexity: tuple[float, float] = (0, 0)) -> None:
        """Improve the image, and all that is estimated beside it."""
        start, end = convexity
        # What a probe filters out is filled in by the prior alone, which takes longer.
        rounds *= 1 if learner.physics.response is None else 2
        learner.descend(rounds // 2, (start, (start + end) / 2))
        learner.calibrate(self.request.gains, self.request.noise)
        learner.estimate_noise()
        if self.timing is not None:
            retime(learner, self.timing, 5)
        if self.is_blind:
            probe.refine_response(learner)
        learner.descend(rounds // 2, ((start + end) / 2, end), tolerance=1e-3)
        learner.calibrate(self.request.gains, self.request.noise)
        learner.estimate_noise()
        self.bar.refresh()

    def with_velocity(self, learner: Learner) -> Learner:
        """The same with an initial velocity too, if that mends a misfit for which no probe is to blame."""
        is_filtered = self.request.response is not None or self.spectrum.lacks_low_frequencies(self.request.dimensions)
        structured = correlation(learner, held_out=True)
        silent = learner.silent()
        if is_filtered or learner.used.all() or structured < max(0.3, 0.03 * silent.misfit() / learner.misfit()):
            return learner
        both = learner.trial(kinds=("position", "velocity"))
        for convexity in ((1, 1), (1, 0), (0, 0)):
            self.settle(both, 10, convexity)
        both = tune(both, self.tell, moves=2) if gain(both, learner) > 0 else both
        # A second image gains a little on any misfit. It must halve that, or double what is explained.
        needed = min(gain(learner, silent), math.log(2) / 2 * learner.held_out_rows)
        return both if gain(both, learner) > max(needed, 20) else learner

    def finish(self, learner: Learner) -> Learner:
        """The image from all sensors."""
        # Blobs that are wide for their lattice have nothing to gain from a finer one.
        is_resolved = learner.prior.softness > 0 and learner.system.width > 0.75 * learner.view.lattice.spacing
        if learner.view.lattice.spacing > self.spacing and (self.request.spacing or not is_resolved):
            learner.change(self.view(1))
            learner.descend(8)
            learner = tune(learner, self.tell, ("width",), moves=2)
        learner.estimate_noise()
        learner.used = torch.ones_like(learner.used)
        self.settle(learner, 8)
        learner.negativity_penalty *= _FIRM
        if self.timing is not None:
            retime(learner, self.timing, 4)
        learner.descend(4, tolerance=1e-3)
        if learner.negativity_penalty:
            learner.image = torch.cat([learner.image[:1].clamp_min(0), learner.image[1:]])
            learner.change()
        return learner
