"""What counts in a total, and how items are selected."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs
from bayes_spfa._data import storage
from bayes_spfa._settings.selection import chosen_variables
from bayes_spfa._storage.earlier_data import in_todays_form
from tests.helpers import read

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def baseline(frame, **keys):
    return bs.Model(read(frame, **keys), family="baseline").fit(starts=1)


def test_new_persons_get_the_points_of_answers_that_the_fit_never_saw():
    frame = bs.simulate(300, 6).assign(y_Q01=1, y_Q02=0)
    frame["y_Q04"] += 1  # nobody scored 0
    fit = baseline(frame)
    new = frame[:5].assign(y_Q01=[1, 0, 1, 1, 9], y_Q02=[0, 0, 1, 0, 0], y_Q04=[2, 0, 2, 2, 2])
    new[["y_Q05", "y_Q06"]] = 1
    table = fit.classify(new=new, total=4, items="Q01,Q02,Q04..Q06")
    np.testing.assert_array_equal(table["total"], [5, 2, 6, 5, np.nan])  # a 9 is no item's score
    assert table["above"].tolist() == [True, False, True, True, pd.NA]
    assert table["probability"].iloc[1] < table["probability"].iloc[0] <= table["probability"].iloc[2]


def test_a_reversed_item_that_all_answered_alike_is_mirrored_on_the_tests_scale():
    frame = bs.simulate(300, 5).assign(y_Q01=0)
    totals = baseline(frame, reverse="Q01").classify(total=3)["total"]
    np.testing.assert_array_equal(totals, frame.filter(like="y_").sum(axis=1) + 1)


def test_a_testlets_pattern_that_nobody_gave_has_its_points():
    frame = bs.simulate(300, 6)
    frame["y_Q02"] *= frame["y_Q01"]
    fit, new = baseline(frame, testlets={"T": "Q01,Q02"}), frame[:20].assign(y_Q01=0, y_Q02=1)
    np.testing.assert_array_equal(fit.classify(new=new, total=3)["total"], new.filter(like="y_").sum(axis=1))
    with pytest.raises(bs.InputError, match="part of the testlet 'T'"):
        fit.classify(total=2, items="Q02..Q05")
    pd.testing.assert_frame_equal(fit.score_table("Q0*"), fit.score_table("T..Q06"))


def test_a_fit_that_was_saved_without_a_constant_item_gives_no_total_that_lacks_it(tmp_path):
    baseline(bs.simulate(300, 5).assign(y_Q01=1)).save(tmp_path)
    fit = bs.load(tmp_path)
    meta, arrays = storage.pack(fit.data)
    meta = {key: value for key, value in meta.items() if key not in ("constants", "full_responses")}
    data = bs.Data._from_storage(
        *in_todays_form(json.loads(json.dumps(meta)), arrays.drop_vars("points_count"))
    )
    earlier = bs.Model(data, family="baseline").fit(starts=1)
    with pytest.raises(bs.InputError, match="saved without the responses to 'Q01'"):
        earlier.classify(total=3)
    assert earlier.classify(total=2, items="Q02..Q05")["above"].equals(fit.classify(total=3)["above"])


def test_a_total_that_no_ability_expects_still_decides(usual):
    table = usual.classify(total=3, items="Q01..Q03")
    assert table["above"].equals((table["total"] == 3).astype("boolean").rename("above"))
    assert table["probability"].isna().all()
    assert "no probability" in table.attrs["note"]


def test_an_untimed_item_is_not_taken_along_for_its_name():
    frame = bs.simulate(300, 6)
    frame["y_Q01b"] = frame["y_Q06"].to_numpy()[::-1]
    fit, changed = baseline(frame), frame.assign(y_Q01b=1 - frame["y_Q01b"])
    assert fit.score_table("Q01,Q03")["total"].max() == 2
    gains = fit.preknowledge("Q01,Q03")["extra_points"]
    assert gains.between(-2, 2).all()
    assert (fit.preknowledge("Q01,Q03", changed)["extra_points"] - gains).abs().max() < 0.2


def test_a_screens_time_goes_with_its_responses_and_brings_no_others(shared):
    data = bs.read_data(shared / "data" / "timss2019_grade4.rda", preset="timss", domain="math")
    structure = bs.Model(data, family="baseline")._structure
    screen = next(item.screen for item in data.recipe.items if item.screen in data.time_items)
    sharing = [item.name for item in data.recipe.items if item.screen == screen]
    for given, expected in (
        (sharing[-1], sharing[-1:]),
        (f"{sharing[-1]}..{screen}", sharing[-1:]),
        (screen, sharing),
    ):
        times, responses = chosen_variables("items", given, data.recipe, structure)
        assert np.array(data.time_items)[times].tolist() == [screen]
        assert np.array(data.response_items)[responses].tolist() == expected
    meta, arrays = storage.pack(data)
    for item in meta["items"]:  # as in format 2
        del item["screen"]
    assert bs.Data._from_storage(*in_todays_form(meta, arrays)).recipe.items == data.recipe.items


@pytest.mark.parametrize(
    "spelling", ["Q02,Q03", ["y_Q02", "t_q03"], "Q0[23]", "Q02..Q03", "list.txt"], ids=str
)
def test_one_grammar_selects_items_everywhere(spelling, tmp_path, monkeypatch, usual):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.txt").write_text("Q02\nQ03\n")
    frame, both = bs.simulate(200, 7).assign(g=["a", "b"] * 100), ["Q02", "Q03"]
    model = bs.Model(
        read(frame, group="g"), **dict.fromkeys(("monotone_except", "dependent", "free"), spelling)
    )
    assert [model.settings[key] for key in ("monotone_except", "dependent", "free")] == [both] * 3
    assert bs.Model(read(frame), monotone=spelling).settings["monotone"] == both
    spec = read(frame, reverse=spelling, drop_times=spelling).recipe.spec
    assert [list(spec.reverse), list(spec.drop_times)] == [both] * 2
    assert list(read(frame, testlets={"T": spelling}).recipe.spec.testlets["T"]) == both
    assert [
        panel.get_title() for panel in bs.plots.response_curves(usual, items=spelling, ax=Figure())
    ] == both


def test_a_pattern_or_a_range_takes_a_side_and_passes_over_what_is_not_fitted():
    data = read(bs.simulate(200, 6).assign(y_Q01=1), time_limit={"Q01..Q03": 900, "Q02": 800})
    assert data.recipe.spec.time_limit == {"Q01": 900, "Q02": 800, "Q03": 900}
    settings = bs.Model(data, monotone_except="Q0[12]:time, Q01..Q03:response", dependent="Q01..Q03").settings
    assert settings["monotone_except"] == ["Q01:time", "Q02:time", "Q02:response", "Q03:response"]
    assert settings["dependent"] == ["Q02", "Q03"]
    with pytest.raises(bs.InputError, match="'Q01', which is not an item with both"):
        bs.Model(data, dependent="Q01")
    with pytest.raises(bs.InputError, match="names 'Q9'"):
        bs.Model(data, dependent="Q02..Q9")
