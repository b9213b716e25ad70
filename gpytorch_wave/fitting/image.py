"""An image, with the background and the clocks of its sensors."""

import torch
from tqdm.auto import tqdm

from ..imaging import fit_volume
from ..proposals.lines import lines_in_rows
from ..results.findings import Findings
from ..scene.media import Refracting
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.traces import TraceGrid
from .calibrated import calibrated
from .stationary import fit_gaussian_image

_SWAMPING = 0.25  # of the power: lines beyond this would spoil a first image too much to be found in its residual


@torch.no_grad()
def fit_image(recording: Recording, request: Request, bar: tqdm) -> Findings:
    data = recording.table
    lines = None
    # The traces of a wide object can pass for lines, so at first only those are taken out that swamp them.
    if recording.has_traces and (found := lines_in_rows(TraceGrid.of(data), data.values)) is not None:
        hum = found.at_rows(data)
        lines = found if len(found.frequencies) and hum @ hum > _SWAMPING * (data.values @ data.values) else None
    if isinstance(request.medium, Refracting):
        return calibrated(recording, lambda rows: fit_gaussian_image(rows, request, bar), lines, request.gains, True)
    return calibrated(recording, lambda rows: fit_volume(rows, request, bar), lines, gains=False, more_lines=True)
