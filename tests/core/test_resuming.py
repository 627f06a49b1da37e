"""A penalized fit that was stopped goes on from its checkpoints."""

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._cli import main
from bayes_spfa._pml import resuming
from bayes_spfa._pml.objective import Objective
from tests.helpers import frame_of, read, small_model

MODELS = {
    "default": (lambda: bs.Model(read(bs.simulate(500, 8, pacing=True)), basis=5), None),
    "uniform": (lambda: small_model(scale="uniform", basis=5), 3),
}


@pytest.fixture
def passes(monkeypatch):
    """Counts the evaluations of any objective, and interrupts the one numbered ``stop``."""
    real, count = Objective.__call__, {"done": 0, "stop": None}

    def counting(objective, coefficients):
        count["done"] += 1
        if count["done"] == count["stop"]:
            raise KeyboardInterrupt
        return real(objective, coefficients)

    def passes(work, stop=None):
        count.update(done=0, stop=stop)
        if stop is None:
            return work(), count["done"]
        with pytest.raises(KeyboardInterrupt):
            work()

    monkeypatch.setattr(Objective, "__call__", counting)
    return passes


@pytest.mark.parametrize("name", MODELS)
def test_a_rerun_does_only_the_rest_and_gives_the_same_fit(name, passes, tmp_path):
    model, starts = MODELS[name][0](), MODELS[name][1]
    whole, all_passes = passes(lambda: model.fit(starts=starts))
    assert whole.pacing == (name == "default")
    left = []
    for share in (0.8, 0.97):
        options = {"starts": starts, "checkpoint": tmp_path / str(share)}
        passes(lambda options=options: model.fit(**options), int(share * all_passes))
        again, count = passes(lambda options=options: model.fit(**options))
        left.append(count / all_passes)
        assert np.array_equal(again._refit.start, whole._refit.start)
        assert (again.smoothing, again.quadrature) == (whole.smoothing, whole.quadrature)
        assert again.optima.equals(whole.optima)
    assert left[1] < 0.3
    assert left[1] < left[0] < 1


def test_a_long_last_climb_keeps_its_place(passes, tmp_path, monkeypatch):
    model = small_model()
    whole, all_passes = passes(model.fit)
    monkeypatch.setattr(resuming, "_INTERVAL", 0)
    passes(lambda: model.fit(checkpoint=tmp_path), all_passes - 1)
    again = passes(lambda: model.fit(checkpoint=tmp_path))[0]
    assert again.converged
    assert again.optima["iterations"][0] < whole.optima["iterations"][0]
    assert again.eta2()["estimate"] == pytest.approx(whole.eta2()["estimate"], abs=1e-4)


def test_other_data_and_other_settings_do_not_use_them(passes, tmp_path):
    small_model().fit(checkpoint=tmp_path)
    for model in (
        small_model(read(frame_of(seed=2))),
        small_model(basis=5),
    ):
        assert passes(lambda own=model: own.fit(checkpoint=tmp_path))[1] == passes(model.fit)[1]


def test_the_command_line_resumes_and_then_clears_up(tmp_path, monkeypatch):
    frame_of().to_csv(tmp_path / "data.csv", index=False)
    arguments = ["fit", str(tmp_path / "data.csv"), "--responses", "y_*", "--times", "t_*", "--method", "pml"]

    def status():
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--no-report", "--out", str(tmp_path / "out")])
        return stop.value.code

    def interrupted(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("bayes_spfa._pml.estimate.polished", interrupted)
        assert status() == 130
    monkeypatch.setattr("bayes_spfa._pml.estimate.choose_smoothing", interrupted)
    monkeypatch.setattr("bayes_spfa._pml.multistart._rough_start", interrupted)
    assert status() == 0
    assert bs.load(tmp_path / "out").converged
    assert not (tmp_path / "out" / "checkpoints").exists()
