"""The manual's table of kinds and options is what `fit` accepts."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpytorch_wave as gw
from gpytorch_wave.scene.recording import Recording
from gpytorch_wave.scene.sources import KINDS
from tests.scenes import BUMP, SPEED, record

LINES = (
    (Path(__file__).parents[2] / "docs/fitting.md").read_text("utf-8").split("| kind | `gains` |")[1].split("\n\n")[0]
)
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")] for line in f"|kind|gains|{LINES}".splitlines()
)
TABLE = {
    kind: dict(zip(HEADER[1:], cells, strict=True)) for kinds, *cells in ROWS for kind in re.findall(r"\w+", kinds)
}
OPTIONS = {
    "gains": {"gains": True},
    "walls": {"walls": gw.Wall.box((-1, -1, -1), (2, 2, 2))[:4]},
    "response": {"response": ([0.0, 0.01], [1.0, -1.0])},
    "dimensions": {"dimensions": 2},
    "nonnegative": {"nonnegative": True},
    "spacing": {"spacing": 0.2},
    "SVGP": {"method": "svgp"},
    "streams": {},
    "checkpoint": {"checkpoint": "progress.pt"},
}


class Accepted(Exception):
    pass


@pytest.fixture
def accepts(tmp_path, monkeypatch):
    def stop(*arguments):
        raise Accepted

    data = record([BUMP], 4, 10)
    np.save(tmp_path / "rows.npy", np.column_stack([data.inputs, data.values]))
    for name in ("table", "count"):  # a solver that turns to the rows has accepted the request
        monkeypatch.setattr(Recording, name, property(stop))

    def verdict(kind, *names):
        options = {key: value for name in names for key, value in OPTIONS[name].items()}
        with pytest.raises((Accepted, ValueError)) as outcome:
            gw.fit(gw.SensorStream(tmp_path) if "streams" in names else data, [kind], speed=SPEED, **options)
        return "yes" if outcome.type is Accepted else "no"

    return verdict


def test_the_table_is_the_codes(accepts):
    assert {kind: {name: accepts(kind, name) for name in OPTIONS} for kind in KINDS if kind in TABLE} == TABLE
    assert set(TABLE) == {path.stem for path in Path(gw.__file__).parent.glob("scene/sources/*.py")} & set(KINDS)


def test_the_options_of_a_kind_go_with_each_other(accepts):
    for kind, row in TABLE.items():
        taken = {name for name, verdict in row.items() if verdict == "yes"}
        for left_out in ("walls", "dimensions") if kind == "field" else ("",):  # the exception that the manual states
            assert accepts(kind, *(taken - {left_out})) == "yes"
    assert accepts("field", "walls", "dimensions") == "no"
