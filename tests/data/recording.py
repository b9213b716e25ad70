"""A small recording that the reader tests save in many forms."""

import numpy as np

_random = np.random.default_rng(0)
POSITIONS = _random.uniform(-1, 1, (4, 3)).round(4)
RATE = 8000
TIMES = np.arange(9) / RATE
TRACES = _random.uniform(-0.9, 0.9, (4, 9)).round(5)
NAMES = ["N", "E", "S", "W"]
ROWS = np.column_stack([POSITIONS.repeat(9, axis=0), np.tile(TIMES, 4), TRACES.ravel()])


def assert_is_recording(data, rows=ROWS, atol=1e-14):
    found = np.column_stack([data.inputs, data.values])
    np.testing.assert_allclose(found, rows, rtol=1e-13, atol=atol)


def as_text(rows=ROWS, delimiter=",", decimal=".", labels=None):
    lines = [delimiter.join(f"{cell:.12g}".replace(".", decimal) for cell in row) for row in rows]
    if labels is not None:
        lines = [f"{label}{delimiter}{line}" for label, line in zip(labels, lines, strict=True)]
    return "\n".join(lines) + "\n"
