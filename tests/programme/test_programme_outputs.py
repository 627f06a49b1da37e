"""The plots, the report's parts and the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs
from bayes_spfa._cli import main
from benchmarks.programme import read
from tests.helpers import frame_of, ignoring, small_model
from tests.programme.conftest import USUAL, sitting

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def run(capsys, *arguments, status=0):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    output = capsys.readouterr()
    assert stop.value.code == status, output.err
    return output.out + output.err


def test_the_plots_show_their_tables(usual):
    table = usual.preknowledge("Q01..Q05")
    flagged = bs.plots.preknowledge(usual, "Q01..Q05", ax=Figure()).lines[-1].get_xydata()
    np.testing.assert_array_equal(flagged, table.loc[table["p_value"] <= 0.01, ["times_z", "responses_z"]])
    assert (
        len(bs.plots.rushing(usual, ax=Figure()).lines[-1].get_xdata())
        == (usual.rushing()["p_value"] <= 0.01).sum()
    )
    line = bs.plots.score_table(usual, ax=Figure()).lines[0].get_xydata()
    np.testing.assert_array_equal(line, usual.score_table()[["total", "ability"]])
    dots = bs.plots.classify(usual, total=9, ax=Figure()).lines[-1].get_xydata()
    np.testing.assert_array_equal(dots, usual.classify(total=9)[["total", "probability"]])
    curve = bs.plots.testing_time(usual, "Q01..Q03", 300, ax=Figure())[0].lines[0].get_data()
    assert np.interp(300 / 60, *curve) == pytest.approx(
        usual.testing_time("Q01..Q03", 300)["out_of_time"][0], abs=0.001
    )


@pytest.mark.parametrize("kind", ["times", "responses"])
def test_one_kind_alone_is_tested_and_drawn(kind):
    fit = small_model(small_model().data.only(kind), family="baseline").fit(starts=1)
    assert bs.plots.preknowledge(fit, "Q01", ax=Figure()).get_xlabel() == "Normal quantile"
    assert set(fit.speededness()["by"]) == {"all", "time" if kind == "times" else "ability"}
    with pytest.raises(bs.InputError, match="needs"):
        (bs.plots.score_table if kind == "times" else bs.plots.testing_time)(fit)


def test_the_commands(capsys, tmp_path):
    frame = (
        sitting(USUAL, 400, 3, 0.5)
        .filter(regex="Q0[1-6]")
        .rename(columns=lambda name: name.replace("Q01", "<b>"))
    )
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    earlier = sitting(USUAL, 600, 0).rename(columns=lambda name: name.replace("Q01", "<b>"))
    bs.Model(read(earlier, ["<b>", *USUAL.names[1:6]]), family="baseline").fit(starts=1).save(
        tmp_path / "earlier"
    )
    (tmp_path / "spec.toml").write_text(f"[model]\nanchors = {json.dumps(str(tmp_path / 'earlier'))}")
    fitting = [
        "fit",
        data,
        "--responses",
        "y_*",
        "--times",
        "t_*",
        "--method",
        "pml",
        "--no-report",
        "--starts",
        1,
    ]
    run(
        capsys,
        *fitting,
        "--spec",
        tmp_path / "spec.toml",
        "--anchors-except",
        "Q02",
        "--out",
        folder := tmp_path / "fit",
    )
    assert "would be lost" in run(capsys, *fitting, "--anchors", folder, "--out", folder, status=2)
    fit, out = bs.load(folder), tmp_path / "out.csv"
    assert json.loads((folder / "summary.json").read_text())["population"][0]["anchors"] == 5
    for name in ("population", "drift"):
        pd.testing.assert_frame_equal(pd.read_csv(folder / f"{name}.csv"), getattr(fit, name)())
    commands = {
        "score-table --items Q02..Q05": fit.score_table("Q02..Q05"),
        f"classify {data} --total 4": fit.classify(total=4),
        "testing-time --limit 600 --share 0.9": fit.testing_time(limit=600, shares=0.9),
        "speededness --late 0.3": fit.rushing(late=0.3),
        f"speededness {data} --time-unit s": fit.rushing(new=data),
        "score": fit.scores(),
        "preknowledge --items Q02,Q03": fit.preknowledge("Q02,Q03"),
        "residuals": fit.residuals(),
        "to-mirt": fit.to_mirt(),
    }
    for (name, *flags), expected in zip(map(str.split, commands), commands.values(), strict=True):
        printed = run(capsys, name, folder, *flags, "--out", out)
        numbers = expected.select_dtypes("number")
        np.testing.assert_allclose(pd.read_csv(out)[numbers.columns], numbers, atol=1e-9)
        assert name != "classify" or "accuracy" in printed
    assert "Name one with --out" in run(capsys, "speededness", folder, data, status=2)
    assert "would be lost" in run(capsys, "residuals", folder, data, "--out", data, status=2)
    run(capsys, "report", folder, "--total", 4, "--limit", 600, "--suspected", "Q02,Q03")
    page = (folder / "report.html").read_text()
    for question in (
        "anchors&#39; scale?",
        "total score mean?",
        "how surely?",
        "test take?",
        "rushed?",
        "suspected items?",
    ):
        assert question in page
    assert f"{fit.classification(total=4)['accuracy']:.1%} of the decisions are right" in page
    assert ("<b>" in page, "&lt;b&gt;:time" in page) == (False, True)


def test_a_fit_that_did_not_converge_says_so():
    with ignoring(bs.ConvergenceWarning):
        fit = small_model().fit(starts=1, max_iterations=1)
    assert "NOT CONVERGED" in [text.get_text() for text in bs.plots.score_table(fit, ax=Figure()).texts]
    with pytest.warns(bs.ConvergenceWarning):
        bs.Model(bs.read_data(frame_of(), responses="y_*"), anchors=fit)
