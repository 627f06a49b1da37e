"""Each way of saving a table gives the clean table's cells, or a message that names the cause."""

import csv
import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files import delimited


@pytest.fixture
def frame(frame):
    frame.loc[:1, "id"] = ["José", "007"]
    frame.loc[2, "y_2"] = frame.loc[3, "RT_5"] = np.nan
    frame.loc[4, "RT_1"] = 1234.5
    return frame


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


FORMS = {
    "plain": text,
    "semicolon and decimal comma": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: text(f, decimal=","),
    "thousands": lambda f: text(f, sep=";", decimal=",").replace("1234,5", "1.234,5"),
    "tab": lambda f: text(f, sep="\t"),
    "bar": lambda f: text(f, sep="|"),
    "aligned spaces": lambda f: f.to_string(index=False),
    "declared separator": lambda f: "sep=~\n" + text(f, sep="~"),
    "bom": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 without bom": lambda f: text(f).encode("utf-16-be"),
    "crlf": lambda f: text(f, lineterminator="\r\n"),
    "cr": lambda f: text(f, lineterminator="\r"),
    "title": lambda f: "y_ scores; spring, 2024\n\n" + text(f),
    "empty rows": lambda f: text(f).replace("\np10", "\n\n,,,,,,,,,,\n  \np10") + ",,,,,,,,,,\n",
    "spaces and quotes": lambda f: text(f, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "trailing separators": lambda f: text(f).replace("\n", ",\n").replace("RT_5,", "RT_5"),
    "row names": lambda f: text(f, index=True, index_label=False, quoting=csv.QUOTE_ALL),
    "note on two lines": lambda f: text(f.assign(note='a "b"\nc')),
    "NA": lambda f: text(f, na_rep="NA"),
    "#N/A": lambda f: text(f, na_rep="#N/A"),
    "dot": lambda f: text(f, na_rep="."),
    "clock": lambda f: text(f).replace("1234.5", "0:20:34.5"),
    "title with quotes": lambda f: 'Results of "Form A" in spring\n' + text(f),
    "remarks": lambda f: "".join(f"Key {k}: some value\n" for k in range(12)) + text(f),
    "inches": lambda f: text(f.assign(note="none")).replace("none", '5" disk', 1),
    "gzip": lambda f: gzip.compress(text(f).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(frame, read, same, save, form):
    same(read(save(FORMS[form](frame))), read(frame))


def test_a_file_of_several_blocks(frame, read, read_warned, same, save):
    """Long notes on many lines, so that a block would end inside one."""
    content = text(
        frame.assign(note=("w" * 999 + "\n") * (delimited._BLOCK // 50_000)).iloc[:, [0, -1, *range(1, 11)]]
    )
    same(read(save(content)), read(frame))
    same(read_warned(save(content.replace(",\n", "\n")), "1 row has fewer fields"), read(frame))
    with pytest.raises(
        InputError, match=f"line {content[: content.index('p58')].count(chr(10)) + 1}: 13 fields"
    ):
        read(save(content.replace("p58", "p,58")))


def test_zip(frame, read, same, tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", text(frame))
        archive.writestr("__MACOSX/._data.csv", "")
    same(read(tmp_path / "data.zip"), read(frame))
    with zipfile.ZipFile(tmp_path / "data.zip", "a") as archive:
        archive.writestr("more.csv", text(frame))
    with pytest.raises(InputError, match=r"archive of 'data.csv', 'more.csv'. Unpack"):
        read(tmp_path / "data.zip")


def test_ids_from_text(frame, read, save):
    assert read(save(text(frame)), id=None).ids.tolist() == list(range(1, 61))
    assert read(save(text(frame.assign(id=range(60))))).ids.tolist() == list(range(60))
    padded = [f"{k:03d}" for k in range(60)]
    assert read(save(text(frame.assign(id=padded)))).ids.tolist() == padded


def test_a_row_of_separators_is_a_person_only_in_a_file_of_items_alone(frame, read, save):
    frame.loc[7] = np.nan
    assert read(save(text(frame)), id=None).n_persons == 59
    assert np.flatnonzero(~read(save(text(frame.iloc[:, 1:])), id=None).has_data).tolist() == [7]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *(("cp1252", [name]) for name in ("José", "Muñoz", "Noël", "Åse", "Määttä", "O’Neil", "5€")),
        ("cp1251", ["Иван Петров", "Мария Сидорова", "Алексей"]),
        ("cp1253", ["Γιώργος", "Μαρία", "Νίκος"]),
        ("cp932", ["山田太郎", "佐藤花子", "たなか"]),
        ("gb18030", ["张伟", "王芳", "李秀英", "刘洋"]),
        ("cp949", ["김민준", "이서연", "박지훈"]),
    ],
)
def test_a_code_page_is_found_and_named(frame, read, read_warned, same, save, encoding, names):
    frame.loc[: len(names) - 1, "id"] = names
    same(read_warned(save(text(frame).encode(encoding)), f"read as {encoding}"), read(frame))
    same(read(save(text(frame))), read(frame))


def test_a_second_latin_code_page_is_given(frame, read, read_warned, save):
    frame.loc[0, "id"] = "Šťastný"
    read_warned(path := save(text(frame).encode("cp1250")), "misspelt, set encoding")
    assert read(path, encoding="windows-1250").read_new(path).ids[0] == "Šťastný"
    path = save(text(frame[1:].rename(columns={"id": "Uczeń"})).encode("cp1250"))
    with pytest.raises(InputError, match=r"\(read as cp1252\) has no column 'Uczeń'"):
        read(path, id="Uczeń")


def test_an_accent_beyond_the_searched_bytes_asks_for_the_encoding(frame, read, save):
    rows = text(frame[1:].assign(note="w" * 100_000)).encode()
    path = save(rows + rows.split(b"\n", 1)[1] * 2 + b"Jos\xe9\n")
    with pytest.raises(InputError, match=r"cannot be decoded as utf-8.*Set encoding"):
        read(path)


def test_one_byte_that_is_not_utf8_warns(frame, read_warned, save):
    read_warned(save(text(frame).encode().replace(b"p04", b"p\xff4")), "not Unicode.*set encoding")


def test_an_ambiguous_comma_needs_the_decimal_mark(frame, read, save):
    frame["RT_1"] = np.arange(60) + 10.125
    path = save(text(frame, sep=";", decimal=",", float_format="%.3f"))
    with pytest.raises(InputError, match=r"line 2, column 'RT_1': '10,125' could be 10.125 or 10125"):
        read(path, responses=None)
    data = read(path, responses=None, decimal=",")
    for reading in (data, data.read_new(path), data.read_new(save(text(frame), "points.csv"))):
        np.testing.assert_allclose(reading.to_frame()["1:time"], frame["RT_1"])


def test_short_rows_warn(frame, read, read_warned, same, save):
    same(read(frame), read_warned(save(text(frame).replace(",\n", "\n")), "fewer fields.*line 5"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: b"", "is empty"),
        (lambda t: t.split(b"\n")[0], "no rows"),
        (
            lambda t: b"title\n\n" + t.replace(b"\np04", b"\n\np04").replace(b"1234.5", b"x"),
            "line 9, column 'RT_1'",
        ),
        (lambda t: t.replace(b"1234.5", b"1234,5"), "line 6: 12 fields under 11"),
        (lambda t: t.replace(b"1234.5", b'"1234,5"'), "line 6.*one mark throughout"),
        (lambda t: t.replace(b"p04", b'"p04'), "line 6: a quote"),
        (lambda t: t.replace(b"p04", b'"p04').replace(b"p09", b'p09"'), "line 6: a quote"),
        (lambda t: t.replace(b"p04", b"p\x004"), "line 6: a zero byte"),
        (lambda t: gzip.compress(t)[:200], "Cannot read"),
        (lambda t: t.split(b"\n", 1)[1], "no column 'id'"),
    ],
)
def test_bad_text(frame, read, save, change, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}|{message}.*data.csv"):
        read(save(change(text(frame).encode())))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "sav", "dta", "sas7bdat", "xpt", "rds"])
def test_damaged_files(read, save, suffix):
    with pytest.raises(InputError, match=f"data.{suffix}"):
        read(save(b"PK\x03\x04" * (suffix == "xlsx") + bytes(range(1, 200)), f"data.{suffix}"))


def test_paths_that_are_not_files(read, tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


WRITERS = {
    "xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2, startcol=1),
    "ods": lambda f, path: f.to_excel(path, engine="odf", index=False, startrow=2, startcol=1),
    "xls": lambda f, path: path.write_text(text(f, sep="\t"), encoding="utf-8"),
    "parquet": lambda f, path: f.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "rds": lambda f, path: rdata.write_rds(path, f),
    "rda": lambda f, path: rdata.write_rda(path, {"n": 3, "other": f[["id"]], "scores": f}),
}


@pytest.mark.parametrize("form", ["\n", "\r\n", "xlsx", "frame"])
def test_a_line_break_in_a_column_name_is_a_space(frame, read, same, counts, save, tmp_path, form):
    broken = frame.rename(columns={"y_2": "y_2\n(revised)", "RT_2": "RT_2 \n(revised)"})
    if form == "xlsx":
        broken.to_excel(source := tmp_path / "data.xlsx", index=False, startrow=1)
    else:
        text = "A title\n" + broken.to_csv(index=False, lineterminator="\n")
        source = broken if form == "frame" else save(text.replace("\n", form))
    data = read(source)
    same(data, read(frame.rename(columns={"y_2": "y_2 (revised)", "RT_2": "RT_2 (revised)"})), 1e-14)
    assert counts(data, "above_header") == ({} if form == "frame" else {"": 1})
    assert read(source, skip_rows=1 + (form != "frame")).n_persons == 59


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats(frame, read, same, tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](frame.astype({"id": object}), path)
    same(read(path), read(frame), 1e-14)


def test_sheets(frame, read, tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        frame.to_excel(book, sheet_name="Spring")
        frame[:30].to_excel(book, sheet_name="Autumn")
    with pytest.raises(InputError, match=r"'Spring', 'Autumn'.*Choose one with sheet"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'Winter'"):
        read(path, sheet="Winter")
    data = read(path, sheet="autumn")
    assert data.n_persons == data.read_new(path).n_persons == read(path, sheet=3).n_persons == 30
    frame[:9].to_excel(tmp_path / "new.xlsx")
    assert data.read_new(tmp_path / "new.xlsx").n_persons == 9


def test_error_cells_of_a_workbook_read_as_they_do_in_text(frame, read, same, counts, tmp_path):
    broken = frame.astype({"RT_5": object, "y_2": object})
    broken.loc[59, "RT_5"], broken.loc[3, "y_2"] = "#DIV/0!", "#N/A"
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["#REF!"]}).to_excel(book, sheet_name="Notes")
        broken.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        assert book.sheets["Data"]["L63"].data_type == "e"
    with pytest.raises(InputError, match=r"row 63, column 'RT_5': '#DIV/0!' is not a number"):
        read(path)
    data = read(path, missing={"times": ["#DIV/0!"]})
    frame.loc[59, "RT_5"] = frame.loc[3, "y_2"] = np.nan
    same(data, read(frame))
    assert counts(data, "missing_time") == {"5": 1}


@pytest.mark.parametrize("program", ["LibreOffice", "Excel"])
def test_an_error_cell_of_an_ods_file(frame, read, read_warned, tmp_path, program):
    """Excel stores the number 0 there, and only shows the error."""
    frame.assign(y_1=["mark", *frame["y_1"][1:]]).to_excel(tmp_path / "marked.ods", engine="odf", index=False)
    stored = {
        "LibreOffice": b'office:value-type="string" office:string-value="" calcext:value-type="error" '
        b'xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"',
        "Excel": b'office:value-type="float" office:value="0"',
    }[program]
    cell = b'<table:table-cell %b table:formula="of:=1/0"><text:p>#DIV/0!<' % stored
    path = tmp_path / "data.ods"
    with zipfile.ZipFile(tmp_path / "marked.ods") as marked, zipfile.ZipFile(path, "w") as archive:
        for part in marked.namelist():
            archive.writestr(part, re.sub(rb"<table:table-cell[^>]*><text:p>mark<", cell, marked.read(part)))
    if program == "Excel":
        read_warned(path, "1 error cell.*read as 0")
    else:
        with pytest.raises(InputError, match="#DIV/0!"):
            read(path)


def test_declared_missing_values(frame, read, same, counts, tmp_path):
    spss = frame.fillna({"y_2": 9, "RT_5": 99998})
    ranges = {"y_2": [9], "RT_5": [{"lo": 99995, "hi": 99999}]}
    labels = {"y_2": {0: "wrong", 1: "right"}}
    pyreadstat.write_sav(spss, tmp_path / "data.sav", missing_ranges=ranges, variable_value_labels=labels)
    stata = frame.astype({"y_2": object, "RT_5": object})
    stata.loc[2, "y_2"], stata.loc[3, "RT_5"] = "a", "b"
    pyreadstat.write_dta(stata, tmp_path / "data.dta", missing_user_values={"y_2": ["a"], "RT_5": ["b"]})
    for name in ("data.sav", "data.dta"):
        data = read(tmp_path / name)
        same(data, read(frame))
        assert counts(data, "declared_missing") == {"": 1}
