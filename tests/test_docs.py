"""The manual's examples run, its links lead somewhere, and its reference has the whole public interface."""

import inspect
import re
import shlex
import shutil
from dataclasses import fields
from functools import partial
from pathlib import Path
from unittest.mock import MagicMock

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._cli import main
from tests.helpers import ROOT, ignoring

DOCS = ROOT / "docs"
OUTSIDE_THE_SITE = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "ARCHITECTURE.md", "FORMAT.md")]
PAGES = [*OUTSIDE_THE_SITE, *sorted(DOCS.rglob("*.md"))]
TUTORIAL, ITEM_GUIDE = ON_REAL_DATA = DOCS / "tutorial.md", DOCS / "items.md"


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The language and the text of each."""
    return re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.S | re.M)


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]


def examples(page):
    return [(language, text) for language, text in blocks(page) if language != "text"]


def stated_in(page, words):
    """The number that stands for the # in those words."""
    text = " ".join(read(page).replace("−", "-").split())
    return float(re.search(words.replace("#", r"(-?\d+(?:\.\d+)?)"), text)[1])


def run(page):
    """In the working folder. Returns the names that its Python defined."""
    plt.switch_backend("agg")
    names = {}
    with ignoring(UserWarning, FutureWarning):
        for language, text in examples(page):
            {"python": run_python, "sh": run_shell, "toml": run_specification}[language](text, names)
    return names


def run_python(text, names):
    exec(text, names)
    plt.close("all")


def run_shell(text, names):
    for program, *arguments in commands(text):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert (program, stop.value.code) == ("bayes-spfa", 0), arguments


def run_specification(text, names):
    Path("model.toml").write_text(text, encoding="utf-8")
    spec = bs.read_spec("model.toml")
    bs.Model(bs.read_data(bs.simulate(200, 6), **spec["data"]), **spec["model"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page not in ON_REAL_DATA], ids=name_of
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page).get("bs") is bs or (tmp_path / "pass-list.csv").exists()


@pytest.mark.slow
def test_the_tutorial_gets_what_it_says(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("licensure.csv.gz", "timss2019_grade4.rda"):
        shutil.copy(shared / "data" / name, name)
    names, text = run(TUTORIAL), " ".join(read(TUTORIAL).replace("−", "-").split())
    totals = pd.read_csv("licensure.csv.gz")[[f"iraw.{k}" for k in range(1, 171)]].sum(axis=1)
    assert pd.read_csv("pass-list.csv")["above"].equals((totals >= 115).rename("above"))
    assert f"{(totals >= 115).sum():,} pass" in text
    stated = partial(stated_in, TUTORIAL)
    shares = 100 * names["fit"].variance_explained().set_index("source")["estimate"]
    assert [stated("Slowness explains #%"), stated("time, explains #%")] == pytest.approx(
        shares[:2].tolist(), abs=1
    )
    gaps = names["gaps"].set_index("factor")
    assert stated("the gap is #") == pytest.approx(gaps.loc["ability", "estimate"], abs=0.01)
    assert stated("standard error of #") == pytest.approx(gaps.loc["ability", "se"], abs=0.01)
    assert stated("girls work # SD") == pytest.approx(gaps.loc["slowness", "estimate"], abs=0.01)


@pytest.mark.slow
def test_the_item_guide_gets_what_it_says(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(shared / "data" / "roar_lexical.csv.gz", tmp_path)
    names, stated = run(ITEM_GUIDE), partial(stated_in, ITEM_GUIDE)
    lengths = names["effects"].query("term == 'wordLength'").set_index("parameter")
    effects, shares = lengths["estimate"], 100 * lengths["explained"]
    assert stated("adds # to the difficulty") == pytest.approx(effects["difficulty"], abs=0.01)
    assert stated("and # to the natural log") == pytest.approx(effects["typical_time"], abs=0.001)
    assert stated("explain #% of") == pytest.approx(shares["difficulty"], abs=2)
    assert stated("and #% of that") == pytest.approx(shares["typical_time"], abs=2)
    assert names["predicted"].notna().all(axis=None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_the_other_commands_exist(page):
    """A block of text installs the package or runs a study, which no test can wait for."""
    for command in commands("".join(text for language, text in blocks(page) if language == "text")):
        if command[0] == "make":
            assert f"\n{command[1]}:" in read(ROOT / "Makefile")
        elif command[:2] == ["python", "-m"]:
            assert ROOT.joinpath(*command[2].split(".")).with_suffix(".py").exists()
        else:
            assert command[0] in ("python3", "source", "pip")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    """In the repository. `make docs` checks the site, and its anchors too."""
    targets = re.findall(r"\]\((?!https:)([^)#]+)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", OUTSIDE_THE_SITE, ids=name_of)
def test_anchors_into_the_manual_exist(page):
    for target, anchor in re.findall(r"\]\(([\w/-]+\.md)#([\w-]+)\)", read(page)):
        headings = re.findall(r"^#+ (.*)", read(ROOT / target), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_reference_shows_every_public_name():
    text = "".join(map(read, (DOCS / "reference").glob("*.md")))
    assert sorted(re.findall(r"^::: bayes_spfa\.(\w+)$", text, re.M)) == sorted(bs.__all__)


def test_every_key_is_described():
    from bayes_spfa._data import DataSpec
    from bayes_spfa._settings.spec import ModelSpec

    for call, spec in ((bs.read_data, DataSpec), (bs.Model, ModelSpec)):
        described = ", ".join(re.findall(r"^([\w, ]+) : ", inspect.getdoc(call), re.M)).split(", ")
        assert {each.name for each in fields(spec)} - set(described) == set()


def test_every_output_file_is_described():
    from bayes_spfa._cli.fitting import output_names

    names = output_names(MagicMock(), report=True)  # a model that has every part
    assert [name for name in names if f"`{name}`" not in read(DOCS / "cli.md")] == []


def test_the_manual_stays_short():
    assert sum(len(read(page).split()) for page in DOCS.glob("*.md")) <= 16_000


def test_the_citation_names_this_version():
    assert f"\nversion: {bs.__version__}\n" in read(ROOT / "CITATION.cff")


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.name)
def test_specifications_have_valid_keys(path):
    from bayes_spfa._data import DataSpec

    spec = bs.read_spec(path)
    assert DataSpec.from_keys(spec["data"]).to_dict()
    data = bs.read_data(bs.simulate(50, 3), responses="y_*", times="t_*")
    basis = 8 if path.stem.startswith("template") else 13  # the default's for so few persons, and the paper's
    assert bs.Model(data, **{**spec["model"], "monotone": "auto"}).settings["basis"] == basis
