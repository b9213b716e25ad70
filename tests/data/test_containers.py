"""What binary files state about their numbers, and reading a window of any format."""

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from gpytorch_wave.data import read, request
from gpytorch_wave.data.parsing import npz, text
from gpytorch_wave.data.readers import five_columns
from tests.data.recording import NAMES, POSITIONS, RATE, ROWS, TIMES, TRACES, as_text, assert_is_recording
from tests.data.test_binary_files import GIVEN, write_hdf5, write_sofa, write_v73

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write_ipasc(path, traces, **stated):
    datasets = {f"meta_data_device/detectors/{k}/detector_position": POSITIONS[k] for k in range(4)}
    datasets |= {f"meta_data/{name}": value for name, value in (stated | {"ad_sampling_rate": RATE}).items()}
    return write_hdf5(path, datasets | {"binary_time_series_data": traces})


def test_hdf5_attributes(tmp_path):
    datasets = {
        "run/p": (TRACES * 500, {"units": "mV", "scale_factor": 2, "sample_rate_kHz": 8}),
        "run/positions": (POSITIONS * 1e3, {"units": "mm"}),
        "/": (None, {"t0": -2.0, "speed_of_sound": 343}),
        "other/fs": 1.0,
    }
    data = read(write_hdf5(tmp_path / "a.h5", datasets))
    assert_is_recording(data, ROWS - [0, 0, 0, 2, 0])
    assert data.speed == 343
    with pytest.warns(UserWarning, match="speed of sound, 343, was not used"):
        assert read(tmp_path / "a.h5", variable="run.p", positions=POSITIONS).speed is None
    timed = {"p": TRACES, "t": (TIMES * 1e6, {"unit": "us"}), "positions": (POSITIONS, {"units": "m"})}
    assert_is_recording(read(write_hdf5(tmp_path / "b.h5", timed)))
    with pytest.warns(UserWarning, match="p.gain = 20, which was not used"):
        read(write_hdf5(tmp_path / "c.h5", {"p": (TRACES, {"gain": 20})}), **GIVEN)


@pytest.mark.parametrize("scale", [1, 3, 1000])
def test_five_channels_are_not_rows(tmp_path, scale):
    samples = np.random.default_rng(0).normal(size=(200, 5)) * scale
    samples[:120] = 0
    np.save(path := tmp_path / "a.npy", samples if scale == 1 else samples.astype(np.int16))
    with pytest.raises(ValueError, match="five channels, which need `positions`"):
        read(path)
    assert len(read(path, columns="x,y,z,t,value")) == 200


def test_further_axes_are_not_taken_for_time(tmp_path):
    np.save(path := tmp_path / "a.npy", np.stack([-TRACES, TRACES, -TRACES]))
    with pytest.raises(ValueError, match="name all in `axes`"):
        read(path, index=1, **GIVEN)
    assert_is_recording(read(path, index=1, axes="wavelengths,sensors,time", **GIVEN))
    path = write_hdf5(tmp_path / "a.h5", {"p": (np.load(path), {"DIMENSION_LABELS": ["frame", "channel", "time"]})})
    assert_is_recording(read(path, index=1, **GIVEN))


@pytest.mark.parametrize("write", [savemat, write_v73])
def test_a_vector_for_each_channel(tmp_path, write):
    write(path := tmp_path / "a.mat", dict(zip("ABCD", TRACES, strict=True)) | {"Tinterval": 1 / RATE, "Tstart": -2})
    assert_is_recording(read(path, positions=POSITIONS), ROWS - [0, 0, 0, 2, 0])
    assert read(path, positions="line:1", variable="D,A").values[::9].tolist() == TRACES[[3, 0], 0].tolist()


def test_cells_and_struct_arrays_of_v73(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = write_v73(tmp_path / "a.mat", {"Trans/ElementPos": np.ones((4, 5))})
    with h5py.File(path, "r+") as file:

        def refer(name, arrays, **attributes):
            items = [file.create_dataset(f"#refs#/{name}{k}", data=np.atleast_2d(a).T) for k, a in enumerate(arrays)]
            file.create_dataset(name, data=[[item.ref for item in items]], dtype=h5py.ref_dtype).attrs.update(
                attributes
            )

        refer("buffer", [TRACES.T], MATLAB_class="cell")
        refer("channels", TRACES, MATLAB_class="cell")
        refer("runs/fs", [1, RATE])
        refer("runs/p", [0, TRACES[0]])
    for variable in (None, "buffer.1", "channels"):
        assert_is_recording(read(path, variable=variable, **GIVEN))
    assert_is_recording(read(path, variable="runs.2.p", positions=POSITIONS[:1]), ROWS[:9])


def test_ipasc_poses_gains_and_speed(tmp_path):
    gain = np.linspace(1, 3, 9)
    traces = np.stack([0 * TRACES, 10 * gain * TRACES], axis=2)[:, :, None]
    stated = {"overall_gain": 10, "time_gain_compensation": gain, "speed_of_sound": 1480}
    stated["measurement_spatial_poses"] = poses = np.array([[0] * 6, [0, 0.5, 0, 0, 0, 0]])
    for stored in (traces, traces.T):
        data = read(write_ipasc(tmp_path / "a.hdf5", stored, **stated), index=1)
        assert_is_recording(data, ROWS + [0, 0.5, 0, 0, 0])
    assert data.speed == 1480 and "1480 m/s" in data.notes[-1]
    poses[1, 5] = 0.1
    with pytest.warns(UserWarning, match="turns the device"):
        read(write_ipasc(tmp_path / "a.hdf5", traces, **stated), index=1)


def test_sofa_emitters_and_orientation(tmp_path):
    two = {"Data.IR": np.stack([-TRACES, TRACES], axis=2)[None], "Data.Delay": np.tile([5, 0], (1, 4, 1))}
    assert_is_recording(read(path := write_sofa(tmp_path / "a.sofa", **two), index=[0, 1]))
    with pytest.raises(ValueError, match="one emitter, from 0 to 1"):
        read(path)
    moving = {
        "Data.IR": np.stack([TRACES] * 2),
        "ListenerPosition": np.eye(3)[:2],
        "EmitterPosition": np.eye(3)[None, :, :2],
    }
    with pytest.raises(ValueError, match="choose one with `index`"):
        read(write_sofa(path, **moving))
    with pytest.warns(UserWarning, match="45 degrees from ListenerView"):
        read(write_sofa(path, ListenerUp=[[0, 1, 1]]))


@pytest.mark.parametrize("suffix", ["flac", "aiff", "w64", "rf64"])
def test_other_sound_formats(tmp_path, suffix):
    soundfile.write(path := tmp_path / f"a.{suffix}", TRACES.T, RATE, "PCM_24")
    assert_is_recording(read(path, positions=POSITIONS), atol=2**-22)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        read(path, positions=POSITIONS)


@pytest.mark.parametrize("length", [0, 0xFFFFFFFF, 0x7FFFF000])
def test_a_piped_wav(tmp_path, length):
    soundfile.write(path := tmp_path / "a.wav", TRACES.T, RATE, "DOUBLE")
    contents = bytearray(path.read_bytes())
    at = contents.index(b"data") + 4
    contents[4:8] = contents[at : at + 4] = length.to_bytes(4, "little")
    path.write_bytes(contents)
    assert_is_recording(read(path, positions=POSITIONS))


def test_a_folder_of_sound_files(tmp_path, saved):
    for number, trace in zip([8, 9, 10, 11], TRACES, strict=True):
        soundfile.write(tmp_path / f"take2_mic{number}.wav", trace, RATE, "DOUBLE")
    saved("not sound", "._take2_mic8.wav")
    positions = saved("channel,x,y,z\n" + as_text(POSITIONS[::-1], labels=[11, 10, 9, 8]))
    assert_is_recording(read(tmp_path, positions=POSITIONS))
    assert_is_recording(read(tmp_path, positions=positions))
    (tmp_path / "take2_mic9.wav").unlink()
    with pytest.warns(UserWarning, match="uneven"):
        read(tmp_path, positions="ring:1")
    soundfile.write(tmp_path / "take2_mic9.wav", TRACES[1], 2 * RATE)
    with pytest.raises(ValueError, match="differ in sample rate"):
        read(tmp_path, positions=POSITIONS)


LONG = np.random.default_rng(2).uniform(-1, 1, (4, 1500)).round(5)
LONG_TIMES = np.arange(1500) / RATE
LONG_ROWS = np.column_stack([POSITIONS.repeat(1500, axis=0), np.tile(LONG_TIMES, 4), LONG.ravel()])
PLACED = {"positions": POSITIONS}
LONG_FILES = {
    "wav": (lambda path: soundfile.write(path, LONG.T, RATE, "DOUBLE"), PLACED),
    "npy": (lambda path: np.save(path, LONG), GIVEN),
    "rows.npy": (lambda path: np.save(path, LONG_ROWS), {}),
    "npz": (lambda path: np.savez_compressed(path, p=LONG, fs=RATE), PLACED),
    "columns.npz": (lambda path: np.savez(path, p=LONG.T, fs=RATE), PLACED),
    "rows.npz": (lambda path: np.savez(path, inputs=LONG_ROWS[:, :4], values=LONG_ROWS[:, 4]), {}),
    "mat": (lambda path: write_v73(path, {"p": LONG, "fs": RATE}), PLACED),
    "hdf5": (lambda path: write_ipasc(path, LONG), {}),
    "sofa": (lambda path: write_sofa(path, **{"Data.IR": LONG[None]}), {}),
    "csv": (lambda path: path.write_text(as_text(LONG.T)), GIVEN),
    "timed.csv": (lambda path: path.write_text(as_text(np.vstack([LONG_TIMES, LONG]).T)), PLACED),
    "counted.csv": (lambda path: path.write_text("n,a,b,c,d\n" + as_text(LONG.T, labels=range(1, 1501))), GIVEN),
    "rows.csv": (lambda path: path.write_text(as_text(LONG_ROWS)), {}),
    "named.csv": (
        lambda path: path.write_text("mic,x,y,z,t,p\n" + as_text(LONG_ROWS, labels=np.repeat(NAMES, 1500))),
        {},
    ),
}


@pytest.mark.parametrize("name", LONG_FILES)
def test_the_limit_applies_to_the_window(tmp_path, monkeypatch, name):
    write, arguments = LONG_FILES[name]
    write(path := tmp_path / f"a.{name}")
    window = (LONG_TIMES[1100], LONG_TIMES[1102])
    expected = LONG_ROWS[(LONG_ROWS[:, 3] >= window[0]) & (LONG_ROWS[:, 3] <= window[1])]
    assert_is_recording(read(path, window=window, **arguments), expected)
    monkeypatch.setattr(request, "MAX_SAMPLES", 5000)
    monkeypatch.setattr(request, "MAX_BYTES", 45000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 8000)
    monkeypatch.setattr(npz, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(five_columns, "_CHUNK_ROWS", 700)
    monkeypatch.setattr(five_columns, "_JUDGED_ROWS", 700)
    assert_is_recording(read(path, window=window, **arguments), expected)
    with pytest.raises(ValueError, match="size limit.*`window`"):
        read(path, **arguments)
    with pytest.raises(ValueError, match="holds no samples"):
        read(path, window=(5, None), **arguments)


@pytest.mark.parametrize("name", ["fs_kHz", "clock", "dt", "adc_kHz"])
def test_a_named_rate_keeps_its_unit(tmp_path, name):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.h5", "w") as file:
        file["p"] = TRACES
        if name == "clock":
            file.create_dataset(name, data=RATE / 1e3).attrs["units"] = "kHz"
        else:
            file.attrs[name] = 1 / RATE if name == "dt" else RATE / 1e3
    assert_is_recording(read(path, positions=POSITIONS, sample_rate=name))


def test_the_unit_of_displacements_is_not_that_of_positions(tmp_path):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", data=TRACES).attrs["units"] = "nm"
        file["positions"] = POSITIONS
    assert_is_recording(read(path, sample_rate=RATE))
