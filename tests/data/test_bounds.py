"""Small files that would fill the memory are read in little of it, or refused."""

import gzip
import tracemalloc
import zipfile

import openpyxl
import pytest

from bayes_spfa._basics.errors import InputError


@pytest.mark.parametrize("sheet", ["Sheet1", "Notes"])
def test_a_far_stray_cell(frame, read, same, tmp_path, sheet):
    def with_cell(cell):
        frame.to_excel(path := tmp_path / "data.xlsx", index=False)
        book = openpyxl.load_workbook(path)
        (book[sheet] if sheet in book else book.create_sheet(sheet))["A200"] = " "
        book[sheet][cell] = "x"
        book.save(path)
        return path

    same(read(with_cell("Z9000")), read(frame))
    with pytest.raises(InputError, match="stray cell"):
        read(with_cell("XFD1048576"))


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("data.csv.gz", b"", "a line of more than 8 MB"),
        ("data.csv.gz", b"id,y_1,RT_1\n" + b"1,0,2\n" * 500, "a line of more than 8 MB"),
        ("data.json.gz", b'[{"id": "', "unpacks to more than"),
        ("data.rds", b"X\n", "unpacks to more than"),
    ],
    ids=range(4),
)
def test_an_endless_line(read, save, name, start, message):
    path = save(gzip.compress(start) + gzip.compress(b"a" * 10**7) * 100, name)
    import rdata  # noqa: F401  (so that its import is not counted)

    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_an_endless_cell_in_a_workbook(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "data.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/sharedStrings.xml", b"a" * (1 << 25))
    with pytest.raises(InputError, match="unpacks to more than"):
        read(tmp_path / "data.xlsx")
