"""Rows that are not persons go, by what they hold; persons who look odd stay."""

import numpy as np
import pandas as pd
import pytest

from bayes_spfa._basics.errors import DataWarning, InputError


def with_rows(frame, rows, at=None):
    at = len(frame) if at is None else at
    added = pd.DataFrame(rows, columns=frame.columns)
    return pd.concat(
        [frame[:at].astype(object), added.astype(object), frame[at:].astype(object)], ignore_index=True
    )


def summary(frame, statistic, name="zzz"):
    return [name, *frame.iloc[:, 1:].agg(statistic).round(2)]


@pytest.mark.parametrize("at", [0, None])
@pytest.mark.parametrize("name", ["Gesamtergebnis", "", "p99"])
@pytest.mark.parametrize("statistic", ["mean", "sum", "std"])
@pytest.mark.parametrize("keys", [{}, {"times": None}, {"responses": None}])
def test_a_summary_goes_whatever_it_is_called(
    frame, read, read_warned, same, save, statistic, name, at, keys
):
    path = save(with_rows(frame, [summary(frame, statistic, name)], at).to_csv(index=False))
    same(read_warned(path, f"1 row is left out.*line {2 if at == 0 else 62}", **keys), read(frame, **keys))


def test_a_block_of_summaries(frame, read, read_warned, same):
    described = frame.set_index("id").describe().round(3).reset_index(names="id")
    same(read_warned(pd.concat([frame, described], ignore_index=True), "left out"), read(frame))


def test_averages_that_count_a_skipped_item_as_wrong(frame, read, read_warned, same):
    frame.iloc[::4, 1:6] = np.nan
    percent = ["Class", *(f"{share:.0%}" for share in frame.iloc[:, 1:6].fillna(0).mean()), *[None] * 5]
    same(read_warned(with_rows(frame, [percent]), "the means"), read(frame))


def test_subtotals_among_the_persons(scale, read, read_warned, same):
    classes = [scale[k : k + 30] for k in range(0, 300, 30)]
    table = pd.concat(
        [with_rows(pupils, [summary(pupils, "mean", "")]) for pupils in classes], ignore_index=True
    )
    data = read_warned(with_rows(table, [summary(scale, "mean", "")]), "11 rows are left out")
    same(data, read(scale))


def test_a_summary_of_other_persons(frame, read, read_warned, same):
    other = [0.61, 0.27, 0.83, 0.44, 0.19, *[None] * 5]
    same(read_warned(with_rows(frame, [["Overall average", *other]]), "left out"), read(frame))
    doubtful = with_rows(frame, [["zzz", *other]])
    with pytest.raises(InputError, match=r"labelled 60 holds values that no person has.*skip_rows = \[61\]"):
        read(doubtful)
    same(read(doubtful, skip_rows=[61]), read(frame))
    assert read_warned(doubtful, "read as a person", skip_rows=0).n_persons == 61


@pytest.mark.parametrize("name", ["Max", "Min", "Ann Key", "p99"])
@pytest.mark.parametrize("score", [0, 1])
def test_a_last_person_with_an_extreme_score_stays(frame, read, name, score):
    assert read(with_rows(frame, [[name, *[score] * 5, *[None] * 5]])).n_persons == 61


def test_a_last_person_with_only_codes_stays(frame, read_warned):
    codes = ["p99", 9, 99, 9, 8, 9, *[None] * 5]
    assert read_warned(with_rows(frame, [codes]), "looks like a code").n_persons == 61


def test_a_row_named_like_a_key_is_reported(frame, read_warned):
    key = ["Answer key", *[1] * 5, *[None] * 5]
    assert read_warned(with_rows(frame, [key], 0), r"answer key.*skip_rows = \[1\]").n_persons == 61


@pytest.mark.parametrize("letters", [False, True])
@pytest.mark.parametrize("keys", [{}, {"id": None}, {"times": None}])
def test_further_headers(frame, read, same, counts, save, keys, letters):
    wording = [
        "Response ID",
        *(f"Which figure is next? ({k})" for k in range(5)),
        *["Timing - Page Submit"] * 5,
    ]
    codes = [f'{{"ImportId":"QID{k}"}}' for k in range(11)]
    if letters:
        frame[frame.columns[1:6]] = frame.iloc[:, 1:6].map({0: "A", 1: "B"}.get)
        keys = {**keys, "key": "BBBBB"}
    path = save(with_rows(frame, [wording, codes], 0).to_csv(index=False))
    data = read(path, **keys)
    np.testing.assert_array_equal(data.to_frame(), read(frame, **keys).to_frame())
    assert counts(data, "extra_header") == {"": 2}
    for given in (2, [2, 3], "2,3"):
        same(read(path, skip_rows=given, **keys), data)
    same(data.read_new(path), data)


def test_a_header_that_is_repeated(frame, long, read, same, save):
    for table, keys in ((frame, {}), (long, {"item": "item"})):
        same(read(save(table[:30].to_csv(index=False) + table[30:].to_csv(index=False)), **keys), read(frame))


@pytest.mark.parametrize("remark", ["Exported on 3 May", "```"])
def test_a_remark_below_the_table(scale, read, same, save, remark):
    path = save(scale.to_csv(index=False) + remark + "," * 12 + "\n")
    same(read(path), read(scale))


def test_a_first_person_with_words_is_not_a_header(frame, read):
    with pytest.raises(InputError, match="'absent' is not a number"):
        read(with_rows(frame, [["p99", *["absent"] * 10]], 0))
    rng = np.random.default_rng(0)
    for name in frame.columns[1:6]:
        frame[name] = [f"word{rng.integers(10**6)}" if k % 2 == 0 else "paris" for k in range(60)]
    frame.iloc[1::4, 1] = frame.iloc[1::6, 2] = frame.iloc[3::8, 3] = frame.iloc[5::10, 4] = "rome"
    with pytest.warns(DataWarning, match="30 of the 60 persons have 0 on every item"):
        assert read(frame, times=None, key=["paris"] * 5).n_persons == 60


def test_header_and_skip_rows(frame, read, same, save, tmp_path):
    numbers = frame.iloc[:, 1:]
    named = {"responses": "V1,V2,V3,V4,V5", "times": "V6,V7,V8,V9,V10", "id": None}
    numbers.to_excel(tmp_path / "bare.xlsx", index=False, header=False)
    for path in (save(numbers.to_csv(index=False, header=False)), tmp_path / "bare.xlsx"):
        for header in (None, False):
            np.testing.assert_allclose(read(path, header=header, **named).to_frame(), numbers)
        with pytest.raises(InputError, match="header = false"):
            read(path)
    stacked = save("Spring\n" + frame[:9].to_csv(index=False) + frame.to_csv(index=False))
    same(read(stacked, header=12), read(frame))
    same(read(save("Title\n" + frame.to_csv(index=False)), skip_rows=1), read(frame))
    same(read(frame, skip_rows=-2), read(frame[:58]))
    same(read(frame, skip_rows=[1, -1]), read(frame[1:59]))
    with pytest.raises(InputError, match=r"lists 99, but the last row.*is 60"):
        read(frame, skip_rows=[99])
