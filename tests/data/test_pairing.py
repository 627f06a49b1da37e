import numpy as np
import pandas as pd
import pytest

from bayes_spfa._basics.errors import DataWarning, InputError
from bayes_spfa._data import read_data

NUMBERS = ("1", "2", "3", "4", "5")


def renamed(frame, response, time):
    return frame.set_axis(["id", *map(response.format, NUMBERS), *map(time.format, NUMBERS)], axis=1)


@pytest.mark.parametrize(
    ("response", "time", "item"),
    [
        ("y_{}", "RT_{}", "{}"),
        ("CM{}S", "CM{}T", "CM{}"),
        ("resp_{}", "rt_{}", "{}"),
        ("item_score_{}", "item_time_{}", "item_{}"),
        ("q{}", "q{}_time", "q{}"),
    ],
)
@pytest.mark.parametrize("form", ["glob", "list", "commas"])
def test_globs_and_lists_give_the_same_names(frame, response, time, item, form):
    def selector(pattern):
        names = list(map(pattern.format, NUMBERS))
        return {"glob": pattern.format("*"), "list": names, "commas": ", ".join(names)}[form]

    data = read_data(renamed(frame, response, time), responses=selector(response), times=selector(time))
    assert data.response_items == data.time_items == tuple(map(item.format, NUMBERS))
    np.testing.assert_allclose(data.to_frame(), frame.iloc[:, 1:])


def test_one_key_alone(frame):
    assert read_data(frame, responses="y_*").response_items == NUMBERS
    assert read_data(frame, times="RT_[1-3]").time_items == NUMBERS[:3]
    assert read_data(renamed(frame, "CM{}S", "CM{}T"), responses="CM*S").response_items[0] == "CM1"
    assert read_data(frame, responses="y_1,y_2,y_4").response_items == ("y_1", "y_2", "y_4")


def test_globs_pair_by_name_whatever_the_order_and_case(frame, read, same):
    shuffled = frame[["RT_3", "RT_5", "RT_1", "RT_2", "RT_4", *frame.columns[:6]]]
    same(read(frame), read(shuffled.rename(columns={"y_2": " Y_2 ", "RT_4": "rt_4", "id": "ID"})))


def test_unequal_lists_pair_by_name_if_they_can(frame, read, counts):
    data = read(frame, times=["RT_1", "RT_3", "RT_5"])
    assert data.time_items == ("1", "3", "5")
    assert counts(data, "no_time_column") == {"2": 1, "4": 1}


def test_other_lists_pair_by_position_with_a_warning(frame, read_warned):
    other = frame.rename(columns={"RT_1": "a", "RT_2": "b", "RT_3": "c"})
    assert read_warned(other, "differ in length", times="a,b,c").time_items == ("y_1", "y_2", "y_3")
    data = read_warned(frame, "another order", responses="y_1,y_2,y_3", times="RT_2,RT_1,RT_3")
    np.testing.assert_allclose(data.to_frame()["y_1:time"], frame["RT_2"])


def test_a_time_without_a_response_column(frame, read_warned):
    assert read_warned(frame.drop(columns="y_2"), "'RT_2' has no response").time_items[-1] == "2"


def test_a_glob_leaves_out_the_id_and_takes_names_literally(frame):
    assert len(read_data(frame.iloc[:, :6], responses="*", id="id").response_items) == 5
    odd = renamed(frame, "y[{}]", "RT, {}")
    data = read_data(odd, responses=list(odd.columns[1:6]), times=list(odd.columns[6:]))
    assert len(data.time_items) == 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"responses": "x_*"}, r"No column of The DataFrame matches responses = 'x_\*'.*'y_1'"),
        ({"times": ["RT_1", "RT_22"]}, "no column 'RT_22'.*Did you mean 'RT_2'"),
        ({"times": "y_*"}, "both select"),
        ({"responses": ["y_*", "y_1"]}, "'y_1' more than once"),
        ({"responses": None, "times": None}, "Say which columns"),
        ({"id": "person"}, "no column 'person'"),
        ({"responses": "y_[9-1]"}, "not a valid pattern"),
        ({"responses": "RT_*", "times": "y_*"}, "look swapped"),
        ({"responses": "RT_*", "times": None}, "limit is 32 categories.*swapped"),
    ],
)
def test_bad_selections(frame, read, keys, message):
    with pytest.raises(InputError, match=message):
        read(frame, **keys)


def test_duplicate_columns(frame, read, read_warned, same):
    same(read(frame), read_warned(pd.concat([frame, frame["y_2"]], axis=1), "'y_2' is repeated"))
    with pytest.raises(InputError, match="2 columns named 'y_2'"):
        read(pd.concat([frame, 1 - frame["y_2"]], axis=1))


def test_arrays(frame, read, same):
    y, rt = frame.filter(like="y_"), frame.filter(like="RT_")
    data = read_data(responses=y.to_numpy(), times=rt.to_numpy().tolist(), id=frame["id"], weight=np.ones(60))
    same(data, read(frame))
    same(data, data.read_new(responses=y.to_numpy(), times=rt.to_numpy(), id=frame["id"]))
    assert read_data(responses=y, times=rt).time_items == NUMBERS
    assert read_data(responses=y, times=rt.set_axis(y.columns, axis=1)).time_items == tuple(y.columns)
    masked = read_data(responses=np.ma.masked_array(y.astype(int), mask=np.eye(60, 5)))
    assert (len(masked.responses.value), masked.ids[0]) == (295, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "Give a file"),
        ({"responses": "y_*"}, "first argument"),
        ({"responses": [[0, 1], [1]]}, "differ in length"),
        ({"responses": np.eye(4), "times": np.ones((5, 4))}, "4 rows and times has 5"),
        ({"responses": np.eye(4), "times": np.ones((4, 3))}, "4 columns and times has 3"),
        ({"responses": np.eye(4), "id": "id"}, "id must be an array"),
        ({"source": np.eye(4), "responses": "*"}, "not ndarray"),
    ],
)
def test_bad_arrays(keys, message):
    with pytest.raises(InputError, match=message):
        read_data(**keys)


@pytest.fixture
def oecd(frame):
    columns = {"CNTSTUID": np.arange(60)}
    for k in (1, 2):
        columns |= {f"CM00{k}Q01S": frame[f"y_{k}"], f"CM00{k}Q01T": frame[f"RT_{k}"] * 1000}
    columns["CM002Q01TT"] = frame["RT_5"] * 1000
    columns["CM002Q01A"] = np.arange(60)
    columns |= {"DM003Q01C": np.resize([1, 2, 11, 12, 21, 99], 60), "CM003Q01T": frame["RT_3"] * 1000}
    columns |= {"DM004Q01C": np.resize([0, 1, 2, 9, 96], 60), "CM004Q01T": frame["RT_4"] * 1000}
    table = pd.DataFrame(columns)
    table.loc[0, ["CM001Q01S", "CM001Q01T"]] = [6, 99999998]
    return table


def test_pisa_preset(oecd, frame):
    data = read_data(oecd, preset="pisa")
    table = data.to_frame()
    np.testing.assert_allclose(table["CM002Q01:time"], frame["RT_5"])
    np.testing.assert_array_equal(table["CM003Q01:response"][:6], [0, 0, 1, 1, 2, 0])
    np.testing.assert_array_equal(table["CM004Q01:response"][:5], [0, 1, 2, 0, np.nan])
    assert table.loc[0, ["CM001Q01:response", "CM001Q01:time"]].isna().all()
    assert data.read_new(oecd[1:2]).to_frame().loc[1, "CM003Q01:response"] == 0  # 02, with no 21 in sight


def test_pisa_domains_are_not_mixed(oecd):
    oecd["CR100Q01S"] = oecd["CM002Q01S"]
    with pytest.raises(InputError, match=r"'reading' has 1 usable response.*with domain"):
        read_data(oecd, preset="pisa")
    assert len(read_data(oecd, preset="pisa", domain="math").response_items) == 4
    assert len(read_data(oecd, preset="pisa", responses="CM00[1-3]*").response_items) == 3
    with pytest.raises(InputError, match="'CM999Q01'"):
        read_data(oecd, preset="pisa", responses=["CM001Q01", "CM999Q01"])


def test_a_column_that_matches_only_in_another_case_is_reported(frame, read):
    with pytest.warns(DataWarning, match="'Y_sum' is not read"):
        assert read(frame.assign(Y_sum=3)).response_items == NUMBERS


@pytest.mark.parametrize("untimed", ["y_01", "y_1b", "y_10"])
def test_an_item_with_a_like_name_takes_no_time_of_another(frame, read, untimed):
    frame.insert(1, untimed, frame["y_2"][::-1].to_numpy())
    times = {item.response_column: item.time_column for item in read(frame).recipe.items}
    assert times == {untimed: None} | {f"y_{k}": f"RT_{k}" for k in range(1, 6)}
