import os
import sys
import wave

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from gpytorch_wave.data import read, request
from tests.data.recording import POSITIONS, RATE, ROWS, TIMES, TRACES, assert_is_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GIVEN = {"positions": POSITIONS, "sample_rate": RATE}


def write_hdf5(path, datasets, **options):
    with pytest.importorskip("h5py").File(path, "w", **options) as file:
        for name, value in datasets.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            (file if name == "/" else file.create_dataset(name, data=value)).attrs.update(attributes)
    return path


def write_v73(path, variables):
    write_hdf5(path, {name: np.atleast_2d(value).T for name, value in variables.items()}, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def write_sofa(path, **changes):
    """The array is turned a quarter about z and moved, so its stored positions differ from the room's."""
    x, y, z = (POSITIONS - [1, 2, 3]).T
    radius = np.sqrt(x**2 + y**2 + z**2)
    local = np.column_stack([np.degrees(np.arctan2(y, x)) - 90, np.degrees(np.arcsin(z / radius)), radius])
    datasets = {
        "/": (None, {"Conventions": "SOFA"}),
        "Data.IR": TRACES[None],
        "Data.SamplingRate": [RATE],
        "ReceiverPosition": (local[..., None], {"Type": "spherical", "Units": "degree, degree, metre"}),
        "ListenerPosition": [[1, 2, 3]],
        "ListenerView": [[0, 1, 0]],
    }
    return write_hdf5(path, datasets | changes)


@pytest.mark.parametrize(
    ("arrays", "arguments"),
    [
        ({"inputs": ROWS[:, :4], "values": ROWS[:, 4]}, {}),
        (dict(zip(["x", "y", "z", "t", "value"], ROWS.T, strict=True)), {}),
        ({"rows": ROWS}, {}),
        ({"positions": POSITIONS, "times": TIMES, "traces": TRACES}, {}),
        ({"positions": POSITIONS.T, "fs": RATE, "data": TRACES.T}, {}),
        ({"where": POSITIONS, "rate": RATE, "data": TRACES}, {"positions": "where", "sample_rate": "rate"}),
        ({"a": TRACES, "b": -TRACES}, GIVEN | {"variable": "a"}),
        ({"frames": np.stack([-TRACES, TRACES], axis=2)}, GIVEN | {"index": 1}),
    ],
)
@pytest.mark.parametrize("kind", ["npz", "mat", "v73"])
def test_named_arrays(tmp_path, kind, arrays, arguments):
    path = tmp_path / f"recording.{kind}"
    {"npz": lambda *_: np.savez(path, **arrays), "mat": savemat, "v73": write_v73}[kind](path, arrays)
    assert_is_recording(read(path, **arguments))


def test_npy_with_a_positions_file_and_a_start_time(tmp_path):
    np.save(tmp_path / "traces.npy", TRACES.T)
    np.save(tmp_path / "mm.npy", POSITIONS * 1000)
    data = read(
        tmp_path / "traces.npy",
        positions=tmp_path / "mm.npy",
        length_unit="mm",
        sample_rate=RATE,
        start_time=-2,
    )
    assert_is_recording(data, ROWS - [0, 0, 0, 2, 0])


def test_nested_structs_and_spherical_positions(tmp_path):
    radius = np.linalg.norm(POSITIONS, axis=1)
    mics = {"az": np.arctan2(*POSITIONS.T[1::-1]), "col": np.arccos(POSITIONS[:, 2] / radius), "r": radius}
    savemat(tmp_path / "a.mat", {"out": {"run": {"image": TRACES.T, "fs": RATE, "note": "text"}}, "m": mics})
    assert_is_recording(read(tmp_path / "a.mat", positions="m.az,m.col,m.r", coordinates="spherical"))


def test_square_traces_need_their_axis_order(tmp_path):
    path = write_v73(tmp_path / "square.mat", {"out/p": TRACES[:, :4]})
    with pytest.raises(ValueError, match="either axis"):
        read(path, **GIVEN)
    assert_is_recording(read(path, axes="sensors,time", **GIVEN), ROWS[ROWS[:, 3] < TIMES[4]])


def test_two_candidate_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", raw=TRACES, filtered=TRACES)
    with pytest.raises(ValueError, match=r"`variable` among raw \(4, 9\), filtered"):
        read(tmp_path / "two.npz", **GIVEN)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_is_scaled_to_full_scale(tmp_path, width):
    levels = np.round(TRACES.T.ravel() * 2 ** (8 * width - 1)) + 128 * (width == 1)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((4, width, RATE, 0, "NONE", ""))
        file.writeframes(b"".join(int(n).to_bytes(width, sys.byteorder, signed=width > 1) for n in levels))
    assert_is_recording(read(tmp_path / "a.wav", positions=POSITIONS), atol=2.0 ** (-8 * width))


def test_ipasc(tmp_path):
    datasets = {f"meta_data_device/detectors/{8 + k}/detector_position": POSITIONS[k] for k in range(4)}
    datasets["binary_time_series_data"] = np.stack([-TRACES, TRACES], axis=2)[..., None]
    path = write_hdf5(tmp_path / "scan.hdf5", datasets | {"meta_data/ad_sampling_rate": RATE})
    with pytest.raises(ValueError, match="`index`"):
        read(path)
    for index in (1, (1, 0)):
        assert_is_recording(data := read(path, index=index))
    assert data.names == ["8", "9", "10", "11"]


def test_sofa_places_receivers_in_the_room_and_applies_delays(tmp_path):
    rows = ROWS.copy()
    rows[9:18, 3] += 2 / RATE
    assert_is_recording(read(write_sofa(tmp_path / "a.sofa", **{"Data.Delay": [[0, 2, 0, 0]]})), rows)


def test_sofa_joins_measurements_only_of_one_source(tmp_path):
    moved = {
        "Data.IR": TRACES[:, None],
        "ReceiverPosition": np.zeros((1, 3, 1)),
        "ListenerPosition": POSITIONS,
    }
    assert_is_recording(read(write_sofa(tmp_path / "moved.sofa", **moved)))
    sources = {"Data.IR": np.stack([-TRACES, TRACES]), "SourcePosition": np.eye(3)[:2]}
    path = write_sofa(tmp_path / "sources.sofa", **sources)
    with pytest.raises(ValueError, match="choose one with `index`"):
        read(path)
    assert_is_recording(read(path, index=1))


WRITERS = {
    "npy": np.save,
    "npz": np.savez_compressed,
    "mat": lambda path, traces: savemat(path, {"s": {"p": traces}}, do_compression=True),
    "wav": lambda path, traces: wavfile.write(path, RATE, traces.T),
    "h5": lambda path, traces: write_hdf5(path, {"p": traces}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"a.{suffix}", TRACES)
    assert_is_recording(read(path, **GIVEN))
    whole = path.read_bytes()
    for length in [3, *range(len(whole) - 32, 3, -max(16, len(whole) // 20))]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated|no numeric arrays"):
            read(path, **GIVEN)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_SAMPLES"])
@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "wav"])
def test_limits_see_through_compression(tmp_path, monkeypatch, suffix, limit):
    monkeypatch.setattr(request, limit, 3000)
    WRITERS[suffix](path := tmp_path / f"a.{suffix}", np.zeros((4, 1000)))
    with pytest.raises(ValueError, match="size limit"):
        read(path, **GIVEN)


def test_a_huge_hdf5_dataset_is_refused_unread(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("p", shape=(4, 10**11), dtype="f8", compression="gzip")
    with pytest.raises(ValueError, match="size limit"):
        read(tmp_path / "a.h5", **GIVEN)


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_nothing_is_unpickled(tmp_path, suffix):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    WRITERS[suffix](path := tmp_path / f"a.{suffix}", np.array([Trap()]))
    with pytest.raises(ValueError, match="pickled"):
        read(path, **GIVEN)
    assert not (tmp_path / "unpickled").exists()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "arguments", "sensors", "duration"),
    [
        ("line_array", {"positions": "line:0.03", "axes": "time,sensors"}, 100, 3622 / 11250),
        (
            "anechoic_sphere",
            {"positions": "azimuth,colatitude,radius", "coordinates": "spherical"},
            86,
            1430 / 44100,
        ),
        (
            "photoacoustic_two_discs",
            {"positions": "ring:43.8mm", "axes": "sensors,time", "sample_rate": 5e7},
            512,
            1999 / 5e7,
        ),
    ],
)
def test_measured_recordings(outside_data, name, arguments, sensors, duration):
    data = read(outside_data / "measured" / f"{name}.mat", **arguments)
    assert len(data.positions) == sensors
    assert float(data.inputs[:, 3].max()) == pytest.approx(duration)
