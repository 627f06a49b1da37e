"""Items that were omitted, not reached or timed out."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._storage.earlier_data import in_todays_form

Y, RT = ([f"{kind}_{k}" for k in range(1, 7)] for kind in ("y", "RT"))
nan = np.nan


@pytest.fixture
def gaps(scale):
    """The first person omits item 2, the second stops after item 4, and the third is absent."""
    scale.loc[:1, Y] = 1
    scale.loc[0, "y_2"] = nan
    scale.loc[1, Y[4:] + RT[4:]] = nan
    scale.loc[2, Y + RT] = nan
    return scale


def first(data, persons=3):
    return data.to_frame().filter(like=":response")[:persons].to_numpy(float)


def expected(omitted, not_reached):
    return [[1, omitted, 1, 1, 1, 1], [1, 1, 1, 1, not_reached, not_reached], [nan] * 6]


def as_long(frame):
    return pd.wide_to_long(frame, ["y", "RT"], "id", "item", "_").reset_index().sort_values(["id", "item"])


@pytest.mark.parametrize("form", ["wide", "untimed", "long", "long without empty rows"])
@pytest.mark.parametrize("omitted", [None, "wrong", "missing"])
@pytest.mark.parametrize("not_reached", [None, "wrong"])
def test_each_rule_is_its_own_choice(gaps, read, counts, form, omitted, not_reached):
    keys, source = {"omitted": omitted, "not_reached": not_reached}, gaps
    if form == "untimed":
        keys["times"] = None
    if form.startswith("long"):
        source, keys["item"] = as_long(gaps), "item"
        source = source if form == "long" else source[source["RT"].notna() | (source["id"] == 3)]
    data = read(source, **keys)
    right = expected(*(0 if rule == "wrong" else nan for rule in (omitted, not_reached)))
    stored = bs.Data._from_storage(*data._to_storage())
    for reading in (data, stored.read_new(source[source["id"] <= 3])):
        np.testing.assert_array_equal(first(reading), right)
    assert (counts(data, "omitted"), counts(data, "not_reached")) == ({"": 1}, {"": 2})
    line = data.report.query("kind == 'omitted'")["message"].item()
    assert ("scored as wrong" if omitted == "wrong" else "left missing") in line


def test_codes_outrank_what_the_times_suggest(gaps, read):
    gaps.loc[0, "y_2"], gaps.loc[1, Y[4:]] = 6, 9
    data = read(gaps, missing={"omitted": 9, "not_reached": 6}, omitted="wrong")
    np.testing.assert_array_equal(first(data), expected(nan, 0))


def test_wrong_is_the_lowest_score(gaps, read):
    words = gaps.assign(y_2=gaps["y_2"].map({0: "poor", 1: "good"}))
    cleaned = read(words, category_scores={"2": {"good": 2, "poor": 1}}, omitted="wrong").to_frame()
    assert cleaned["2:response"].iloc[0] == "poor"
    turned = gaps.assign(y_2=1 - gaps["y_2"])
    assert read(turned, reverse="2", omitted="wrong").to_frame()["2:response"].iloc[0] == 1
    never_wrong = gaps.assign(y_2=gaps["y_2"] + 1)
    assert read(never_wrong, omitted="wrong").to_frame()["2:response"].iloc[0] == 0


def test_items_of_other_booklets_are_never_wrong(gaps, read):
    gaps.loc[100:199, Y[:2] + RT[:2]] = gaps.loc[200:, Y[4:] + RT[4:]] = nan
    gaps.loc[3:99, Y[2:4] + RT[2:4]] = nan
    data = read(gaps, omitted="wrong")
    assert len(data.responses.value) == gaps[Y].count().sum() + 1
    for keys in ({"not_reached": "wrong"}, {"omitted": "wrong", "times": None}):
        with pytest.raises(bs.InputError, match=r"as in booklets.*Name its code"):
            read(gaps, **keys)
    gaps.loc[1, "y_5"] = 6
    data = read(gaps, not_reached="wrong", missing={"not_reached": [6]})
    assert len(data.responses.value) == len(data.read_new(gaps).responses.value) == gaps[Y].count().sum()


@pytest.mark.parametrize("no_time", [nan, 0])
def test_items_not_reached_that_are_stored_as_wrong(scale, read, read_warned, no_time):
    scale.loc[:29, RT[4:]] = nan
    right = scale.copy()
    right.loc[:29, Y[4:]], scale.loc[:29, Y[4:]], scale.loc[:29, RT[4:]] = nan, 0, no_time
    read_warned(scale, '60 of the 60 responses.*not_reached = "missing"')
    with pytest.warns(bs.DataWarning, match="zero") if no_time == 0 else np.errstate():
        data = read(scale, not_reached="missing")
    np.testing.assert_array_equal(first(data, 300), right[Y])


def test_items_of_other_booklets_that_are_stored_as_wrong(scale, read_warned):
    scale.loc[:99, Y[:2]], scale.loc[:99, RT[:2]] = 0, nan
    read_warned(scale, "200 of the 200 responses that have no time are wrong")


def test_times_that_are_lost_at_random_say_nothing_of_the_end(scale, read):
    scale.loc[:59, RT[4:]] = nan
    assert not read(scale).report["warning"].any()


@pytest.mark.parametrize(("rule", "values"), [(None, [1, nan]), ("wrong", [0, 0]), ("missing", [nan, nan])])
def test_time_outs(scale, read, rule, values):
    scale.loc[:1, "RT_3"], scale.loc[:1, "y_3"] = 900, [1, nan]
    data = read(scale, time_limit=900, timeout_response=rule)
    for reading in (data, data.read_new(scale[:2])):
        np.testing.assert_array_equal(first(reading, 2)[:, 2], values)


@pytest.mark.parametrize("empty", ["", None, nan])
@pytest.mark.parametrize("form", ["frame", "csv", "long"])
def test_recode_scores_the_empty_cells(gaps, read, save, empty, form):
    source = {"frame": gaps, "csv": save(gaps.to_csv()), "long": as_long(gaps)[::-1]}[form]
    data = read(source, recode={empty: 0}, item="item" if form == "long" else None)
    np.testing.assert_array_equal(data.to_frame().sort_index().filter(like=":response"), gaps[Y].fillna(0))


def test_what_matches_nothing_is_reported(gaps, read, read_warned, counts):
    assert counts(
        read_warned(gaps, 'No response is .NA.*is named ""', recode={"NA": 0}), "recode_unmatched"
    ) == {"": 1}
    read_warned(gaps, "Item 3: No response is 5", recode={"3": {5: 0}})
    data = read(gaps, recode={9: 0, 1: 2}, missing={"responses": [8]}, key={"4": [2, 7]})
    assert counts(data, "recode_unmatched") == counts(data, "missing_unmatched") == {"": 1}
    assert list(counts(data, "key_unmatched")) == ["4"]


def test_a_survey_takes_a_shared_screen_as_seen(scale):
    names = {"y_1": "ME72001A", "y_2": "ME72001B", "RT_1": "ME72001_S"}
    names |= {f"{kind}_{k}": f"ME7200{k}{end}" for k in (3, 4, 5) for kind, end in (("y", ""), ("RT", "_S"))}
    table = scale[list(names)].rename(columns=names)
    table.loc[:1, "ME72001B"], table.loc[1, "ME72001_S"] = nan, nan
    data = bs.read_data(table, preset="timss")
    for reading in (data, data.read_new(table[:2])):
        np.testing.assert_array_equal(reading.to_frame()["ME72001B:response"][:2], [0, nan])


def test_a_preset_of_an_earlier_release_keeps_its_omissions_missing(scale):
    names = {f"{kind}_{k}": f"CM00{k}Q01{end}" for k in (1, 2, 3) for kind, end in (("y", "S"), ("RT", "T"))}
    table = scale[list(names)].rename(columns=names)
    table.loc[0, "CM001Q01S"] = 9
    meta, arrays = bs.read_data(table, preset="pisa", time_unit="s")._to_storage()
    del meta["wrong"], meta["spec"]["omitted"], meta["spec"]["not_reached"]
    assert np.isnan(
        first(bs.Data._from_storage(*in_todays_form(meta | {"format": 2}, arrays)).read_new(table))[0, 0]
    )
