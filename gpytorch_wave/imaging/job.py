"""What an image is formed from under any prior: the rows, the region, the lattice and the physics."""

import math
from dataclasses import dataclass, replace

from torch import Tensor
from tqdm.auto import tqdm

from .._checks import require_one_plane
from ..data.sensor_data import SensorData
from ..operators.blobs.traces import BINS_PER_WIDTH, BYTES_PER_PAIR, MOST_PAIRS, BlobTraces
from ..scene.media.absorption import Absorption
from ..scene.request import Request
from ..scene.sensors.aperture import element_edges, face_points
from ..scene.sensors.response import given_response, is_estimated
from ..simulation.memory import require_memory
from . import probe
from .lattice import Lattice, count_nodes, longest_side, spacing_within, wide_axes
from .rows import Rows
from .spectrum import Spectrum
from .start import first_guess
from .system import NARROWEST, Physics, View
from .timing import Focus, Timing, arrival_windows, scan

_DEFAULT_NODES = {1: 2**12, 2: 2**16, 3: 2**18}  # at most, for each number of wide axes
_DEFAULT_PAIRS = 2**26  # of a sensor and a node, at most
_MOST_SCANNED = 128  # sensors
COARSE = 2.4
"""The spacing of the first images, over the finest."""
_OPAQUE = 7.0  # nepers, or 60 dB


@dataclass
class Job:
    """`is_response_open` says that a response was to be estimated, and that the geometry cannot fix it."""

    rows: Rows
    request: Request
    bar: tqdm
    spectrum: Spectrum
    region: Tensor
    physics: Physics
    timing: Timing | None
    is_response_open: bool = False

    @classmethod
    def of(cls, rows: Rows, request: Request, bar: tqdm) -> "Job":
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
        if request.aperture is not None:
            if request.dimensions == 2 and any(request.aperture[1:]):
                raise ValueError("in two dimensions an aperture has only a width")
            rows.edges = element_edges(rows.sensors, request.aperture, region.mean(0))
        if request.absorption is not None:
            job.physics = physics = replace(physics, absorption=job.absorption(request.absorption, distance))
        job.require_memory()
        if not is_free:
            job.require_overlap(lag)
        job.is_response_open = is_estimated(request.response) and not job.fixes_response
        if job.is_response_open and job.is_coarse:  # the lattice does not hold its band either
            job.request = replace(request, response=None)
        if job.is_blind:
            job.physics = replace(physics, response=probe.first_response(rows, job.spectrum, job.exponent))
        return job

    def with_rows(self, rows: Rows) -> "Job":
        """For some of the same sensors' samples."""
        job = replace(self, rows=rows, spectrum=Spectrum.of(rows))
        if job.is_blind:
            job.physics = replace(job.physics, response=probe.first_response(rows, job.spectrum, job.exponent))
        return job

    def absorption(self, given: tuple[float, float], distance: float) -> Absorption:
        speed = self.physics.speed
        wavenumber = max(self.spectrum.below(0.5), 1 / (self.rows.grid.size * self.rows.grid.step)) / speed
        found = Absorption.of(given, speed, wavenumber)
        if found.rate * wavenumber**found.power * distance > _OPAQUE:
            raise ValueError(
                f"an absorption of {given[0]:g} would leave nothing of these traces: its unit is decibels over the "
                f"data's length and frequency^{given[1]:g}. 1 dB/(cm MHz^{given[1]:g}) is "
                f"{100 * 1e6 ** -given[1]:.3g} in m and Hz, and 0.1 in mm and MHz"
            )
        return found

    @property
    def fixes_response(self) -> bool:
        """Whether the response is to be estimated, and the geometry allows for that."""
        return self.is_blind and probe.has_opposite_views(self.rows.sensors, self.region)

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
        most = min(_DEFAULT_NODES[len(wide_axes(self.region))], _DEFAULT_PAIRS / self.points(self.detail))
        finest = min(0.65 * self.physics.speed * self.rows.step, 2 * self.detail)
        return spacing_within(self.region, max(self.detail, finest), most)

    @property
    def spacing(self) -> float:
        return self.request.spacing or self.default_spacing

    @property
    def is_coarse(self) -> bool:
        """Whether the default lattice is too coarse for the bulk of the signal."""
        return self.request.spacing is None and self.spacing * self.spectrum.below(0.8) > math.pi * self.physics.speed

    def points(self, spacing: float) -> int:
        """How many the sensors' faces take, for blobs this far apart."""
        rows = self.rows
        if rows.edges is None:
            return len(rows.sensors)
        return face_points(rows.sensors, rows.edges, self.region, NARROWEST * spacing)[0][..., 0].numel()

    def require_memory(self) -> None:
        nodes = count_nodes(self.region, self.spacing)
        sensors = len(self.rows.sensors)
        times = len(self.rows.times)
        ranges = (self.rows.sensors - self.region.mean(0)).norm(dim=1)
        span = float(ranges.max() - ranges.min() + self.region.diff(dim=0).norm())
        bins = span * BINS_PER_WIDTH / (NARROWEST * self.spacing)
        pairs = nodes * self.points(self.spacing)
        needed = 1.35 * BYTES_PER_PAIR * pairs + 2000 * nodes + 200 * (bins + times) * sensors
        needed += 30 * bins * (bins + times) * (self.request.dimensions == 2)
        job = f"an image of {nodes:.3g} blobs, at a spacing of {self.spacing:g}, from {sensors} sensors"
        require_memory(needed, self.region.device, job, "use a larger spacing, a smaller region or fewer sensors")
        if pairs >= MOST_PAIRS:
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

    def view(self, ratio: float, traces: BlobTraces | None = None) -> View:
        """The lattice with this many times the final spacing, unless that is too small to be worth having."""
        spacing = max(self.spacing, min(self.spacing * ratio, longest_side(self.region) / 10))
        lattice = Lattice(self.region, spacing)
        self.tell(f"imaging on {' × '.join(map(str, lattice.shape))} blobs")
        return View(self.rows, lattice, self.request.dimensions, max(self.spacing, self.detail), traces)

    def fewer_rows(self, data: SensorData) -> Rows:
        """Those of enough sensors for a coarse image."""
        stride = math.ceil(len(self.rows.sensors) / _MOST_SCANNED)
        edges = self.rows.edges
        if stride == 1:
            return self.rows
        return Rows(data.select(slice(None, None, stride)), None if edges is None else edges[::stride])

    def find_phase(self) -> None:
        if self.fixes_response:
            response = probe.best_phase(self.view(COARSE), self.physics, self.spectrum, self.exponent)
            self.physics = replace(self.physics, response=response)

    def find_focus(self, data: SensorData) -> Focus | None:
        if self.timing is None:
            return None
        rows = self.fewer_rows(data)
        focus = scan(rows, self.region, self.request.dimensions, self.physics, self.timing, self.spectrum, self.tell)
        self.physics = focus.best
        return focus
