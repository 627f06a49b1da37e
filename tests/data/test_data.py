"""The Data object: views, description, storage and output."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data, write_csv


def test_without_times_equals_drop_times(frame, read, same):
    asked, later = (
        read(frame, trim=0.05, drop_times="2,4"),
        read(frame, trim=0.05).without_times(["2", "RT_4"]),
    )
    same(asked, later)
    assert asked.recipe == later.recipe
    pd.testing.assert_frame_equal(asked.report, later.report)
    assert later.without_times("*").time_items == ()


def test_only(frame, read, same):
    data = read(frame)
    same(data.only("times"), read(frame, responses=None))
    same(data.only("responses"), read(frame, times=None))
    same(data.only("times"), data.only("times").read_new(frame))
    assert data.only("times").describe()["responses"].empty
    with pytest.raises(InputError, match="has no responses"):
        data.only("times").only("responses")


def test_describe(frame, read):
    frame.loc[:4, ["RT_1", "y_1"]] = np.nan
    data = read(frame)
    times, scaled = data.describe()["times"].loc["1"], pd.DataFrame(data.times.dense())
    logs = scaled[0].dropna()
    moments = [logs.mean(), logs.std(), stats.skew(logs), stats.kurtosis(logs, fisher=False)]
    np.testing.assert_allclose(times, [*moments, logs.corr(scaled.sum(axis=1)), 55, frame["RT_1"].median()])
    y = frame["y_1"]
    expected = [1 - y.mean(), y.mean(), y.corr(frame.filter(like="y_").sum(axis=1)), 55]
    np.testing.assert_allclose(data.describe()["responses"].loc["1"], expected)


def test_display_escapes_names(frame, read):
    data = read(frame, testlets={"<b>T": "1,2"}, trim=0.05)
    assert "<b>" not in data._repr_html_()
    assert "&lt;b&gt;T" in data._repr_html_()
    assert repr(data).startswith("<Data: 60 persons, 4 responses, 4 times")


@pytest.mark.parametrize("ids", [[f"é{k:03d}" for k in range(60)], np.arange(60) + 2**60, np.arange(60) / 2])
@pytest.mark.parametrize("only", [None, "times", "responses"])
def test_storage_round_trip(frame, read, same, tmp_path, ids, only):
    frame = frame.assign(id=ids, w=np.linspace(1, 2, 60), school=np.arange(60) % 4)
    frame["y_3"], frame["y_4"] = frame["y_3"].map({0: "low", 1: "High"}), frame["y_4"].map({0: "a", 1: "b"})
    frame.to_parquet(tmp_path / "source.parquet")
    keys = {
        "recode": {9: None, 0: 0, "5": {1: 0.5}},
        "key": {"4": "b"},
        "category_scores": {"3": {"low": 0, "High": 2}},
    }
    data = read(
        tmp_path / "source.parquet", weight="w", cluster="school", testlets={"T": "1,2"}, trim=0.01, **keys
    )
    data = data.only(only) if only else data
    meta, dataset = data._to_storage()
    written = json.dumps(meta, allow_nan=False)
    assert "source.parquet" not in written
    dataset.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    stored = Data._from_storage(json.loads(written), xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
    for copy in (stored, pickle.loads(pickle.dumps(data))):
        same(copy, data)
        assert (copy.recipe, copy.notes) == (data.recipe, data.notes)
        pd.testing.assert_index_equal(copy.ids, data.ids)
        np.testing.assert_array_equal([copy.weights, copy.clusters], [data.weights, data.clusters])


def test_damaged_or_newer_storage(frame, read):
    meta, dataset = read(frame)._to_storage()
    with pytest.raises(InputError, match="Upgrade"):
        Data._from_storage({**meta, "format": meta["format"] + 1}, dataset)
    for broken in (
        dataset.drop_vars("time_value"),
        dataset.isel(time_cell=slice(9)),
        dataset.assign(response_value=dataset["response_value"] + 1),
        dataset.assign(time_variable=dataset["time_variable"] + 1),
    ):
        with pytest.raises(InputError, match="damaged"):
            Data._from_storage(meta, broken)


def test_write_csv_keeps_text_as_text(tmp_path):
    index = pd.Index(["=1+1", "-12", "007", " @a"], name="id")
    table = pd.DataFrame({"+x": [-1.5, 2, np.nan, 0], "item": ["-a", None, "é", "a\r=b"]}, index=index)
    write_csv(table, tmp_path / "new" / "out.csv")
    expected = "id,'+x,item\n'=1+1,-1.5,'-a\n-12,2.0,\n007,,é\n' @a,0.0,\"a\n=b\"\n"
    assert (tmp_path / "new" / "out.csv").read_bytes().decode() == expected


def test_write_csv_is_atomic(tmp_path):
    class Unprintable:
        def __str__(self):
            raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    write_csv(pd.DataFrame({"a": [1]}), path)
    with pytest.raises(KeyboardInterrupt):
        write_csv(pd.DataFrame({"a": [2, Unprintable()]}), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("a\n1\n", [path])
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path)
