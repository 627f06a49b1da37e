"""Folders, globs and lists of files."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_spfa as bs
from bayes_spfa._cli import main

KEYS = {"item": "item"}


@pytest.fixture
def folder(long, tmp_path):
    """A file for each person, with a row for the instructions, and in every third the columns in another order."""
    for k, (name, trials) in enumerate(long.groupby("id")):
        trials = (
            pd.concat([pd.DataFrame({"id": [name]}), trials]) if k else trials
        )  # so that item 1 is written 1.0
        trials[trials.columns[:: -1 if k % 3 else 1]].to_csv(tmp_path / f"{name}.csv", index=False)
        (tmp_path / f"{name}.log").write_text("0.1 EXP started")
    (tmp_path / "._p00.csv").write_bytes(b"\0\5\x16\7")
    return tmp_path


@pytest.mark.parametrize("form", ["folder", "glob", "list", "frames"])
def test_a_file_for_each_person(folder, frame, read, same, form):
    files = sorted(folder.glob("p*.csv"))
    source = {"folder": folder, "glob": str(folder / "*.csv"), "list": files}.get(form) or list(
        map(pd.read_csv, files)
    )
    data = read(source, **KEYS)
    same(data, read(frame), 1e-12)
    same(data.read_new(source), data)


def test_without_an_id_the_file_is_the_person(folder, frame, read, same):
    same(read(folder, id=None, **KEYS), read(frame), 1e-12)


def test_one_long_file_needs_an_id(long, read):
    with pytest.raises(bs.InputError, match="needs id"):
        read(long, id=None, **KEYS)


def test_files_without_data_are_named(folder, read_warned, frame, read, same):
    (folder / "aborted.csv").write_text("id,date\np99,2024\n")
    (folder / "empty.csv").write_text("")
    (folder / "notes.txt").write_text("Some words, and\nthen, some, more\n")
    same(read_warned(folder, "3 files, 'aborted', 'empty', 'notes'", **KEYS), read(frame), 1e-12)


def test_screens_that_are_no_trials(long, frame, read, read_warned, same, tmp_path):
    for k, (name, trials) in enumerate(long.groupby("id")):
        screens = pd.DataFrame(
            {"id": name, "item": ["Welcome", "+", "+", f"{k}% right"], "RT": [9.0 + k, 1, 2, 3]}
        )
        pd.concat([screens, trials]).to_csv(tmp_path / f"{name}.csv", na_rep="null")
    data = read_warned(tmp_path, "screens other than trials.*'Welcome', '.', '0% right' and 59 more", **KEYS)
    same(data, read(frame), 1e-12)
    with pytest.warns(bs.DataWarning, match="screens other than trials"):
        same(data.read_new(tmp_path), data)


def test_frames_keep_their_index(frame, read):
    named = frame.set_index("id").rename_axis(None)
    assert read([named[:30], named[30:]], id=None).ids.tolist() == frame["id"].tolist()


def test_an_error_names_the_file_and_its_line(folder, read):
    (folder / "p07.csv").write_text("id,item,y,RT\np07,1,1,3.5\np07,2,0,slow\n")
    with pytest.raises(bs.InputError, match=r"p07.csv, line 3, column 'RT': 'slow' is not a number"):
        read(folder, **KEYS)


def test_wide_files_match_by_name_and_each_may_have_further_headers(frame, read, read_warned, same, save):
    parts = [frame[:30], frame[30:].iloc[:, ::-1].rename(columns=str.upper)]
    for k, part in enumerate(parts):
        head, rest = part.to_csv(index=False).split("\n", 1)
        path = save(f"{head}\n{','.join(f'Question text {name}' for name in part)}\n{rest}", f"{k}.csv")
    same(read(path.parent), read(frame), 1e-12)
    data = read_warned([frame[:30], frame[30:].drop(columns="y_2")], "'y_2' is missing in 1 file")
    assert data.to_frame()["2:response"].count() == 30


def test_declared_codes_survive(frame, read, tmp_path):
    frame.loc[[0, 40], "y_1"] = 9
    for k, part in enumerate((frame[:30], frame[30:])):
        pyreadstat.write_sav(part, tmp_path / f"{k}.sav", missing_ranges={"y_1": [9]})
    assert read(tmp_path).to_frame()["1:response"].count() == 58
    np.testing.assert_array_equal(read(tmp_path, recode={9: 0}).to_frame()["1:response"], frame["y_1"] % 9)


@pytest.mark.parametrize("form", ["lines", "nested", "folders"])
def test_json_without_an_id(long, frame, read, save, tmp_path, form):
    persons = [trials.drop(columns="id").to_dict("records") for _, trials in long.groupby("id")]
    if form == "folders":
        for k, trials in enumerate(persons, 1):
            (tmp_path / f"result_{k}").mkdir()
            save(json.dumps(trials), f"result_{k}/data.txt")
    text = "\n".join(json.dumps(trials if form == "lines" else {"trials": trials}) for trials in persons)
    data = read(tmp_path if form == "folders" else save(text, "data.txt"), id=None, **KEYS)
    np.testing.assert_allclose(data.to_frame(), read(frame).to_frame())


def test_the_command_line_takes_several_files(folder, capsys):
    flags = ["--id", "id", "--item", "item", "--responses", "y", "--times", "RT"]
    for source in ([str(folder)], list(map(str, sorted(folder.glob("p*.csv"))))):
        with pytest.raises(SystemExit, match="0"):
            main(["describe", *source, *flags])
        assert "60 persons, 5 responses, 5 times" in capsys.readouterr().out


def test_join_points_to_stacking(folder, read):
    with pytest.raises(bs.InputError, match="in a list or a folder"):
        read(folder / "p00.csv", join=[folder / "p01.csv"], **KEYS)
