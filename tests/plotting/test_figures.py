import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave import plotting
from gpytorch_wave.data.file_units import Unit, Units
from gpytorch_wave.simulation import RadialSource, bump
from tests.scenes import BUMP, SHELL, SPEED, fitted_pair, record


def test_names_from_files_stay_text():
    data, result = fitted_pair()
    named = gw.SensorData(data.inputs, data.values)
    named.names = [rf"$\frac{{{index}$" for index in range(len(data.positions))]
    figure = plotting.plot_traces(replace(result, sensors=result.sensors._replace(names=named.names)), named, count=2)
    figure.savefig(io.BytesIO())  # as mathematics, these names would not parse
    worst = int(result.sensors.explained_variance.argmin())
    assert named.names[worst] in figure.axes[-1].get_title()


def test_slices_and_profiles_show_the_estimate_over_the_truth():
    _, result = fitted_pair()
    truth = {"position": BUMP, "velocity": SHELL}
    images = [axes.images[0].get_array() for axes in plotting.plot_slices(result, truth).axes if axes.images]
    curves = [[line.get_ydata() for line in axes.lines] for axes in plotting.plot_profiles(result, truth).axes]
    for true, mean in (images[:2], images[3:5], curves[0][::-1]):
        assert np.linalg.norm(true - mean) < 0.2 * np.linalg.norm(true)


def test_the_likelihood_map_peaks_at_the_source():
    source = RadialSource("velocity", (0.3, 0.65, 0.4), bump(0.08, 300.0), 0.08)
    data, box = record([source], 5), ((0, 0, 0), (1, 1, 1))
    figure = plotting.plot_likelihood_map(data, box, speed=SPEED, radius=0.09, noise=0.02, resolution=21)
    assert torch.tensor(figure.axes[1].lines[-1].get_xydata()[0]).tolist() == pytest.approx([0.3, 0.65])


def test_figures_are_drawn_in_the_files_units():
    plain, result = fitted_pair()
    data = plain.window()
    data.units = units = Units(Unit("mm", 1e-3, "m"), Unit("ms", 1e-3, "s"), Unit("mPa", 1e-3, "Pa"))
    for bare, scaled in [
        (plotting.plot_traces(result, plain, 2), plotting.plot_traces(result, data, 2)),
        (plotting.plot_profiles(result), plotting.plot_profiles(result, units=units)),
        (plotting.plot_location(result, plain), plotting.plot_location(result, data)),
    ]:
        for before, after in zip(bare.axes[0].lines, scaled.axes[0].lines, strict=True):
            np.testing.assert_allclose(after.get_xydata(), 1000 * before.get_xydata())
    bare, scaled = plotting.plot_slices(result), plotting.plot_slices(result, units=units)
    np.testing.assert_allclose(scaled.axes[0].get_xlim(), 1000 * np.array(bare.axes[0].get_xlim()))
    np.testing.assert_allclose(scaled.axes[2].images[0].get_array(), bare.axes[2].images[0].get_array())
    assert scaled.axes[2].get_title() == "v₀ (mPa/ms), mean" and scaled.axes[2].get_xlabel() == "x (mm)"


def test_traces_are_shown_without_the_hum_that_a_saved_fit_remembers(tmp_path):
    clean = record([BUMP])
    data = gw.SensorData(
        clean.inputs, clean.values + 0.3 + 0.2 * torch.sin(90 * clean.inputs[:, 3] + clean.sensor_index)
    )
    gw.fit(data, ["position"]).save(tmp_path / "fit.npz")
    result = replace(gw.load(tmp_path / "fit.npz"), notes=[])
    dots, mean = plotting.plot_traces(result, data, count=1).axes[0].lines
    assert np.sqrt(np.square(dots.get_ydata() - np.interp(dots.get_xdata(), *mean.get_data())).mean()) < 0.04
