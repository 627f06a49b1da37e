"""Published figures and real files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_spfa._basics.errors import DataWarning
from bayes_spfa._data import read_data, read_spec

# Liu & Wang (2023). Table 1: mean, SD, skew, kurtosis, correlation with the total. Table 2: P1 to P3.
TABLES = {
    "CM033Q01": ([0.47, 0.20, 0.14, 2.60, 0.41], [0.77]),
    "CM474Q01": ([0.42, 0.19, 0.54, 3.08, 0.42], [0.66]),
    "CM155": ([0.71, 0.12, -0.94, 5.64, 0.50], [0.28, 0.11, 0.43]),
    "CM411": ([0.68, 0.16, -1.09, 5.14, 0.50], [0.21, 0.19, 0.29]),
    "CM803Q01": ([0.53, 0.18, -0.02, 2.89, 0.52], [0.26]),
    "CM442Q02": ([0.64, 0.16, -0.69, 4.02, 0.58], [0.32]),
    "CM034Q01": ([0.57, 0.18, -0.28, 3.04, 0.56], [0.38]),
    "CM305Q01": ([0.59, 0.16, -0.28, 3.46, 0.55], [0.43]),
    "CM496": ([0.66, 0.17, -0.98, 4.53, 0.45], [0.07, 0.24, 0.43]),
    "CM423Q01": ([0.50, 0.17, 0.11, 3.00, 0.48], [0.79]),
    "CM603Q01": ([0.69, 0.18, -1.30, 4.84, 0.57], [0.37]),
    "CM571Q01": ([0.62, 0.20, -0.92, 3.49, 0.52], [0.41]),
    "CM564": ([0.59, 0.16, -0.65, 4.07, 0.47], [0.22, 0.19, 0.27]),
}


@pytest.fixture(scope="module")
def paper_keys():
    return read_spec(Path(__file__).parents[2] / "models" / "pisa2015.toml")["data"]


@pytest.fixture(scope="module")
def initial(shared, paper_keys):
    return read_data(shared / "data/pisa2015_math.csv", **{**paper_keys, "drop_times": []})


def test_table_1(initial):
    table = initial.describe()["times"]
    assert list(table.index) == list(TABLES)
    printed = [times for times, _ in TABLES.values()]
    np.testing.assert_allclose(table[["mean", "sd", "skew", "kurtosis", "corr_total"]], printed, atol=0.005)


def test_table_2(initial):
    table = initial.describe()["responses"]
    for item, (_, printed) in TABLES.items():
        np.testing.assert_allclose(table.loc[item, ["p_1", "p_2", "p_3"]].dropna(), printed, atol=0.005)


def test_final_model_keeps_every_row_and_rereads_itself(shared, paper_keys, initial, same):
    path = shared / "data/pisa2015_math.csv"
    final = read_data(path, **paper_keys)
    assert (final.n_persons, len(final.response_items), len(final.time_items)) == (8606, 13, 11)
    same(final, initial.without_times(["CM034Q01", "CM571Q01"]))
    with pytest.warns(DataWarning, match="trim bounds"):
        same(final, final.read_new(path))


def test_three_forms_of_the_canadian_file(shared, same):
    wide = read_data(shared / "data/pisa2018_canada.csv", responses="y_*", times="RT_*", id="ID")
    assert wide.response_items == wide.time_items == tuple(str(k) for k in range(1, 13))
    same(wide, read_data(shared / "data/pisa2018_canada.rda", responses="y_*", times="RT_*", id="ID"), 1e-14)
    same(
        wide,
        read_data(shared / "data/pisa2018_canada_long.csv", responses="y", times="RT", id="ID", item="item"),
    )
    logged = read_data(
        shared / "data/pisa2018_canada.rda", responses="y_*", times="log_RT_*", time_unit="ln", id="ID"
    )
    same(wide, logged, 1e-12)


def test_turkey_with_the_preset_and_weights(shared, counts, same):
    path = shared / "data/pisa2015_turkey_math.csv"
    raw = pd.read_csv(path)
    with pytest.warns(DataWarning, match="No response is observed"):
        data = read_data(path, preset="pisa", weight="W_FSTUWT")
    assert (data.n_persons, len(data.recipe.items), len(data.response_items)) == (5895, 82, 69)
    np.testing.assert_allclose(data.weights, raw["W_FSTUWT"])
    table = data.to_frame()
    for name, tens in (("M462Q01", 10), ("M906Q02", 1)):  # of two digits, 01 and 02 earn nothing
        omitted = raw[f"D{name}C"].isna() & raw[f"C{name}T"].notna()
        np.testing.assert_array_equal(table[f"C{name}:response"], (raw[f"D{name}C"] // tens).mask(omitted, 0))
    assert counts(data, "omitted") == {"": 3735}
    np.testing.assert_allclose(table["CM462Q01:time"], raw["CM462Q01T"] / 1000)
    assert counts(data, "no_data") == {"": raw.iloc[:, 2:].isna().all(axis=1).sum()}
    same(data, data.read_new(path))


def test_chess_codes(shared, counts):
    path, keys = shared / "data/chess.csv", {"responses": "Y*", "times": "RT*"}
    with pytest.warns(DataWarning, match=r"(?s)responses = \[9\].*times = \[10000\]"):
        undeclared = read_data(path, **keys)
    assert undeclared.recipe.responses[0].categories == (0, 1, 9)
    with pytest.warns(DataWarning, match="time limit"):
        data = read_data(path, **keys, missing={"responses": [9], "times": [10000]})
    assert {variable.categories for variable in data.recipe.responses} == {(0, 1)}
    assert (data.n_persons, data.has_data.sum()) == (259, 256)
    assert not counts(data, "suspect_time_code")


def test_simulated_data_with_logged_times(shared):
    path = shared / "data/spfa_simdata.csv"
    raw = pd.read_csv(path)
    times, responses = list(raw.columns[:8]), list(raw.columns[8:])
    data = read_data(path, times=times, responses=responses, time_unit="ln")
    expected = (raw[times] - raw[times].min()) / (raw[times].max() - raw[times].min())
    np.testing.assert_allclose(data.times.dense(), expected, atol=1e-14)
    np.testing.assert_array_equal(data.responses.dense(), raw[responses])
