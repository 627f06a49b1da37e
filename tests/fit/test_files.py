"""Nothing of the user's is lost: their own files, a command's inputs, and a finished result."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.folders import checksum
from bayes_spfa._cli import main
from bayes_spfa._cli.fitting import write_outputs
from bayes_spfa._data import write_csv
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._results import draws
from tests.fit.test_store import FORMAT_3, link
from tests.helpers import frame_of

COLUMNS = ["--responses", "y_*", "--times", "t_*", "--id", "id"]
QUICK = [*COLUMNS, "--family", "baseline", "--starts", "1", "--no-report", "--method", "pml"]
REFIT = ["fit", "data.csv", *QUICK, "--out", "out"]


def status_of(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def contents(folder="."):
    return {path.as_posix(): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    frame_of().to_csv(folder / "data.csv", index=False)
    assert status_of("fit", folder / "data.csv", *QUICK, "--out", folder / "out") == 0
    return folder


@pytest.fixture
def out(finished, tmp_path, monkeypatch):
    """The working folder is a copy of a project with data.csv, and with its fit and outputs in out."""
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "project"))
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.getcwd())
    return Path("out")


@pytest.fixture
def refused(capsys):
    def refused(*arguments):
        """The command must fail with one line, and change nothing. Returns that line."""
        before = contents()
        capsys.readouterr()
        assert status_of(*arguments) == 2
        assert contents() == before
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refused


def test_a_save_removes_only_what_was_written_and_is_unchanged(out, pml):
    (old_arrays,) = out.glob("*.nc")
    for name in ("groups.csv", "report.html", ".notes.partial", "fit-0123456789ab.nc"):
        (out / name).write_text("mine")
    (out / "items.csv").write_text("with my remarks")
    (out / ".0123456789abcdef.partial").write_text("of a save that was killed")
    with pytest.warns(UserWarning, match=r"Kept items\.csv in out, with your changes"):
        pml.save(out)
    arrays = json.loads((out / "fit.json").read_bytes())["arrays"]
    assert arrays != old_arrays.name
    assert {path.name for path in out.iterdir()} - {"fit.json", arrays, ".bayes-spfa.json"} == {
        *("groups.csv", "report.html", ".notes.partial", "fit-0123456789ab.nc", "items.csv")
    }


def test_a_rerun_replaces_its_own_outputs_and_no_checkpoint_of_the_users(out):
    (out / "groups.csv").write_text("mine")
    Checkpoint(out / "checkpoints", "a" * 20).save("0", {"values": np.ones(2)})
    copy = shutil.copy(
        out / "checkpoints" / f"{'a' * 20}-0.npz", out / "checkpoints" / f"{'a' * 20}-mine.npz"
    )
    assert status_of("fit", "data.csv", *QUICK, "--drop-times", "Q01", "--out", out) == 0
    assert json.loads((out / "summary.json").read_bytes())["n_times"] == 3
    assert ((out / "groups.csv").read_text(), list((out / "checkpoints").iterdir())) == ("mine", [copy])


def test_the_users_file_in_an_outputs_place_stops_the_command_before_the_fit(out, refused, monkeypatch):
    monkeypatch.delattr(bs.Model, "fit")
    (out / "scores.csv").write_text("with my remarks")
    (out / "items.csv").rename("items.csv")
    link(out / "items.csv", Path("items.csv").resolve())
    assert "Not writing over scores.csv, items.csv in out" in refused(*REFIT)
    (out / "report.html").write_text("mine")
    assert "Not writing over report.html" in refused("report", out)


def test_the_report_command_records_its_file(out, monkeypatch):
    monkeypatch.setattr("bayes_spfa._report.report_html", lambda fit, jobs: f"<p>{jobs.limit}")
    assert [status_of("report", out, "--limit", limit) for limit in (1, 2)] == [0, 0]
    assert (out / "report.html").read_text() == "<p>2.0"
    assert status_of(*REFIT) == 0
    assert not (out / "report.html").exists()


def test_the_outputs_of_a_release_without_a_record_are_kept(out, pml, refused):
    old = shutil.copytree(FORMAT_3 / "laplace", Path("old"))
    for name in ("scores.csv", "summary.json"):
        (old / name).write_text("earlier")
    assert "scores.csv, summary.json in old" in refused("fit", "data.csv", *QUICK, "--out", old)
    with pytest.warns(UserWarning, match="describe the earlier fit"):
        pml.save(old)
    assert sorted(path.suffix for path in old.iterdir()) == [".csv", ".json", ".json", ".nc"]


@pytest.mark.parametrize("record", ['{"outputs": {"../data.csv": "%s"}, "inputs": []}', "[%r]", "{%s"])
def test_a_foreign_or_damaged_record_removes_nothing(out, pml, record):
    (out / ".bayes-spfa.json").write_text(record % checksum(Path("data.csv")))
    pml.save(out)
    assert Path("data.csv").exists()
    assert (out / "scores.csv").exists()


@pytest.mark.parametrize(
    "inputs",
    [
        ["out/scores.csv"],
        ["out/*.csv"],
        ["data.csv", "--join", "out/scores.csv"],
        ["out/mine.csv", "--join", "scores.csv"],  # which is looked for beside the data
        ["data.csv", "--spec", "joins.toml"],
        ["data.csv", "--anchors", "out/items.csv"],
        ["data.csv", "--anchors", "~/out"],
    ],
    ids=" ".join,
)
def test_a_fit_replaces_none_of_its_inputs(out, refused, inputs):
    shutil.copy("data.csv", out / "mine.csv")
    Path("joins.toml").write_text('[data]\njoin = ["out/scores.csv"]')
    assert "is one of the inputs" in refused("fit", *inputs, *QUICK, "--out", "new/../out")


def test_nor_does_python(out):
    shutil.copy("data.csv", "mine.csv")
    data = bs.read_data("mine.csv", responses="y_*", times="t_*")
    fit, before = bs.Model(data, anchors=out).fit(starts=1), contents()
    for write, path in ((fit.save, out), (fit.report, "mine.csv"), (fit.report, out / "fit.json")):
        with pytest.raises(bs.InputError, match="would be lost"):
            write(path)
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "inputs"),
    [
        (["score", "out", "new/a.csv", "--join", "b.csv"], ["new/a.csv", "new/b.csv"]),
        (["classify", "out", "new", "--total", "2", "--items", "list.txt"], ["new/b.csv", "list.txt"]),
        (["preknowledge", "out", "--items", "list.txt"], ["list.txt"]),
        (["speededness", "out", "--late", "list.txt"], ["list.txt"]),
        (["score-table", "out", "--items", "list.txt"], ["list.txt"]),
        (["testing-time", "out", "--items", "list.txt"], ["list.txt"]),
        (["report", "out", "--suspected", "list.txt"], ["list.txt"]),
        (["residuals", "out"], []),
        (["to-mirt", "out"], []),
        (["compare", "other", "out"], []),
    ],
    ids=lambda value: value[0] if value else "",
)
def test_no_out_replaces_an_input_a_saved_fit_or_the_data_behind_it(out, refused, command, inputs):
    Path("new").mkdir()
    for name in ("new/a.csv", "new/b.csv", "list.txt"):
        Path(name).write_text("mine")
    shutil.copytree(FORMAT_3 / "laplace", "other")
    link(Path("here"), Path.cwd())
    for name in (*inputs, "data.csv", "out/fit.json", *out.glob("*.nc"), "other/fit.json"):
        link(Path("alias"), Path(name))
        for spelling in (name, f"absent/../{name}", f"~/{name}", f"here/{name}", "alias"):
            assert "would be lost" in refused(*command, "--out", spelling)
        Path("alias").unlink()


def test_simulated_data_replaces_no_file(out, refused):
    for spelling in ("~/data.csv", "absent/../data.csv"):
        assert "never replaces" in refused("simulate", "--out", spelling)
    (out / "simulated.csv").write_text("mine")
    assert "never replaces" in refused("demo", "--out", out)


def test_a_finished_result_stands_until_its_successor_is_whole(out, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    before, again = contents(out), [*REFIT, "--method", "bootstrap", "--draws", "5"]
    for stage in (f"{draws.__name__}.replicate", "bayes_spfa._cli.fitting.summary"):
        with monkeypatch.context() as patch:
            patch.setattr(stage, interrupted)
            with pytest.raises((SystemExit, KeyboardInterrupt)):
                main(again)
        assert {name: held for name, held in contents(out).items() if "checkpoints" not in name} == before
    monkeypatch.delattr(bs.Model, "fit")
    monkeypatch.setattr(draws, "replicate", interrupted)
    assert status_of(*again) == 0
    assert (bs.load(out).n_draws, (out / "checkpoints").exists()) == (5, False)


def test_a_save_that_is_cut_off_at_any_step_leaves_one_whole_result(out, pml, monkeypatch):
    before, steps, stop = contents(out), [], 0

    def stopping(real):
        def move(source, target):
            steps.append(source)
            real(source, target)
            if len(steps) == stop:
                raise KeyboardInterrupt

        return move

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, stopping(getattr(Path, name)))
    while True:
        stop += 1
        steps.clear()
        try:
            pml.save(out)
        except KeyboardInterrupt:
            if contents(out) == before:
                continue
        break
    assert stop > 7  # the six outputs and their record were each set aside, and put back
    assert (bs.load(out).loglik, (out / "scores.csv").exists()) == (pml.loglik, False)


@contextmanager
def room_for(size):
    """Of any one file. Beyond it the system refuses to write, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_an_error_that_changes_nothing(out, pml, monkeypatch):
    monkeypatch.setattr("bayes_spfa._report.report_html", lambda fit, jobs: 30_000 * " ")
    fit, before = bs.load(out), contents()
    for write in (
        lambda: pml.save(out),
        lambda: pml.save("new/fit"),
        lambda: write_outputs(fit, out, report=False),
        lambda: pml.report("report.html"),
        lambda: write_csv(frame_of(), out / "scores.csv"),
        lambda: Checkpoint(out / "checkpoints", "key").save("0", {"values": np.ones(4000)}),
    ):
        with pytest.raises(bs.InputError, match="Free some space"), room_for(20_000):
            write()
        assert contents() == before


@pytest.mark.parametrize("held_against", ["open", "rename"])
def test_a_locked_output_is_named_and_the_old_result_stays(out, refused, monkeypatch, capsys, held_against):
    """As Windows has it while Excel holds the file. Some programs let a file be written, but not moved."""
    real = getattr(Path, held_against)

    def locked(path, *arguments, **keys):
        if path.name == "scores.csv" and arguments[:1] != ("rb",) and keys.get("mode") != "rb":
            raise PermissionError(13, "The file is being used by another process")
        return real(path, *arguments, **keys)

    before = contents(out)
    monkeypatch.setattr(Path, held_against, locked)
    assert status_of(*REFIT) == 2
    assert (
        "scores.csv: The file is being used by another process. If it is open in" in capsys.readouterr().err
    )
    assert {name: held for name, held in contents(out).items() if "checkpoints" not in name} == before
    if held_against == "open":
        assert "close it" in refused("score", out, "data.csv", "--out", out / "scores.csv")


def test_a_fit_that_did_not_converge_gives_status_3_after_its_files(out, capsys):
    assert status_of(*REFIT, "--max-iterations", 1) == 3
    assert "did not converge" in capsys.readouterr().err.splitlines()[-1]
    assert json.loads((out / "summary.json").read_bytes())["converged"] is False
    for number, command in enumerate((["score", out, "data.csv"], ["classify", out, "--total", 2])):
        assert status_of(*command, "--out", f"{number}.csv") == 3
        assert Path(f"{number}.csv").stat().st_size
    assert status_of("fit", "data.csv", *QUICK, "--anchors", out, "--out", "linked") == 3
