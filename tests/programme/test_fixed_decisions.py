"""Decisions depend on the answers and the scale, and their quality on the real cohort."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_spfa as bs
from bayes_spfa._report import page
from benchmarks.programme import factors, read, taken
from tests.programme.conftest import PACED, USUAL, sitting

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def cohort(truth, persons, seed, shape):
    """Simulated factors of persons who are picked by their ability."""
    rng = np.random.default_rng(seed)
    at = factors(truth, 20 * persons, rng)
    mixture = 0.3 * norm.pdf(at[0], -1.4, 0.5) + 0.7 * norm.pdf(at[0], 0.9, 0.5)
    in_mixture = rng.random(20 * persons) < mixture / norm.pdf(at[0]) / 3
    kept = {"weak": at[0] < -0.4, "able": at[0] > 0.3, "two kinds": in_mixture}[shape]
    return at[:, kept][:, :persons]


def test_a_chain_of_anchored_fits_scores_the_same_paper_alike(paced, tmp_path):
    rng, names, form = np.random.default_rng(0), PACED.names, "Q01..Q12"
    weak, able = (taken(PACED, cohort(PACED, 400, 1, shape), rng) for shape in ("weak", "able"))
    bs.Model(read(weak, names), anchors=paced).fit().save(tmp_path)
    second = bs.load(tmp_path)
    third = bs.Model(read(able, names), anchors=second).fit()
    assert second.population()["mean"][0] < -0.8 < 0.6 < third.population()["mean"][0]
    papers = sitting(PACED, 60, 5)
    rules = {"cut": -0.5}, {"total": 7}, {"cut": 0.3, "use_times": True}
    for later in (second, third):
        pd.testing.assert_frame_equal(later.score_table(form), paced.score_table(form), atol=1e-9)
        for rule in rules:
            tables = (fit.classify(new=papers, items=form, **rule).astype(float) for fit in (later, paced))
            # With times the fits' own grids count, which are good to 0.005.
            pd.testing.assert_frame_equal(*tables, atol=0.005 if "use_times" in rule else 1e-4)
    # The second fit's two new items are on the same scale too.
    pd.testing.assert_frame_equal(second.score_table(), third.score_table(), atol=1e-9)
    scores = [fit.scores(papers) for fit in (second, third)]
    np.testing.assert_allclose(*(table["ability_responses_only"] for table in scores), atol=1e-9)
    assert (scores[1]["ability"] - scores[0]["ability"]).mean() > 0.2  # which describes, and takes the cohort


@pytest.mark.parametrize("source", ["fit", "table"])
def test_an_anchor_that_a_whole_cohort_got_right_keeps_its_curve(usual, source, tmp_path, monkeypatch):
    frame = sitting(USUAL, 200, 6, 1.5).assign(y_Q03=1, y_Q07=1, y_New=1, t_New=60 + np.arange(200))
    anchors = usual if source == "fit" else usual.items()[["item", "discrimination", "difficulty"]]
    data, form = bs.read_data(frame, responses="y_*", times="t_*", trim=0.01), "Q01..Q20"
    bs.Model(data, anchors=anchors).fit(starts=1).save(tmp_path)
    fit, papers = bs.load(tmp_path), sitting(USUAL, 30, 7).assign(y_New=0)
    pd.testing.assert_frame_equal(fit.score_table(form), usual.score_table(), atol=1e-5)
    for new, same in ((None, frame), (data, frame), (papers, papers)):
        expected = usual.classify(0.5, same).astype(float).to_numpy()
        np.testing.assert_allclose(fit.classify(0.5, new, items=form).astype(float), expected, atol=1e-5)
        np.testing.assert_array_equal(
            fit.classify(new=new, total=15)["total"], same.filter(like="y_").sum(axis=1)
        )
    monkeypatch.setattr(page, "pictures", lambda _: [])
    fit.laplace(10).report(tmp_path / "report.html")
    released = bs.Model(data, anchors=anchors, anchors_except="Q03").data.response_items
    assert ("Q03" in released, "Q07" in released) == (False, True)


def test_times_under_a_tables_anchors_are_said_to_lean_on_the_cohort(usual):
    columns = [
        "item",
        "discrimination",
        "difficulty",
        "typical_time",
        "time_discrimination",
        "time_residual_sd",
    ]
    fit = bs.Model(read(sitting(USUAL, 300, 2, 0.8), USUAL.names), anchors=usual.items()[columns]).fit()
    assert "taken from this cohort" in fit.classify(0.0, use_times=True).attrs["note"]
    pd.testing.assert_frame_equal(fit.score_table(), usual.score_table(), atol=1e-4)


@pytest.mark.parametrize("shape", ["able", "two kinds"])
def test_the_quality_is_that_of_the_real_cohort_whatever_its_shape(usual, shape):
    rng, persons = np.random.default_rng(2), 6000
    at = cohort(USUAL, persons, 3, shape)
    first, second = (taken(USUAL, at, rng).filter(like="y_") for _ in range(2))
    fit = bs.Model(bs.read_data(first, responses="y_*"), anchors=usual).fit()
    for rule in ({"total": 11}, {"cut": 0.3}):
        stated, above, again = (
            fit.classification(**rule),
            *(fit.classify(new=frame, **rule)["above"].to_numpy(bool) for frame in (first, second)),
        )
        assert stated["share_above"] == pytest.approx(above.mean())
        for name, right in (("accuracy", above == (at[0] > stated["cut"])), ("consistency", above == again)):
            # Three standard errors of the brute force, and of an estimate that is no better.
            assert stated[name] == pytest.approx(right.mean(), abs=3 * right.std() * (2 / persons) ** 0.5)


def test_the_probability_of_a_total_is_the_share_of_such_persons_who_lie_above(usual):
    persons = usual.simulate(100_000)
    table = usual.classify(total=10)
    truly = (persons["true_ability"] > table.attrs["cut"]).groupby(
        persons.filter(like=":response").sum(axis=1)
    )
    stated = table.groupby("total")["probability"].first()
    assert (abs(stated - truly.mean()) < 4 * 0.5 / truly.size() ** 0.5).dropna().all()
    np.testing.assert_allclose(
        table["ability"], usual.score_table().set_index("total")["ability"][table["total"]], rtol=1e-12
    )


@pytest.mark.parametrize("biased", [False, True])
def test_it_is_said_where_pattern_and_total_part_ways_by_group(biased):
    rng, abroad = np.random.default_rng(4), np.arange(2000) % 4 == 0
    slopes = np.tile([0.4, 2.2], 12)
    gains = biased * np.outer(
        abroad, np.where(slopes < 1, 1.0, -0.6)
    )  # they know the items that count for little
    logits = slopes * (rng.normal(size=(2000, 1)) - np.linspace(-1, 1, 24)) + gains
    frame = (
        pd.DataFrame(1 * (rng.logistic(size=logits.shape) < logits))
        .add_prefix("y_")
        .assign(abroad=1 * abroad)
    )
    fit = bs.Model(bs.read_data(frame, responses="y_*", group="abroad"), family="baseline").fit(starts=1)
    for result in (fit.classify(total=12), fit.classification(total=12), fit.classification(0.0)):
        assert ("part ways by group" in result.attrs.get("note", "")) == biased


def test_a_person_without_a_response_has_no_probability(usual):
    frame = sitting(USUAL, 3, 1).astype(float)
    frame.loc[0, frame.columns.str.startswith("y_")] = np.nan
    for rule in ({"cut": -1.0}, {"cut": -1.0, "use_times": True}, {"total": 5}):
        assert usual.classify(new=frame, **rule).isna().sum(axis=1).astype(bool).tolist() == [
            True,
            False,
            False,
        ]
        assert usual.classify(new=frame, **rule).iloc[0].isna().all()
