"""What a format says about a column is honoured, and what is not selected does not matter."""

import bz2
import json
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_spfa._basics.errors import DataWarning, InputError

TIMES = [f"RT_{k}" for k in range(1, 6)]


def r_object(values, **attributes):
    """A vector in the text form of R's serialization, which can carry any class."""
    kind = {list: 19, str: 16, int: 13, float: 14}[type(values[0])]
    lines = [kind + 512 * bool(attributes) + 256 * ("class" in attributes), len(values)]
    for value in values:
        lines += value if kind == 19 else [262153, len(value), value] if kind == 16 else [value]
    for name, value in attributes.items():
        lines += [1026, 1, 262153, len(name), name, *r_object(value)]
    return lines + [254] * bool(attributes)


def test_ordered_factors_and_declared_missing_values_of_r(read, save, counts):
    ordered = r_object([2, 1, 3] * 10, levels=["low", "mid", "high"], **{"class": ["ordered", "factor"]})
    haven = {"class": ["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"]}
    columns = [
        ordered,
        r_object([0.0, 1.0, 9.0] * 10, na_values=[9.0], **haven),
        r_object([97.0, 1.0, 0.0] * 10, na_range=[95.0, 99.0], **haven),
    ]
    attributes = {"class": ["tbl_df", "tbl", "data.frame"], "row.names": list(range(1, 31))}
    lines = ["A", 2, 262400, 131840, *r_object(columns, names=["y_1", "y_2", "y_3"], **attributes)]
    with pytest.warns(DataWarning, match="are the same"):
        data = read(save("".join(f"{line}\n" for line in lines), "data.rds"), id=None, times=None)
    assert data.recipe.responses[0].categories == ("low", "mid", "high")
    np.testing.assert_array_equal(data.responses.dense()[:3], [[1, 0, np.nan], [0, 1, 1], [2, np.nan, 0]])
    assert counts(data, "declared_missing") == {"": 10}


def xdr(values, **attributes):
    """The same in R's binary form, which keeps every bit of a double. Bytes stand for such a double."""

    def numbers(*integers):
        return struct.pack(f">{len(integers)}i", *integers)

    def string(text):
        return numbers(262153, len(text)) + text.encode()

    kind, pack = {
        list: (19, lambda value: value[0]),
        str: (16, string),
        int: (13, numbers),
        float: (14, lambda value: struct.pack(">d", value)),
        bytes: (14, bytes),
    }[type(values[-1])]
    parts = [numbers(kind + 512 * bool(attributes) + 256 * ("class" in attributes), len(values))]
    parts += [value if isinstance(value, bytes) else pack(value) for value in values]
    parts += [numbers(1026, 1) + string(name) + xdr(value) for name, value in attributes.items()]
    return b"".join(parts) + numbers(254) * bool(attributes)


@pytest.fixture
def rds(frame, save):
    """Saves ``frame`` with some columns given as R objects."""

    def rds(**objects):
        columns = {name: xdr(frame[name].tolist()) for name in frame} | objects
        attributes = {"class": ["data.frame"], "row.names": list(range(1, 61)), "names": list(columns)}
        body = xdr([[column] for column in columns.values()], **attributes)
        return save(b"X\n" + struct.pack(">3i", 2, 262400, 131840) + body, "data.rds")

    return rds


@pytest.mark.parametrize(
    ("seconds", "attributes"),
    [
        (60, {"class": ["difftime"], "units": ["mins"]}),
        (3600, {"class": ["difftime"], "units": ["hours"]}),
        (1, {"class": ["hms", "difftime"], "units": ["secs"]}),
        (1, {"class": ["Duration"]}),
        (86_400, {"class": ["times"]}),
    ],
)
def test_durations_of_r_outrank_time_unit(frame, read, same, rds, seconds, attributes):
    path = rds(**{name: xdr((frame[name] / seconds).tolist(), **attributes) for name in TIMES})
    pd.testing.assert_frame_equal(read(path, time_unit="ms").to_frame(), read(frame).to_frame())


def test_long_integers_of_r(read, rds):
    ids = [2**60 + k for k in range(60)]
    assert (
        read(rds(id=xdr([struct.pack(">q", k) for k in ids], **{"class": ["integer64"]}))).ids.tolist() == ids
    )


def test_other_classes_of_r(frame, read, read_warned, same, rds):
    times = frame["RT_1"].tolist()
    with pytest.raises(InputError, match=r"column 'RT_1'.*is a date"):
        read(rds(RT_1=xdr(times, **{"class": ["POSIXct", "POSIXt"]})))
    read_warned(
        rds(RT_1=xdr(times, **{"class": ["stopwatch"]})), "'RT_1': its class 'stopwatch' is not known"
    )
    unselected = {"m": xdr([0.0] * 120, dim=[60, 2]), "other": xdr(times, **{"class": ["stopwatch"]})}
    same(read(rds(**unselected, notes=xdr([[xdr([1, 2])]] * 60))), read(frame))


def test_a_matrix_column_of_r_can_be_selected(frame, read, same, rds):
    matrix = xdr(frame.filter(like="y_").to_numpy().T.ravel().tolist(), dim=[60, 5])
    same(read(rds(m=matrix), responses="m.*"), read(frame))


def test_declared_missing_codes_reach_recode(frame, read, same, rds, tmp_path):
    frame.loc[:4, "y_1"] = 0.0
    coded = frame.assign(y_1=frame["y_1"].mask(frame.index < 5, 9.0))
    pyreadstat.write_sav(coded, tmp_path / "data.sav", missing_ranges={"y_1": [9]})
    special = frame.assign(y_1=frame["y_1"].astype(object).mask(frame.index < 5, "a"))
    pyreadstat.write_dta(special, tmp_path / "data.dta", missing_user_values={"y_1": ["a"]})
    tagged = xdr([bytes.fromhex("7ff00061000007a2")] * 5 + frame["y_1"].tolist()[5:])
    for source, code in (
        (lambda: tmp_path / "data.sav", 9),
        (lambda: tmp_path / "data.dta", ".a"),
        (lambda: tmp_path / "data.dta", "a"),
        (lambda: rds(y_1=xdr(coded["y_1"].tolist(), na_values=[9.0])), 9),
        (lambda: rds(y_1=tagged), ".a"),
    ):
        same(read(source(), recode={code: 0}), read(frame))
        assert read(source()).describe()["responses"].loc["1", "n"] == 55


@pytest.mark.parametrize(
    ("suffix", "form", "per_second"),
    [("sav", "TIME11.2", 1), ("sav", "DTIME14.2", 1), ("dta", "%tcHH:MM:SS", 1000), ("xpt", "TIME8", 1)],
)
def test_time_formats_are_durations(frame, read_warned, tmp_path, suffix, form, per_second):
    frame.loc[:1, "RT_1"] = [90_000, -9]
    stored = frame.assign(**{name: frame[name] * per_second for name in TIMES}).astype({"id": object})
    write = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}[suffix]
    write(stored, tmp_path / f"data.{suffix}", variable_format=dict.fromkeys(TIMES, form))
    data = read_warned(tmp_path / f"data.{suffix}", "1 zero or negative time")
    np.testing.assert_allclose(data.to_frame()["1:time"][:3], [90_000, np.nan, frame.loc[2, "RT_1"]])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("01:13", 73),
        ("125:03.5", 7503.5),
        ("0 days 00:00:26.620000", 26.62),
        ("1 day, 1:00:00", 90_000),
        ("PT1M13.5S", 73.5),
        ("[1.64]", 1.64),
        ("[]", np.nan),
    ],
)
def test_times_as_text(frame, read, counts, text, seconds):
    frame["RT_1"] = [text, *frame["RT_1"].astype(str)[1:]]
    data = read(frame)
    np.testing.assert_allclose(data.to_frame()["1:time"].iloc[0], seconds)
    assert bool(counts(data, "minutes_seconds")) == (text.count(":") == 1)


def test_minutes_that_a_spreadsheet_took_for_hours(frame, read_warned):
    read_warned(frame.assign(RT_1=pd.to_timedelta(frame["RT_1"].round(), "min")), "whole number of minutes")


def test_responses_in_brackets(frame, read, same):
    same(read(frame.assign(y_1=frame["y_1"].map("[{:.0f}]".format))), read(frame))


def test_an_evenly_spaced_index_in_parquet(frame, read, tmp_path):
    frame.drop(columns="id").set_axis(pd.RangeIndex(10, 130, 2, name="id")).to_parquet(
        tmp_path / "data.parquet"
    )
    assert read(tmp_path / "data.parquet").ids.tolist() == list(range(10, 130, 2))


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_of_any_level(frame, read, same, save, level):
    same(read(save(bz2.compress(frame.to_csv(index=False).encode(), level), "data.csv.bz2")), read(frame))


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_row_names_without_a_heading(frame, read, same, save, separator):
    same(read(save(frame.to_csv(sep=separator, index_label=False))), read(frame))


def test_a_decimal_comma_is_not_taken_for_row_names(frame, read, save):
    text = frame.assign(id=range(60), **dict.fromkeys(TIMES[:4], 7), RT_5=0.5).to_csv(index=False)
    with pytest.raises(InputError, match="12 fields under 11"):
        read(save(text.replace("0.5", "0,5")))


def records(frame):
    return frame.to_dict("records")


SHAPES = {
    **{
        orient: lambda f, o=orient: f.to_json(orient=o)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "lines": lambda f: f.to_json(orient="records", lines=True),
    "lists": lambda f: json.dumps(f.to_dict("list")),
    "rows": lambda f: json.dumps([list(f), *f.to_numpy().tolist()]),
    "wrapped": lambda f: json.dumps({"version": 2, "results": {"persons": records(f)}}, indent=1),
    "a list on each line": lambda f: "\n".join(json.dumps(records(f[k : k + 30])) for k in (0, 30)),
    "with other lists": lambda f: json.dumps([{**row, "events": [{"at": 1}]} for row in records(f)]),
    "utf-16": lambda f: f.to_json(orient="records").encode("utf-16"),
}


@pytest.mark.parametrize("name", ["data.json", "data.txt"])
@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "rows"])
def test_json(frame, read, same, save, shape, name):
    frame.loc[2, "y_2"] = frame.loc[3, "RT_5"] = np.nan
    same(read(save(SHAPES[shape](frame), name)), read(frame))


def test_json_rows_and_trials_inside_persons(frame, long, read, same, save):
    same(read(save(SHAPES["rows"](frame), "data.json")), read(frame))
    nested = [{"id": who, "trials": records(trials.drop(columns="id"))} for who, trials in long.groupby("id")]
    same(read(save(json.dumps(nested), "data.json"), item="item"), read(frame))


def test_json_with_boxed_values_and_other_spellings(frame, read, same, save):
    boxed = [{key: [value] for key, value in row.items()} for row in records(frame)]
    boxed[30:] = [{key.upper(): value for key, value in row.items()} for row in boxed[30:]]
    boxed[2]["y_2"], frame.loc[2, "y_2"] = [], np.nan
    same(read(save(json.dumps(boxed), "data.json")), read(frame))


def test_rows_that_are_not_trials(frame, long, read, read_warned, same, save):
    log = pd.concat([long.assign(kind="test"), pd.DataFrame({"id": ["p00"], "RT": 900, "kind": "pause"})])
    same(
        read_warned(save(log.to_json(orient="records")), "1 record has neither.*where", item="item"),
        read(frame),
    )
    with pytest.raises(InputError, match=r"line 302, column 'item'.*with where"):
        read(save(log.to_csv(index=False)), item="item")
    same(read(log, item="item", where="kind=test"), read(frame))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"id": 1,\n "y_1": }]', "line 2, character 9: not valid JSON"),
        ('[{"id": 1, "id": 2}]', "two values for 'id'"),
        ("[1, 2]", "holds no records"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(4),
)
def test_bad_json(read, save, text, message):
    with pytest.raises(InputError, match=f"data.json.*{message}"):
        read(save(text, "data.json"))
