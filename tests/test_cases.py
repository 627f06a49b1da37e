"""Files on which a result was once wrong, and the licensure exam from its file to a pass list."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._cli import main
from bayes_spfa._report import page

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")

EXAM, SCORED = {"id": "id", "responses": "iraw.*", "times": "idur.*"}, "1..170"


def fitted(shared, name, **keys):
    return bs.Model(bs.read_data(shared / "cases" / name, responses="y_*", **keys)).fit()


def test_an_item_that_all_got_right_counts(shared):
    fit = fitted(shared, "all-right-item-total.csv")
    assert (fit.classify(total=6)["above"].sum(), fit.score_table()["total"].max()) == (31, 10)


def test_a_name_that_begins_anothers(shared):
    fit = fitted(shared, "name-is-a-prefix.csv", times="t_*")
    assert fit.classify(total=2, items=["Q01", "Q03", "Q04"])["above"].sum() == 226


def test_a_group_without_times(shared):
    table = (
        fitted(shared, "group-without-times.csv", times="t_*", group="mode").contrasts().set_index("factor")
    )
    assert table["estimate"].isna().to_dict() == {"ability": False, "slowness": True}
    assert "no data" in table["note"]["slowness"]


@pytest.fixture(scope="module")
def exam(shared):
    frame = pd.read_csv(shared / "data" / "licensure.csv.gz").copy()  # in few blocks, or pandas warns
    return frame.assign(total=frame[[f"iraw.{k}" for k in range(1, 171)]].sum(axis=1))


@pytest.mark.slow
def test_the_commands_take_the_exam_to_a_pass_list(shared, exam, tmp_path, capsys):
    flags = [f"--{key}={value}" for key, value in EXAM.items()] + [
        "--group=country",
        "--method=pml",
        "--no-report",
    ]
    for arguments in (
        ["fit", shared / "data" / "licensure.csv.gz", *flags, "--out", tmp_path / "fit"],
        ["classify", tmp_path / "fit", "--total=115", f"--items={SCORED}", "--out", tmp_path / "list.csv"],
    ):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        assert stop.value.code == 0
    table, printed = pd.read_csv(tmp_path / "list.csv"), capsys.readouterr().out
    np.testing.assert_array_equal(table["total"], exam["total"])
    np.testing.assert_array_equal(table["above"], exam["total"] >= 115)
    by_total = table.groupby("total")["probability"]
    assert (by_total.nunique() == 1).all()
    assert by_total.first().round(12).is_monotonic_increasing
    assert "part ways by group" in printed
    for country, share in (exam["total"] >= 115).groupby(exam["country"]).mean().items():
        assert re.search(rf"share_above\[{country}\] +{share:.3f}", printed)


@pytest.mark.slow
def test_repeat_takers_are_judged_as_first_takers_were(exam):
    first, repeat = (exam[exam["attempt"] == attempt] for attempt in ("first", "repeat"))
    keys = EXAM | {"times": None}
    earlier = bs.Model(bs.read_data(first, **keys)).fit()
    later = bs.Model(bs.read_data(repeat, **keys), anchors=earlier).fit()
    pd.testing.assert_frame_equal(later.score_table(SCORED), earlier.score_table(SCORED), atol=1e-4)
    tables = earlier.classify(-0.9685, repeat, items=SCORED), later.classify(-0.9685, items=SCORED)
    assert tables[0]["above"].equals(tables[1]["above"])
    assert later.classification(total=115, items=SCORED)["share_above"] == (repeat["total"] >= 115).mean()


def test_the_report_opens_with_the_decision_and_has_words_for_headings(tmp_path, monkeypatch):
    frame = bs.simulate(300, 6).assign(g=["<b>", "c", "c"] * 100)
    fit = bs.Model(bs.read_data(frame, responses="y_*", times="t_*", group="g"), family="baseline").fit(
        starts=1
    )
    monkeypatch.setattr(page, "pictures", lambda _: [])
    fit.laplace(20).report(tmp_path / "report.html", total=4, limit=600)
    source, passed = (tmp_path / "report.html").read_text(), frame.filter(like="y_").sum(axis=1) >= 4
    opening = source[source.index("<main>") : source.index("</section>")]
    assert f"{passed.sum()} of 300 persons ({passed.mean():.1%}) reach a total of 4" in opening
    for group, members in passed.groupby(frame["g"]):
        cells = html.escape(group), len(members), members.sum(), f"{members.mean():.3f}"
        assert re.search("</td><td[^>]*>".join(map(str, cells)), opening)
    headings = re.findall("<th [^>]*>([^<]*)", source)
    assert "Time that 5% meet" in headings
    assert not [heading for heading in headings if "_" in heading]
