"""What survey tools and experiment builders write. Where a message gives advice, the test follows it."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._storage.earlier_data import in_todays_form
from tests.helpers import ignoring

Y, RT = ([f"{kind}_{k}" for k in range(1, 7)] for kind in ("y", "RT"))


def advice(message):
    """The first setting in a message, as keys."""
    return tomllib.loads(re.search(r'\w+ = (\{.*?\}|\[.*?\]|".*?")', message)[0])


def followed(read, source, **keys):
    """Read by the advice of the first warning or of the refusal. The second read must not warn."""
    try:
        with ignoring(bs.DataWarning):
            message = read(source, **keys).report.query("warning")["message"].iloc[0]
    except bs.InputError as error:
        message = str(error)
    return read(source, **keys | advice(message))


@pytest.mark.parametrize("omissions", [0, 20])
def test_seven_for_a_wrong_answer(scale, read, same, omissions):
    coded = scale.copy()
    coded.loc[omissions:, Y] = coded.loc[omissions:, Y].replace(0, 7)
    same(followed(read, coded), read(scale))


def test_seven_without_a_time_is_no_answer(scale, read):
    scale.loc[:199, Y[:3]], scale.loc[:199, RT[:3]] = 7, np.nan
    assert followed(read, scale).to_frame()["1:response"].count() == 100


@pytest.mark.parametrize("extra", [0, 20])
def test_a_total_among_the_times(scale, read, same, extra):
    total = scale.assign(RT_sum=scale[RT].sum(axis=1).round() + extra)
    same(followed(read, total, responses=None), read(scale, responses=None))


def test_a_total_among_the_responses(scale, read_warned):
    read_warned(scale.assign(y_sum=scale[Y].sum(axis=1)), "sum: Its response is the sum", times=None)


@pytest.mark.parametrize(
    ("unit", "write"),
    [
        ("ln_min", lambda t: np.log(t / 60)),
        ("ln(ms)", lambda t: np.log(t * 1000)),
        ("log10 minutes", lambda t: np.log10(t / 60)),
    ],
)
def test_logarithms_of_other_units(scale, read, unit, write):
    logged = scale.assign(**write(scale[RT]))
    np.testing.assert_allclose(read(logged, time_unit=unit).to_frame(), read(scale).to_frame())
    with ignoring(bs.DataWarning):
        assert '"ln_min"' in " ".join(read(logged, time_unit="ln").report["message"])


def qualtrics(scale, timer):
    names = {"id": "ResponseId"} | {f"y_{k}": f"Q{k}" for k in range(1, 7)}
    table = scale.rename(columns=names | {f"RT_{k}": f"{timer(k)}_Page Submit" for k in range(1, 7)})
    table = table.assign(
        **{f"{timer(k)}_{name}": 1 for k in range(1, 7) for name in ("First Click", "Click Count")}
    )
    ids = [json.dumps({"ImportId": f"QID{k}"}, separators=(",", ":")) for k in range(table.shape[1])]
    labels = [f"Question text {name}" for name in table]
    return pd.concat([pd.DataFrame([labels, ids], columns=table.columns), table]).to_csv(index=False)


def test_qualtrics(scale, read, same, save):
    path = save(qualtrics(scale, "T{}".format))
    same(read(path, id="ResponseId", responses="Q*", times="T*_Page Submit"), read(scale))


def test_timers_with_numbers_of_their_own(scale, read, save):
    path = save(qualtrics(scale, lambda k: f"Q{k + 10}"))
    data = followed(read, path, id="ResponseId", responses="Q?", times="Q*_Page Submit")
    np.testing.assert_allclose(data.to_frame(), read(scale).to_frame())


def test_quotes_that_are_escaped_by_a_backslash(long, read, save):
    long = long.assign(
        prompt='Is "this", as shown, a C:\\path?', item='"' + long["item"].astype(str) + '" word'
    )
    path = save(long.to_csv(index=False, quoting=1, doublequote=False, escapechar="\\"))
    pd.testing.assert_frame_equal(read(path, item="item").to_frame(), read(long, item="item").to_frame())


def test_json_in_a_standard_file_is_left_as_it_is(long, read, same, save):
    long = long.assign(item=[json.dumps({"text": f'a "b{k}", c'}) for k in long["item"]], folder="C:\\a, b\\")
    same(read(save(long.to_csv(index=False)), item="item"), read(long, item="item"))


@pytest.mark.parametrize("repeats", ["first", "last"])
def test_repeated_attempts(long, frame, read, same, repeats):
    def with_others(table, **changes):
        return pd.concat([table, table.assign(**changes)[:20]][:: 1 if repeats == "first" else -1])

    again = with_others(long, y=1 - long["y"], RT=long["RT"] + 1)
    same(read(again, item="item", repeats=repeats), read(frame))
    same(read(with_others(frame, RT_1=1.0), repeats=repeats), read(frame))
    assert followed(read, again, item="item").n_persons == 60


@pytest.mark.parametrize("form", ["text", "lists"])
def test_several_key_presses(long, frame, read, same, form):
    listed = long.assign(RT=[[time, time + 1][: 1 + k % 2] for k, time in enumerate(long["RT"])])
    listed["y"] = [["fj"[int(y)], "x"][: 1 + k % 2] for k, y in enumerate(long["y"])]
    listed = listed.astype({"RT": str, "y": str}) if form == "text" else listed
    same(followed(read, listed, item="item", recode={"f": 0, "j": 1}), read(frame), 1e-12)
    last = read(listed, item="item", responses=None, repeats="last").to_frame()
    np.testing.assert_allclose(last["1:time"], frame["RT_1"] + np.arange(60) % 2)


@pytest.mark.parametrize("item", [["unit", "step"], "unit,step"])
def test_an_item_in_two_columns(long, frame, read, item):
    long = long.assign(unit=long["item"] // 2, step=long["item"] % 2)
    data = read(long, item=item)
    assert data.response_items == ("0/1", "1/0", "1/1", "2/0", "2/1")
    for reading in (data, data.read_new(long)):
        np.testing.assert_allclose(reading.to_frame(), read(frame).to_frame())


def test_the_key_in_a_column_and_a_closing_line(long, frame, read, same, save):
    right = long["item"].map(dict(enumerate("ABABC", 1)))
    long = long.assign(y=right.where(long["y"] == 1, "D"), answer=right)
    data = read(save(long.to_csv() + "END OF FILE"), item="item", key="answer")
    same(data, read(frame), 1e-12)
    same(data.read_new(long.drop(columns="answer")), data, 1e-12)
    long.loc[0, "answer"] = "B"
    with pytest.raises(bs.InputError, match="item '1' has the keys 'B', 'A'"):
        read(long, item="item", key="answer")


@pytest.mark.parametrize("skip_rows", [None, [32]])
def test_a_header_that_returns_in_another_order(frame, read, same, save, skip_rows):
    other = frame[30:].rename(columns={"y_4": "y_5", "y_5": "y_4"}).assign(y_4=frame["y_4"], y_5=frame["y_5"])
    parts = [part.to_csv(index=False) for part in (frame[:30], other)]
    with pytest.raises(bs.InputError, match=r"line 32, column 'y_4'.*another order.*folder or a list"):
        read(save("".join(parts)), skip_rows=skip_rows)
    same(read([save(part, f"{k}.csv") for k, part in enumerate(parts)]), read(frame), 1e-12)


@pytest.mark.parametrize(
    "units", [",-,-,-,-,-,-,-,-,-,-", "unit,,,,,,s,s,s,s,s", "[-],0/1,0/1,0/1,0/1,0/1,[ms],[ms],,,"]
)
@pytest.mark.parametrize("keys", [{}, {"id": None}, {"times": None}], ids=str)
def test_a_row_of_units_is_no_person(frame, read, save, units, keys):
    head, rest = frame.to_csv(index=False).split("\n", 1)
    data = read(save(f"{head}\n{units}\n{rest}"), **keys)
    np.testing.assert_allclose(data.to_frame(), read(frame, **keys).to_frame())


def test_a_first_person_without_data_is_no_row_of_units(frame, read, save):
    head, rest = frame.to_csv(index=False).split("\n", 1)
    assert read(save(f"{head}\np99{',-' * 10}\n{rest}")).n_persons == 61


def test_covariates_with_brackets_or_signs(frame, read, read_warned):
    x = np.linspace(-3, 1, 60).round(2)
    data = read(
        frame.assign(x=[f"({-number})" if number < 0 else str(number) for number in x]), covariates="x"
    )
    np.testing.assert_allclose(data.covariates[:, 0], x)
    read_warned(frame.assign(x=[f"{k % 20}%" for k in range(60)]), "look like numbers", covariates="x")


@pytest.mark.parametrize("slip", ["north.", "nort", "nor th"])
@pytest.mark.parametrize("key", ["group", "covariates"])
def test_a_label_with_a_slip(frame, read_warned, slip, key):
    labels = [slip, *["north", "south"] * 29, "south"]
    read_warned(frame.assign(g=labels), f"{slip!r} .1 person. is kept apart from 'north'", **{key: "g"})


def test_labels_that_differ_by_a_number_are_no_slip(frame, read):
    assert not read(frame.assign(g=["class 1"] * 55 + ["class 2"] * 5), group="g").report["warning"].any()


def test_new_columns_of_no_fitted_item_are_reported(frame, read, counts):
    new = frame.assign(y_9=1, RT_9=2.0, note="")
    with pytest.warns(bs.DataWarning, match="2 columns, 'y_9', 'RT_9'"):
        read(frame).read_new(new)
    assert counts(read(frame, responses=Y[:5], times=RT[:5]).read_new(new), "unknown_item") == {"": 2}


def test_a_cause_has_one_line_and_its_details(scale, read_warned):
    scale.loc[[4, 8], RT[:5]] = 0
    data = read_warned(scale, "10 zero or negative times.* 5 items.*from 2 persons")
    assert data.report.query("warning")[["kind", "count"]].to_numpy().tolist() == [["nonpositive_time", 10]]
    assert data.report_details.query("warning")["persons"].tolist() == ["5, 9"] * 5


def test_joined_lines_keep_each_piece_of_advice(scale, read_warned):
    scale.loc[:2, Y[:4]], scale.loc[:2, Y[4:]] = 9, 99
    data = read_warned(scale, r"responses = \[9\].*responses = \[99\]")
    meta, arrays = data._to_storage()
    for line in meta["report"]:  # as in format 3
        del line["advice"]
    pd.testing.assert_frame_equal(bs.Data._from_storage(*in_todays_form(meta, arrays)).report, data.report)


@pytest.mark.parametrize(
    ("file", "keys", "lines"),
    [
        (
            "timss2019_grade4.rda",
            {"preset": "timss", "domain": "math"},
            "No response is observed for 308 items",
        ),
        ("licensure.csv.gz", {"id": "id", "responses": "iraw.*", "times": "idur.*"}, "from 12 persons"),
    ],
)
def test_real_reports_are_short(shared, file, keys, lines):
    with pytest.warns(bs.DataWarning, match=lines):
        report = bs.read_data(shared / "data" / file, **keys).report
    assert report["warning"].sum() <= 4
    assert len(report) < 30


def test_strings_that_arrow_saved(shared):
    data = bs.read_data(
        shared / "cases" / "r-arrow-strings.rds", id="id", item="item", responses="resp", times="rt"
    )
    assert (data.n_persons, data.response_items) == (40, ("q0", "q1", "q2", "q3", "q4"))
