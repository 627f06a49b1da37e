"""The manual's examples run, its links lead somewhere, and it lists the whole public interface."""

import re
from dataclasses import fields

import matplotlib.pyplot as plt
import pytest

import bayes_spfa as bs
from tests.helpers import ROOT, ignoring

DOCS = ROOT / "docs"
OUTSIDE_THE_SITE = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
PAGES = [*OUTSIDE_THE_SITE, *sorted(DOCS.rglob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    with ignoring(UserWarning, FutureWarning):
        for block in examples(page):
            exec(compile(block, page.name, "exec"), names)
            plt.close("all")
    assert names["bs"] is bs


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


def test_the_overview_lists_every_public_name():
    text = read(DOCS / "api.md")
    members = [name for kind in (bs.Data, bs.Model, bs.Fit) for name in dir(kind) if not name.startswith("_")]
    assert [name for name in [*bs.__all__, *members] if not re.search(rf"[`.]{name}\b", text)] == []
    assert all(hasattr(bs, name) for name in bs.__all__)
    assert [name for name in bs.plots.__all__ if f"`{name}(" not in read(DOCS / "plots.md")] == []


def test_the_reference_shows_every_public_name():
    text = "".join(map(read, (DOCS / "reference").glob("*.md")))
    assert sorted(re.findall(r"^::: bayes_spfa\.(\w+)$", text, re.M)) == sorted(bs.__all__)


def test_every_key_is_described():
    from bayes_spfa._data import DataSpec
    from bayes_spfa._fit.spec import ModelSpec

    described = re.findall(
        r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", read(DOCS / "specification.md"), re.M))
    )
    assert {each.name for spec in (DataSpec, ModelSpec) for each in fields(spec)} - set(described) == set()


def test_every_output_file_is_described():
    from bayes_spfa._fit.store import OUTPUTS

    assert [name for name in OUTPUTS if f"`{name}`" not in read(DOCS / "cli.md")] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {bs.__version__}\n" in read(ROOT / "CITATION.cff")


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.name)
def test_specifications_have_valid_keys(path):
    from bayes_spfa._data import DataSpec

    spec = bs.read_spec(path)
    assert DataSpec.from_keys(spec["data"]).to_dict()
    data = bs.read_data(bs.simulate(50, 3), responses="y_*", times="t_*")
    basis = 8 if path.stem.startswith("template") else 13  # the default's for so few persons, and the paper's
    assert bs.Model(data, **{**spec["model"], "monotone": None}).settings["basis"] == basis
