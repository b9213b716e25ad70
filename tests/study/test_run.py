import json

import pytest

from gpytorch_wave.study import Plan, experiments, run, run_study

PLAN = Plan(cells=56, layouts=2, sensor_counts=(10,), error_spacing=0.04)


@pytest.mark.filterwarnings("ignore:.*too fine")
def test_a_small_study_resumes_after_an_interruption(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(experiments, "sensitivity_errors", interrupt)
        run_study(PLAN, tmp_path, None, 0, None)
    fits, fit = [], run.fit
    monkeypatch.setattr(run, "fit", lambda data, kinds, **options: fits.append(kinds) or fit(data, kinds, **options))
    tables = run_study(PLAN, tmp_path, None, 0, None)
    assert fits == [["position", "velocity"]]

    errors = json.loads((tmp_path / "tasks/mix-estimation-10.json").read_text())
    assert errors["u0 L2"] < 0.174 and f"| u0 L2 | {errors['u0 L2']:.2g} (0.174) |" in tables
    assert all((tmp_path / name).exists() for name in ("sensitivity.png", "point_source.png", "mix/slices.png"))
    with pytest.raises(ValueError, match="other settings"):
        run_study(PLAN, tmp_path, None, 1, None)
