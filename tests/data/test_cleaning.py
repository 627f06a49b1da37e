"""Units, codes, testlets, trimming, and each irregularity's result and report line."""

import numpy as np
import pandas as pd
import pytest

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import limits, read_data

TIMES = [f"RT_{k}" for k in range(1, 6)]


def test_times_are_rescaled_log10_seconds(frame, read):
    data, logs = read(frame), np.log10(frame[TIMES])
    np.testing.assert_allclose(data.times.dense(), (logs - logs.min()) / (logs.max() - logs.min()))
    np.testing.assert_allclose(
        [[time.low, time.high] for time in data.recipe.times], logs.agg(["min", "max"]).T
    )
    assert data.report.empty


@pytest.mark.parametrize(
    ("unit", "convert"),
    [
        ("ms", lambda s: s * 1000),
        ("min", lambda s: s / 60),
        ("ln", np.log),
        ("log10", np.log10),
        ("ms", lambda s: pd.to_timedelta(s, unit="s")),
    ],
)
def test_units(frame, read, unit, convert):
    keys = {"testlets": {"T": [1, 2]}, "trim": 0.05}
    other = frame.assign(**{name: convert(frame[name]) for name in TIMES})
    pd.testing.assert_frame_equal(
        read(other, time_unit=unit, **keys).to_frame(), read(frame, **keys).to_frame()
    )


def test_a_wrong_unit(frame, read, read_warned):
    frame[TIMES] *= 1000
    read_warned(frame, "Check the unit")
    with pytest.raises(InputError, match=r"column 'RT_1'.*logarithms"):
        read(frame, time_unit="ln")


def test_trimming_takes_the_response_too(frame, read, counts):
    data = read(frame, trim=0.05)
    outside = ~frame["RT_1"].between(*frame["RT_1"].quantile([0.05, 0.95])).to_numpy()
    np.testing.assert_array_equal(np.isnan(data.times.dense()[:, 0]), outside)
    np.testing.assert_array_equal(np.isnan(data.responses.dense()[:, 0]), outside)
    assert counts(data, "trimmed")["1"] == 6
    assert (data.times.value.min(), data.times.value.max()) == (0, 1)


def test_testlets_are_mixed_radix(frame, read, counts):
    frame["y_1"] = np.resize([1.0, 2, 3], 60)
    frame.loc[0, "y_2"] = frame.loc[1, "RT_1"] = np.nan
    data = read(frame, testlets={"T": ["y_1", "2"]})
    assert data.response_items == ("T", "3", "4", "5")
    assert data.recipe.responses[0].scores == (1, 2, 3, 2, 3, 4)
    np.testing.assert_array_equal(data.to_frame()["T:response"], frame["y_1"] - 1 + 3 * frame["y_2"])
    np.testing.assert_allclose(data.to_frame()["T:time"], frame["RT_1"] + frame["RT_2"])
    assert counts(data, "partial_testlet_response") == counts(data, "partial_testlet_time") == {"T": 1}


def test_a_category_nobody_chose(frame, read, counts):
    frame["y_2"] *= frame["y_1"]
    frame["y_3"] = np.resize([1, 2, 4, 5], 60)
    data = read(frame, testlets={"T": "[12]"}, category_scores={"T": [0, 1, 5, 3]})
    assert [(response.categories, response.scores) for response in data.recipe.responses[:2]] == [
        ((0, 1, 3), (0, 1, 3)),
        ((1, 2, 4, 5), (1, 2, 4, 5)),
    ]
    assert counts(data, "unused_category") == {"T": 1, "3": 1}
    np.testing.assert_array_equal(data.responses.dense()[:4, 1], [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("spell", "keys"),
    [
        (lambda y: y.astype(bool), {}),
        (lambda y: y.astype("Int8"), {}),
        (lambda y: y.astype("category"), {}),
        (lambda y: y.astype(pd.SparseDtype(float, 0)), {}),
        (lambda y: y.map({0: "FALSE", 1: " true"}), {}),
        (lambda y: y.map({0: "0", 1: "1,0"}), {}),
        (lambda y: y.map({0: "None", 1: "RIGHT "}), {"recode": {"none": 0, "right": 1}}),
        (lambda y: 1 - y, {"recode": {"y_1": {0: 1, 1: 0}}}),
        (lambda y: y.map({0: "a", 1: "C"}), {"key": {"1": ["b", "c"]}}),
        (lambda y: y.map({0: "a", 1: "C"}), {"key": "c,1,1,1,1"}),
        (lambda y: y.map({0: "a", 1: "C"}), {"key": "c1111"}),
        (lambda y: y.map({0: "z", 1: "a"}), {"category_scores": {"a": 1, "z": 0}}),
        (lambda y: pd.Categorical(y.map({0: "z", 1: "a"}), ["z", "a"], ordered=True), {}),
    ],
)
def test_spellings_of_responses(frame, read, same, spell, keys):
    other = frame.assign(y_1=spell(frame["y_1"]))
    data = read(other, **keys)
    same(data, read(frame))
    same(data, data.read_new(other))
    assert data.recipe.responses[0].scores == (0, 1)


def test_the_order_of_labels_is_never_guessed(frame, read):
    frame["y_2"] = frame["y_2"].map({0: "no", 1: "yes"}).astype("category")
    with pytest.raises(InputError, match=r"labelled 0, column 'y_2'.*never guessed.*recode"):
        read(frame)


def test_missing_codes_come_before_the_key(frame, read, counts):
    frame["y_1"] = np.resize(["A", "B", "9", "N/A", "skip"], 60)
    frame["RT_1"] = frame["RT_1"].astype(object)
    frame.loc[:1, "RT_1"] = [-99, "Timeout"]
    missing = {"responses": 9, "times": [-99, "timeout"]}
    data = read(frame, missing=missing, key={"1": "a"}, recode={"skip": "missing"})
    np.testing.assert_array_equal(data.responses.dense()[:5, 0], [1, 0, np.nan, np.nan, np.nan])
    assert [counts(data, kind)["1"] for kind in ("missing_response", "answer_key", "missing_time")] == [
        36,
        24,
        2,
    ]


def test_a_key_that_nobody_gave(frame, read_warned):
    assert "1" not in read_warned(frame, "keyed answer 'D'", key={"1": "D"}).response_items


@pytest.mark.parametrize(
    ("column", "rows", "value", "kind", "count"),
    [
        ("y_2", slice(None), np.nan, "empty_response", 1),
        ("RT_2", slice(None), np.nan, "empty_time", 1),
        ("y_2", slice(None), 1, "constant_response", 60),
        ("RT_2", slice(None), 30, "constant_time", 60),
        ("y_2", slice(8, None), np.nan, "few_observations", 8),
        ("RT_2", slice(2), 0, "nonpositive_time", 3),
        ("RT_2", slice(2), -4, "nonpositive_time", 3),
        ("RT_2", slice(9), 240, "piled_times", 10),
        ("RT_2", slice(1), 10000, "suspect_time_code", 2),
        ("RT_2", slice(1), 99999998, "suspect_time_code", 2),
        ("y_2", slice(1), 9, "suspect_response_code", 2),
        ("y_2", slice(1), -99, "suspect_response_code", 2),
    ],
)
def test_suspicious_data_warns(frame, read_warned, counts, column, rows, value, kind, count):
    frame.loc[rows, column] = value
    data = read_warned(frame, "Item 2")
    assert counts(data, kind) == {"2": count}
    fitted = data.response_items if column == "y_2" else data.time_items
    assert ("2" not in fitted) == kind.startswith(("empty", "constant"))
    assert data.n_persons == 60


@pytest.mark.parametrize("scale", [range(10), range(1, 8), range(-2, 3), (0, 2, 4, 6)])
def test_rating_scales_are_not_suspicious(frame, read, scale):
    frame["y_1"] = np.resize(list(scale), 60)
    assert read(frame).recipe.responses[0].categories == tuple(scale)


def test_ordinary_missingness_is_only_reported(frame, read, counts):
    frame.loc[:29, ["y_1", "RT_1"]] = frame.loc[30:, ["y_2", "RT_2"]] = np.nan
    frame.loc[3, "RT_3"] = frame.loc[4, "y_4"] = np.nan
    frame.iloc[59, 1:] = np.nan
    data = read(frame)
    assert counts(data, "never_together") == {"": 4}
    assert counts(data, "response_without_time") == {"3": 1}
    assert counts(data, "time_without_response") == {"4": 1}
    assert counts(data, "no_data") == {"": 1}
    assert data.has_data.tolist() == [True] * 59 + [False]


def test_pairs_that_meet_only_late_in_a_large_sample(counts):
    y = np.random.default_rng(0).integers(0, 2, (20_000, 4)).astype(float)
    y[10_000:, 0] = y[:10_000, 1] = y[:19_000, 2] = np.nan
    assert counts(read_data(responses=y), "never_together") == {"": 2}


def test_sets_of_variables_that_share_nobody(frame, read_warned):
    frame.iloc[:30, 1:6] = frame.iloc[30:, 6:] = np.nan
    read_warned(frame, "2 sets that share no person")


@pytest.mark.parametrize(
    "ids", [["007", "7", "=1+1", "NA"], ["1", "2", "3", "4"], [5, 3, 2**60, -1], [0.5, 1, 2, 3]]
)
def test_ids_are_kept(frame, read_warned, ids):
    small = frame[:4].assign(id=ids)
    keys = {"responses": None, "match": "Only 4 persons"}
    for data in (read_warned(small, **keys), read_warned(small.set_index("id"), id=None, **keys)):
        assert (data.ids.tolist(), data.ids.name) == (ids, "id")


def test_duplicate_and_empty_ids(frame, read, read_warned):
    frame.loc[9, "id"] = "p00"
    assert read_warned(frame, "1 row repeats an id .'p00'").n_persons == 60
    frame.loc[9, "id"] = " "
    with pytest.raises(InputError, match="labelled 9, column 'id'"):
        read(frame)


def test_where_complete_cases_weights_and_clusters(frame, read, same, counts):
    frame = frame.assign(
        book=np.resize([43.0, 43, 44], 60), w=np.arange(60.0), school=np.repeat(list("cab"), 20)
    )
    frame.loc[1, "RT_2"] = np.nan
    frame.loc[2, "w"] = np.nan  # in a row that is left out
    data = read(frame, where="book=43", complete_cases=True, weight="w", cluster="school")
    kept = frame[frame["book"] == 43].dropna()
    same(data, read(kept))
    np.testing.assert_array_equal(data.weights, kept["w"])
    np.testing.assert_array_equal(data.clusters, kept.index // 20)
    assert [counts(data, kind)[""] for kind in ("where", "complete_cases", "zero_weight")] == [20, 1, 1]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"w": -1.0}, {"weight": "w"}, "weight -1 cannot"),
        ({"w": np.nan}, {"weight": "w"}, "weight is missing"),
        ({"w": 0}, {"weight": "w"}, "Every weight"),
        ({"s": "a"}, {"cluster": "s"}, "one cluster"),
        ({"s": None}, {"cluster": "s"}, "cluster is missing"),
        ({"b": 1}, {"where": {"b": 2}}, "No row.*holds 1"),
        ({"RT_1": np.inf}, {}, "not a possible time"),
        ({"RT_1": "12 sec"}, {}, "'12 sec' is not a number"),
        ({"RT_1": pd.Timestamp("2020-01-01")}, {}, "is a date"),
        ({"y_1": np.inf}, {}, "response inf"),
        ({"y_1": [[1]] * 60}, {}, "hold lists"),
        ({"y_1": [1, None] * 30, "y_2": [None, 1] * 30}, {"complete_cases": True}, "No person"),
        ({"y_1": 1, "y_2": 1, "y_3": 0}, {}, "2 usable responses.*constant: '1', '2', '3'"),
        (dict.fromkeys(TIMES, np.nan), {"responses": None}, "0 usable times"),
        ({}, {"drop_times": [1, 2, 3]}, "too few to identify slowness"),
        ({}, {"drop_times": "6"}, "drop_times names '6'"),
        ({}, {"drop_times": "1", "testlets": {"T": "1,2"}}, "part of the testlet 'T'"),
        ({}, {"testlets": {"T": "1,9"}}, "Testlet 'T' names '9'"),
        ({}, {"testlets": {"T": "1"}}, "two or more"),
        ({}, {"testlets": {"T": "1,2", "U": "2,3"}}, "'2' is listed in testlet 'T' and again"),
        ({}, {"testlets": {"3": "1,2"}}, "name of an item"),
        ({}, {"testlets": {"T": "1,2"}, "times": "RT_[2-5]"}, "'1' has no time column"),
        (
            {"y_1": np.arange(60) % 6, "y_2": np.arange(60) % 7},
            {"testlets": {"T": "1,2"}},
            "42 response patterns",
        ),
        ({}, {"key": [1, 0]}, "2 answers for 5 items"),
        ({}, {"category_scores": {"1": [0, 1, 2]}}, "3 scores for item '1'"),
    ],
)
def test_refusals(frame, read, change, keys, message):
    with pytest.raises(InputError, match=message):
        read(frame.assign(**change), **keys)


def test_limits():
    with pytest.raises(InputError, match="2,001 items; the limit is 2,000"):
        read_data(responses=np.zeros((2, 2001)))
    limits.check_cells(200_000_000, "The data")
    with pytest.raises(InputError, match="more than 200,000,000 observed values"):
        limits.check_cells(200_000_001, "The data")


def test_the_input_is_left_alone(frame, read):
    before = frame.copy()
    read(frame, trim=0.1, missing={"times": frame.loc[0, "RT_1"]})
    pd.testing.assert_frame_equal(frame, before)


def test_long_equals_wide_in_any_order(frame, long, read, same):
    frame.loc[0, ["y_1", "RT_1"]] = np.nan
    long = long[1:].sample(frac=1, random_state=1)
    long["w"] = long["id"].str[1:].astype(int) + 1
    data = read(long, item="item", weight="w", trim=0.05)
    same(data, read(frame.set_index("id").loc[long["id"].unique()], trim=0.05))
    assert data.weights.tolist() == [int(name[1:]) + 1 for name in data.ids]


def test_a_repeated_person_item_pair(long, read, read_warned, same):
    twice = pd.concat([long, long[:2]], ignore_index=True)
    same(read(long, item="item"), read_warned(twice, "2 rows repeat a person–item pair", item="item"))
    twice.loc[301, "RT"] += 1
    with pytest.raises(InputError, match=r"labelled 301.*person p01 has item '1' twice.*labelled 1\)"):
        read(twice, item="item")


def test_long_details(long, read, counts):
    long["item"] = "q" + long["item"].astype(str)
    long.loc[5, "item"] = "Q1 "
    assert counts(read(long, item="item"), "item_spelling") == {"q1": 1}
    with pytest.raises(InputError, match="person p00 has a second weight"):
        read(long.assign(w=long.index + 1), item="item", weight="w")
    with pytest.raises(InputError, match="must name one column"):
        read(long, item="item", responses="y*")


@pytest.mark.parametrize(
    ("rows", "line"),
    [([0], "1 response is used without a time."), ([0, 1], "2 responses are used without a time.")],
)
def test_report_lines_agree_with_their_counts(frame, read, rows, line):
    frame.loc[rows, "RT_1"] = np.nan
    assert line in read(frame).report["message"].tolist()
