import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._cli import demo, main
from bayes_spfa._cli.options import Job
from tests.helpers import ROOT, frame_of

COLUMNS = ["--responses", "y_*", "--times", "t_*", "--id", "id"]
SMALL = [*COLUMNS, "--basis", "5", "--starts", "1", "--no-report"]


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        output = capsys.readouterr()
        assert stop.value.code == status, output.err
        return output

    return run


@pytest.fixture
def data(tmp_path):
    frame = frame_of().rename(columns=lambda name: name.replace("Q01", "=1+1"))
    frame.assign(id=[f"{k:04}" for k in range(300)][::-1]).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.mark.parametrize("method", ["pml", "bootstrap", "laplace", "nuts"])
def test_fit_writes_its_files(run, data, tmp_path, method):
    out = tmp_path / "out"
    status = 3 if method == "nuts" else 0  # so few draws do not mix
    flags = "--method", method, "--draws", 20, "--chains", 2
    output = run("fit", data, *SMALL, *flags, "--out", out, status=status)
    summary = json.loads((out / "summary.json").read_text())
    assert [summary[key] for key in ("n_persons", "n_responses", "n_times")] == [300, 4, 4]
    assert summary["converged"] == (method != "nuts") == ("NOT CONVERGED" not in output.out)
    assert summary["penalized_loglik"] < summary["loglik"]
    assert (summary["eta2"]["lower"] is None) == (method == "pml")
    assert summary["seconds"]["fit"] > 0
    assert ({"max_rhat", "min_ess_bulk", "divergences"} <= set(summary.get("sampler", ()))) == (
        method == "nuts"
    )
    scores = pd.read_csv(out / "scores.csv", dtype={"id": str})
    assert (
        ",".join(scores)
        == "id,ability,ability_sd,slowness,slowness_sd,ability_responses_only,ability_responses_only_sd"
    )
    assert scores["id"][0] == "0299"
    residuals = pd.read_csv(out / "residuals.csv")
    assert ",".join(residuals) == "first,second,residual,lower,upper,flagged"
    assert residuals["first"][0] == "'=1+1:time"
    assert not (out / "checkpoints").exists()
    run(
        "score",
        out,
        data,
        "--out",
        tmp_path / "again.csv",
        "--plausible-values",
        2,
        "--person-fit",
        status=status,
    )
    again = pd.read_csv(tmp_path / "again.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(again[list(scores)], scores, atol=1e-10)
    assert {"ability_2", "times_p_value"} < set(again)


def test_flags_win_over_the_specification(run, data, tmp_path):
    (tmp_path / "spec.toml").write_text(
        '[data]\ntrim = 0.02\ntimes = "x*"\n[model]\nbasis = 9\nmonotone = ["Q02"]\n'
    )
    flags = ["--smoothing", "times=1e-3, copula=auto", "--family", "responses=2pl", "--method", "pml"]
    run("fit", data, "--spec", tmp_path / "spec.toml", *SMALL, *flags, "--out", tmp_path / "out")
    fit = bs.load(tmp_path / "out")
    settings = fit.model.settings
    assert (settings["basis"], settings["monotone"], fit.data.recipe.spec.trim) == (5, ["Q02"], 0.02)
    assert (settings["family"]["responses"], fit.smoothing["times"]) == ("2pl", 1e-3)


def test_simulate_describe_compare_and_report(run, tmp_path):
    data = tmp_path / "simulated.csv"
    run("simulate", "--persons", 300, "--items", 4, "--out", data)
    assert "kurtosis" in run("describe", data, *COLUMNS).out
    for family in ("spline", "baseline"):
        run(
            "fit",
            data,
            *SMALL,
            "--family",
            family,
            "--method",
            "pml",
            "--drop-flagged",
            "--out",
            tmp_path / family,
        )
    run("compare", tmp_path / "spline", tmp_path / "baseline", "--out", tmp_path / "risks.csv")
    assert len(pd.read_csv(tmp_path / "risks.csv").dropna(subset="difference_se")) == 2
    run("report", tmp_path / "spline")
    assert "Q03" in (tmp_path / "spline" / "report.html").read_text(encoding="utf-8")
    run("simulate", "--fit", tmp_path / "spline", "--persons", 7, "--out", tmp_path / "more.csv")
    assert pd.read_csv(tmp_path / "more.csv").shape == (7, 11)
    assert "inputs" in run("score", tmp_path / "spline", data, "--out", data, status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--responses", "z*"], "z*"),
        (["--time-unit", "hours"], "hours"),
        (["--smoothing", "little"], "little"),
        (["--missing", "responses=[9"], "--missing"),
        (["--spec", "absent.toml"], "absent.toml"),
        (["--out", "."], "no saved fit"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, data, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    error = run("fit", data, *SMALL, "--out", "out", *arguments, status=2).err
    assert message in error
    assert error.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "stop",
    [
        pytest.param(None, id="kill"),
        pytest.param(
            signal.SIGINT,
            id="interrupt",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C would reach the whole console"),
        ),
    ],
)
@pytest.mark.slow
def test_a_stopped_run_keeps_its_work_and_resumes(run, data, tmp_path, monkeypatch, stop):
    out = tmp_path / "out"
    arguments = ["fit", str(data), *SMALL, "--method", "bootstrap", "--draws", "80"]
    command = [sys.executable, "-m", "bayes_spfa", *arguments, "--out", str(out)]
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)} if stop else {}
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, **restore) as process:
        while not any(out.glob("checkpoints/*-4.npz")) and process.poll() is None:
            time.sleep(0.01)
        if stop:
            process.send_signal(stop)
        else:
            process.kill()
        assert "Traceback" not in process.communicate()[1]
    assert bs.load(out).method == "pml"
    done = {path.stem.split("-")[1] for path in out.glob("checkpoints/*.npz")} & set(map(str, range(80)))
    run(*arguments, "--out", tmp_path / "whole")
    from bayes_spfa._results import draws

    real, calls = draws.replicate, []
    monkeypatch.setattr(draws, "replicate", lambda shared, k: calls.append(str(k)) or real(shared, k))
    monkeypatch.delattr(bs.Model, "fit")
    run(*arguments, "--out", out)
    assert len(calls) == 80 - len(done) == len(set(calls) - done)
    assert np.array_equal(bs.load(out)._ensemble.draws, bs.load(tmp_path / "whole")._ensemble.draws)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bayes_spfa", "fit", "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "--responses" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {
        "pymc",
        "numba",
        "pandas",
    }


def test_a_short_demo_recovers_the_inverted_u(run, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "PERSONS", 1000)
    for name in ("FIRST_DRAWS", "MOST_DRAWS"):
        monkeypatch.setattr(f"bayes_spfa._bayes.sampling.{name}", 15)
    monkeypatch.setattr(demo, "Job", lambda seed: Job(seed=seed, chains=1, starts=1))
    output = run("demo", "--out", tmp_path / "demo", status=3).out  # so few draws do not mix
    assert re.search(r"truth +penalized +posterior.*\neta2 +0.49 ", output)
    assert "simulated data" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    curve = bs.load(tmp_path / "demo").ability_given_slowness(demo._POINTS)["estimate"].to_numpy()
    assert curve.argmax() == 2
    assert max(curve[0], curve[-1]) < 0


def test_item_features_are_regressed_on_and_predict(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bs.simulate(200, 8).to_csv("data.csv", index=False)
    features = pd.DataFrame({"item": [f"Q0{k}" for k in range(1, 9)], "words": range(10, 90, 10)})
    features.to_csv("features.csv", index=False)
    features[:2].assign(item=["007", "=new"]).to_csv("new.csv", index=False)
    run("fit", "data.csv", *SMALL, "--method", "laplace", "--item-data", "features.csv", "--out", "fit")
    run("predict-items", "fit", "new.csv", "--out", "predicted.csv")
    fit, predicted = bs.load("fit"), pd.read_csv("predicted.csv")
    assert np.allclose(pd.read_csv("fit/item_regression.csv")["se"], fit.item_regression()["se"])
    assert predicted["item"].tolist() == ["007", "'=new"]
    assert np.allclose(predicted["difficulty"], fit.predict_items("new.csv")["difficulty"])
    run("predict-items", "fit", "new.csv", "--out", "new.csv", status=2)
