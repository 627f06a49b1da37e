import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_spfa._basics.errors import DataWarning, InputError
from bayes_spfa._data.cells import CENSORED


def test_cells_do_not_depend_on_the_batch(frame, read):
    data = read(frame, testlets={"T": "1,2"}, trim=0.05, drop_times="3")
    picked = np.random.default_rng(0).permutation(60)[:25]
    with pytest.warns(DataWarning, match="trim bounds"):
        new = data.read_new(frame.iloc[picked, ::-1].rename(columns=str.upper))
    pd.testing.assert_frame_equal(new.to_frame(), data.to_frame().iloc[picked], check_exact=True)
    whole = int(np.argmax(data.responses.per_person == 4))
    np.testing.assert_array_equal(
        data.read_new(frame[whole : whole + 1]).times.dense()[0], data.times.dense()[whole]
    )


def test_no_row_is_lost_and_fitting_columns_are_not_needed(frame, read):
    fitted = frame.assign(book=[1] * 59 + [2], w=1.0, school=np.arange(60) % 3)
    data = read(fitted, where={"book": 1}, complete_cases=True, weight="w", cluster="school")
    frame.iloc[59, 1:] = np.nan
    new = data.read_new(frame.drop(columns="id"))
    assert (new.n_persons, new.has_data.sum(), new.weights, new.clusters) == (60, 59, None, None)


def test_times_may_be_absent(frame, long, read, counts):
    data = read(frame, trim=0.05)
    new = data.read_new(frame.iloc[:, :6])
    assert (len(new.times.value), new.times.n_variables, counts(new, "no_times")) == (0, 5, {"": 5})
    np.testing.assert_array_equal(new.responses.dense(), frame.iloc[:, 1:6])
    assert new.describe()["times"]["n"].tolist() == [0] * 5
    assert len(read(long, item="item").read_new(long.drop(columns="RT")).responses.value) == 300


def test_absent_columns(frame, read):
    data = read(frame, drop_times="5")
    assert data.read_new(frame.drop(columns="RT_5")).report.empty
    with pytest.warns(DataWarning, match="no response for 1 fitted items: '2'"):
        assert np.isnan(data.read_new(frame.drop(columns="y_2")).responses.dense()[:, 1]).all()
    with pytest.raises(InputError, match=r"none of the fitted items \('y_1'"):
        data.read_new(frame.add_prefix("x"))


def test_outside_the_range_and_unseen_categories(frame, read, counts):
    data = read(frame, testlets={"T": "4,5"})
    new = frame[:3].assign(RT_1=[0.1, 1e4, frame["RT_1"][2]], y_2=[7, "what", 1], y_4=[0, 0, 2])
    with pytest.warns(DataWarning, match=r"(?s)never saw.*nearest end") as caught:
        new = data.read_new(new)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(new.times.dense()[:, 0], [0, 1, data.times.dense()[2, 0]])
    np.testing.assert_array_equal(new.responses.dense()[:, 1], [np.nan, np.nan, 1])
    assert np.isnan(new.responses.dense()[2, 3])
    assert (counts(new, "outside_range"), counts(new, "unseen_category")) == ({"1": 2}, {"2": 2, "4": 1})


def test_overrides(frame, long, read, same):
    data = read(frame)
    other = frame.rename(columns=lambda name: name.replace("RT_", "ms").replace("id", "who"))
    other.iloc[:, 6:] *= 1000
    same(data, data.read_new(other, responses="y_*", times="ms*", time_unit="ms", id="who"), 1e-14)
    same(data, data.read_new(long, item="item", responses="y", times="RT"))
    same(data, read(long, item="item").read_new(frame, item=None, responses="y_*", times="RT_*"))
    with pytest.raises(InputError, match="Unknown key for new data 'trim'"):
        data.read_new(frame, trim=0.1)
    with pytest.raises(InputError, match="no column 'who'"):
        data.read_new(frame, id="who")


def test_an_override_of_one_selector_keeps_the_other(frame, read, same):
    data = read(frame)
    same(data, data.read_new(frame.rename(columns=lambda name: name.replace("RT_", "sec")), times="sec*"))


def test_unknown_items_in_long_data(long, read):
    data = read(long[long["item"] < 5], item="item")
    with pytest.warns(DataWarning, match="not in the fit.*'5'"):
        assert len(data.read_new(long).times.value) == 240


@pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")
def test_a_declared_code_for_a_time_out_concerns_one_item_of_long_data(long, read, tmp_path):
    long.loc[[0, 70], "RT"] = 9999
    pyreadstat.write_sav(long, path := tmp_path / "long.sav", missing_ranges={"RT": [9999]})
    data = read(path, item="item", time_limit=500, timeouts=[9999], timeout_response="missing")
    for reading in (data, data.read_new(path)):
        assert reading.times.marked(CENSORED).sum() == 2
        assert len(reading.responses.value) == len(long) - 2
