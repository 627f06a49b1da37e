"""What every plot promises."""

import inspect
import io
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayes_spfa as bs
from tests.helpers import ROOT, frame_of, read, small_model

PANELS = {
    "checks": 6,
    "compare_methods": 4,
    "information": 2,
    "item_fit": 4,
    "latent_density": 1,
    "observed_association": 1,
    "precision": 2,
    "residual_correlations": 3,
    "response_curves": 4,
    "risks": 3,
    "scores": 1,
    "time_curves": 4,
    "times_by_ability": 4,
}
NEEDS = {
    "times": {"latent_density", "observed_association", "precision", "time_curves", "times_by_ability"},
    "responses": {
        "item_fit",
        "latent_density",
        "observed_association",
        "precision",
        "response_curves",
        "times_by_ability",
    },
}


def draw(name, fit, ax):
    arguments = [fit.checks(20)] if name in ("checks", "item_fit") else []
    return np.ravel(getattr(bs.plots, name)(fit, *arguments, ax=ax))


def texts(artist):
    return [text.get_text() for text in artist.findobj(Text)]


def test_the_public_names():
    programme = "classify", "drift", "preknowledge", "rushing", "score_table", "testing_time"
    assert bs.plots.__all__ == sorted(
        [*PANELS, "dependence", "dif", "effort", "groups", "item_regression", "pacing", *programme]
    )  # which need fits of their own


@pytest.mark.parametrize("name", PANELS)
def test_it_draws_on_the_axes_given_and_returns_them(name, banded, validated):
    fit = validated if name == "risks" else banded
    figure = Figure()
    given = figure.subplots(1, PANELS[name] + 1)
    size = tuple(figure.get_size_inches())
    assert list(draw(name, fit, given)) == list(given[:-1])
    assert [ax.has_data() for ax in given] == [True] * PANELS[name] + [False]
    assert tuple(figure.get_size_inches()) == size
    assert not any("NOT CONVERGED" in text for text in texts(figure))


@pytest.mark.parametrize("name", PANELS)
def test_every_panel_says_not_converged(name, unconverged, validated_unconverged):
    fit = validated_unconverged if name == "risks" else unconverged
    assert ["NOT CONVERGED" in texts(ax) for ax in draw(name, fit, Figure())] == [True] * PANELS[name]


def test_an_overlay_names_the_fit_that_did_not_converge(pml, unconverged):
    assert "NOT CONVERGED: cut" in texts(
        bs.plots.latent_density({"ok": pml, "cut": unconverged}, ax=Figure())
    )


@pytest.mark.parametrize(("kind", "lacking"), [("times", "responses"), ("responses", "times")])
def test_a_fit_of_one_factor_is_drawn_or_refused_with_a_reason(kind, lacking, lone):
    for name in PANELS.keys() - {"risks"}:
        if name in NEEDS[lacking]:
            with pytest.raises(bs.InputError, match=f"needs {lacking}"):
                draw(name, lone[kind], Figure())
        else:
            assert draw(name, lone[kind], Figure())[0].has_data()


def test_names_stay_text():
    """As mathtext, the third name would not parse; matplotlib hides legend labels like the fourth."""
    names = {"Q01": "<b>&$x$", "Q02": "=1+1", "Q03": r"$\no$", "Q04": "_low"}
    frame = frame_of().rename(
        columns={f"{k}_{old}": f"{k}_{new}" for old, new in names.items() for k in "yt"}
    )
    fit = small_model(read(frame)).fit(starts=1)
    by_item = PANELS.keys() - {
        "compare_methods",
        "latent_density",
        "observed_association",
        "precision",
        "risks",
        "scores",
    }
    cases = [(name, fit, set(names.values())) for name in by_item]
    cases.append(("compare_methods", dict.fromkeys(names.values(), fit), set(names.values())))
    for name, fits, expected in cases:
        figure = Figure(dpi=30)
        draw(name, fits, figure)
        figure.savefig(io.BytesIO())
        shown = [text for text in figure.findobj(Text) if text.get_text() in expected]
        assert {text.get_text() for text in shown} == expected, name
        assert not any(text.get_parse_math() for text in shown), name


def test_many_items_come_in_pages_that_say_so(long_test):
    figure = Figure()
    axes = bs.plots.time_curves(long_test, page=3, ax=figure)
    assert [ax.get_title() for ax in axes] == ["Q49", "Q50"]
    assert figure.get_suptitle() == "Items 49–50 of 50 (page 3 of 3)."
    own = Figure().subplots(1, 2)
    assert figure.get_suptitle() in texts(bs.plots.response_curves(long_test, page=3, ax=own)[0])
    figure = Figure()
    assert len(bs.plots.residual_correlations(long_test, ax=figure)[0].get_yticks()) == 25
    assert "One item in 2 is labelled." in figure.get_suptitle()


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("time_curves", {"items": ["Q1"]}, "names 'Q1'.*'Q01'"),
        ("time_curves", {"items": []}, "items is empty"),
        ("time_curves", {"page": 2}, "from 1 to 1, not 2"),
        ("time_curves", {"scale": "ms"}, "'seconds', 'rescaled', not 'ms'"),
        ("time_curves", {"factor": "speed"}, "speed"),
        ("response_curves", {"level": 90}, "level must lie between 0 and 1"),
        ("information", {"items": "Q09"}, "names 'Q09'"),
        ("precision", {"ax": Figure().subplots()}, "2 panels, and ax holds 1"),
        ("scores", {"ax": "left"}, "not 'left'"),
        ("scores", {"ax": Figure().subplots().figure}, "already has axes"),
        ("checks", {"tables": {"misfit": None}}, r"not \['misfit'\]"),
        ("risks", {}, 'smoothing="cv"'),
    ],
)
def test_bad_arguments_are_named(name, keys, message, pml):
    with pytest.raises(bs.InputError, match=message):
        getattr(bs.plots, name)(pml, **{"ax": Figure(), **keys})


def test_what_is_not_a_fit_is_refused(pml):
    with pytest.raises(bs.InputError, match="not this list"):
        bs.plots.time_curves([pml])
    with pytest.raises(bs.InputError, match="one Fit, not a dict"):
        bs.plots.scores({"a": pml})


def test_without_axes_it_opens_one_pyplot_figure(pml):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    before = plt.get_fignums()
    ax = bs.plots.latent_density(pml)
    assert isinstance(ax, Axes)
    assert plt.get_fignums() == [*before, ax.figure.number]
    plt.close(ax.figure)


def test_plots_and_report_import_neither_pyplot_nor_pymc_nor_arviz():
    code = (
        "import sys, bayes_spfa.plots; assert 'bayes_spfa._report' not in sys.modules;"
        "import bayes_spfa._report; print(sorted({'pymc', 'arviz', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize("name", ["time_curves", "response_curves", "information", "latent_density"])
def test_bands_that_do_not_cover_say_so(uniform_fits, fits, name):
    for fit, noted in (
        (uniform_fits["laplace"], True),
        (uniform_fits["pml"], False),
        (fits["laplace"], False),
    ):
        figure = Figure()
        getattr(bs.plots, name)(fit, ax=figure)
        assert ("cover less often" in figure.get_suptitle()) == noted


def test_the_module_says_which_plots_return_one_axes():
    listed = re.findall(r"`(\w+)`", bs.plots.__doc__.split("``Axes`` for", 1)[1].split("All others")[0])
    returns = {
        name: inspect.signature(getattr(bs.plots, name)).return_annotation for name in bs.plots.__all__
    }
    assert sorted(listed) == [name for name, own in returns.items() if own != "np.ndarray"]
