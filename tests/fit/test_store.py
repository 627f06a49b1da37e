import hashlib
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._parts import allows_for_guesses
from bayes_spfa._storage import earlier_formats
from tests.helpers import ROOT, frame_of, ignoring, read, small_model

FORMAT_1 = ROOT / "tests" / "fit" / "format1"
FORMAT_2 = FORMAT_1.with_name("format2")
FORMAT_3 = FORMAT_1.with_name("format3")
FORMAT_4 = FORMAT_1.with_name("format4")


@pytest.mark.parametrize("method", ["pml", "bootstrap", "laplace", "nuts"])
@pytest.mark.parametrize("shared_fits", ["fits", "uniform_fits"])
def test_a_loaded_fit_is_the_saved_one(shared_fits, method, tmp_path, request):
    fit = request.getfixturevalue(shared_fits)[method]
    fit.save(tmp_path / "fit")
    loaded = bs.load(tmp_path / "fit")
    assert sorted(path.suffix for path in (tmp_path / "fit").iterdir()) == [".json", ".nc"]
    assert repr(loaded) == repr(fit)
    assert (loaded.seeds, loaded.seconds, loaded.sampler) == (fit.seeds, fit.seconds, fit.sampler)
    for table in ("scores", "summary", "residual_correlations"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.scores(frame_of()[:9]), fit.scores(frame_of()[:9]), check_exact=True)
    if method == "nuts":
        for group in ("posterior", "log_prior", "sample_stats", "log_likelihood"):
            assert loaded.idata[group].equals(fit.idata[group])


@pytest.mark.parametrize(
    "settings", [{"family": "updated"}, {"smoothing": {"times": "cv"}, "quadrature": "paper"}], ids=str
)
def test_other_models_and_odd_names_survive(settings, tmp_path):
    frame = frame_of().rename(columns=lambda name: name.replace("Q01", "<b>/é $x$"))
    with ignoring(bs.ConvergenceWarning):
        fit = small_model(read(frame), **settings).fit(starts=1)
    fit.save(tmp_path)
    loaded = bs.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.scores(), fit.scores(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.risks, fit.risks)


def opened_with_its_scores(folder, name):
    fit = bs.load(folder / name)
    expected = pd.read_csv(folder / f"{name}_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores()[:10], expected, atol=1e-9)
    np.testing.assert_allclose(fit.scores(folder / "new.csv"), expected, atol=1e-9)
    return fit


@pytest.mark.parametrize("name", ["nuts", "bootstrap"])
def test_format_1_still_opens(name):
    """These files never change: every release must read them, under either generation of PyMC."""
    fit = opened_with_its_scores(FORMAT_1, name)
    assert fit.method == name
    assert fit.idata["posterior"]["eta2"].size == fit.n_draws == 20
    assert fit.residual_correlations()["lower"].notna().all()


@pytest.mark.parametrize("name", ["nuts", "laplace"])
def test_format_2_still_opens(name):
    """These files never change either. They have a time transform, multipliers, and a testlet ordered by its scores."""
    fit = opened_with_its_scores(FORMAT_2, name)
    assert (fit.method, fit.scale, fit.n_draws) == (name, "normal", 20)
    assert fit.idata["posterior"]["eta2"].size == 20
    index = json.loads((FORMAT_2 / name / "fit.json").read_bytes())
    assert (index["format"], index["scale"], index["prior"]) == (2, "normal", "penalty")
    assert fit._structure.warp.median.tolist() == index["time_transform"]["median"]


def test_a_fit_of_format_2_gives_new_draws_and_its_settings_a_new_fit():
    fit = opened_with_its_scores(FORMAT_2, "plain")
    with ignoring(bs.ConvergenceWarning):
        for other in (fit.laplace(5), fit.bootstrap(3), fit.sample(10, chains=1, tune=20)):
            assert other.penalized_loglik == fit.penalized_loglik
            assert other.eta2().notna().all()
    again = bs.Model(fit.data, **fit.model.settings | {"smoothing": fit.smoothing}).fit(starts=1)
    assert again.smoothing.items() > fit.smoothing.items()


def test_a_fit_of_format_2_that_leant_on_its_penalty_announces_a_refit(tmp_path):
    """Its responses have the weight towards partial credit items, and its times pressed against that penalty."""
    opened_with_its_scores(FORMAT_2, "pressed").save(tmp_path)
    fit = bs.load(tmp_path)
    for method, options in (("laplace", {}), ("bootstrap", {}), ("sample", {"chains": 1, "tune": 20})):
        with ignoring(bs.ConvergenceWarning), pytest.warns(UserWarning, match="fitted again|R-hat") as caught:
            other = getattr(fit, method)(10, **options)
        assert "fitted again" in str(caught[0].message)
        assert (other.n_draws, other.model.settings["monotone"]) == (10, "auto")
    assert "responses_partial_credit" in fit.smoothing
    again = bs.Model(fit.data, basis=6, smoothing=fit.smoothing, pacing=False).fit()
    assert again.smoothing.items() > fit.smoothing.items()
    assert not other.pacing


@pytest.mark.parametrize("name", ["nuts", "laplace"])
def test_format_3_still_opens(name):
    """Nor do these. They have curves that rise, a testlet, a reversed item and a time that may fall."""
    fit = opened_with_its_scores(FORMAT_3, name)
    assert json.loads((FORMAT_3 / name / "fit.json").read_bytes())["format"] == 3
    assert (fit.method, fit.n_draws, fit.model.settings["monotone_except"]) == (name, 20, ["Q04:time"])
    assert fit.idata["posterior"]["eta2"].size == 20


def test_pacing_in_format_3_still_opens():
    """It has groups, a covariate, a time limit and Laplace draws."""
    fit = bs.load(FORMAT_3 / "pacing")
    expected = pd.read_csv(FORMAT_3 / "pacing_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores(conditioned=True)[:10], expected, atol=1e-7)
    assert (fit.pacing, fit.n_draws, list(expected)[-1]) == (True, 10, "pacing_sd")


def test_domains_in_format_3_still_open():
    """It has three domains, groups, a covariate and Laplace draws."""
    fit = bs.load(FORMAT_3 / "domains")
    expected = pd.read_csv(FORMAT_3 / "domains_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores(conditioned=True)[:10][expected.columns], expected, atol=1e-7)
    assert (list(fit.data.domains), fit.n_draws, "ability_C_sd" in expected) == (["A", "B", "C"], 10, True)


def test_anchors_in_format_3_still_open():
    """It has pacing, a new item, anchors from two calibrations, and Laplace draws."""
    fit = bs.load(FORMAT_3 / "anchors")
    expected = pd.read_csv(FORMAT_3 / "anchors_scores.csv", index_col="id")
    # That release scored the responses alone in the cohort, as reliability() does, and not in the base population.
    np.testing.assert_allclose(fit._scores[:10], expected, atol=1e-7)
    unchanged = expected.columns[~expected.columns.str.contains("responses_only")]
    np.testing.assert_allclose(fit.scores()[:10][unchanged], expected[unchanged], atol=1e-7)
    expected = pd.read_csv(FORMAT_3 / "anchors_population.csv")
    pd.testing.assert_frame_equal(fit.population(), expected, atol=1e-4)


def test_the_rules_of_format_3_still_apply():
    """It scores omissions and time-outs as wrong, leaves out items not reached, and counts trimmed times for effort."""
    fit = bs.load(FORMAT_3 / "rules")
    expected = pd.read_csv(FORMAT_3 / "rules_scores.csv", index_col="id")
    for new in (None, FORMAT_3 / "rules_new.csv"):
        with ignoring(bs.DataWarning):
            found = fit.scores(new).join(fit.effort(new))
        np.testing.assert_allclose(found[:10], expected, atol=1e-9)
    assert "from 2 persons" in " ".join(fit.data.report["message"])


@pytest.mark.parametrize("name", ["rounded", "anchors", "rasch", "guessing"])
def test_format_4_still_opens(name):
    """Nor do these change. The first two have a constant item, a binned one, a coarse clock and a pile."""
    fit, expected = bs.load(FORMAT_4 / name), pd.read_csv(FORMAT_4 / f"{name}_scores.csv", index_col="id")
    assert json.loads((FORMAT_4 / name / "fit.json").read_bytes())["format"] == 4
    with ignoring(bs.DataWarning):
        new = fit.data.read_new(FORMAT_4 / "new.csv")
    table = fit.scores(new).join(fit.classify(new=new, total=4)[["total", "probability"]])
    np.testing.assert_allclose(table, expected, atol=1e-7)
    assert fit.log_likelihood().sum() == pytest.approx(fit.loglik)
    assert fit.classify(total=4)["total"].notna().all()


def test_guesses_and_dependence_in_format_4_still_open():
    """It has pacing, two groups, and the terms of guessing, which are derived from the data anew."""
    fit, expected = bs.load(FORMAT_4 / "habits"), pd.read_csv(FORMAT_4 / "habits_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores(conditioned=True).join(fit.effort())[:20], expected, atol=1e-7)
    assert fit.log_likelihood().sum() == pytest.approx(fit.loglik)
    assert (fit.pacing, allows_for_guesses(fit._structure), len(fit.dependence())) == (True, True, 8)


def test_pooled_items_with_features_in_format_4_still_open():
    fit, expected = bs.load(FORMAT_4 / "pooled"), pd.read_csv(FORMAT_4 / "pooled_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores()[:20], expected, atol=1e-7)
    assert fit._refit.objective().unheld()(fit._refit.start).value == pytest.approx(fit.penalized_loglik)
    assert fit.item_regression()["estimate"].notna().all()


def test_an_extended_model_in_format_4_still_opens():
    """It regresses an outcome on ability."""
    fit, expected = (
        bs.load(FORMAT_4 / "extended"),
        pd.read_csv(FORMAT_4 / "extended_scores.csv", index_col="id"),
    )
    np.testing.assert_allclose(fit.scores().assign(loglik=fit.log_likelihood())[:20], expected, atol=1e-7)
    assert fit.idata["posterior"]["rise"].shape == (2, 10)
    with pytest.raises(bs.InputError, match="adds 'intercept', 'rise', 'sd'; has terms in the factors"):
        fit.laplace()


def test_a_survey_of_format_2_still_opens():
    """It has a limit, rapid guesses, trimming, a dependent and a free item, groups, covariates and replicates."""
    fit = bs.load(FORMAT_2 / "survey")
    expected = pd.read_csv(FORMAT_2 / "survey_scores.csv", index_col="id")
    np.testing.assert_allclose(fit.scores(conditioned=True)[:10], expected, atol=1e-9)
    for name in ("groups", "regression", "dependence"):
        expected = pd.read_csv(FORMAT_2 / f"survey_{name}.csv")
        expected = expected.dropna(axis=1, how="all")  # the bounds of a fit without draws
        found, errors = (
            getattr(fit, name)(),
            [] if name == "dependence" else list(expected.filter(regex="(se|lower|upper)$")),
        )
        pd.testing.assert_frame_equal(
            found.drop(columns=errors), expected.drop(columns=errors), check_dtype=False, atol=1e-6
        )
        # Release 0.2 had no correction for few clusters, and left the covariates' sampling out of means and SDs.
        ratios = (found[errors] / expected[errors]).filter(regex="^(eta2_)?se$")
        assert ((ratios > 0.99) & (ratios < 1.1)).all(axis=None)
    assert fit.regression().attrs["errors"] == "replicate weights"


def test_a_default_posterior_of_format_1_keeps_its_values_and_says_what_it_is(tmp_path):
    """With chosen weights it had a prior that is gone, and its monotone testlet was ordered by number."""
    expected = pd.read_csv(FORMAT_1 / "default_scores.csv", index_col="id")
    bs.load(FORMAT_1 / "default").save(tmp_path)
    for fit in (bs.load(FORMAT_1 / "default"), bs.load(tmp_path)):
        np.testing.assert_allclose(fit.scores()[:10], expected, atol=1e-9)
        assert fit.scale == fit.model.settings["scale"] == "uniform"
        assert any("release 0.1" in note for note in fit.notes)


@pytest.mark.parametrize("name", ["format1/default", "format2/plain", "format3/pacing"])
def test_an_earlier_model_stays_what_it_was_when_saved_again(name, tmp_path):
    fit = bs.load(FORMAT_1.parent / name)
    fit.save(tmp_path)
    again = bs.load(tmp_path)
    assert (repr(again), again.shortcuts) == (repr(fit), fit.shortcuts)
    classes = [list(map(type, (loaded._structure, *loaded._structure.parts))) for loaded in (fit, again)]
    assert classes[0] == classes[1]
    assert earlier_formats.__name__ in [made.__module__ for made in classes[1]]
    assert np.array_equal(again.log_likelihood(), fit.log_likelihood())


@pytest.mark.parametrize("name", ["format1/default", "format2/laplace"])
def test_an_earlier_models_curves_serve_as_anchors_and_are_saved_with_them(name, tmp_path):
    """Each has a monotone testlet, whose coefficients mean something else today."""
    earlier, abilities = bs.load(FORMAT_1.parent / name).penalized, [-1.0, 0.0, 1.0]
    bs.Model(earlier.data, anchors=earlier).fit(starts=1).save(tmp_path)
    curves = bs.load(tmp_path).response_curves(abilities)["estimate"]
    np.testing.assert_allclose(curves, earlier.response_curves(abilities)["estimate"], atol=1e-9)


def test_a_loaded_default_fit_gives_the_same_draws(pml, tmp_path):
    pml.save(tmp_path)
    assert np.array_equal(bs.load(tmp_path).laplace(5)._ensemble.draws, pml.laplace(5)._ensemble.draws)


def test_a_folder_that_is_not_a_fit_is_left_alone(pml, tmp_path):
    for name, text in (("notes.txt", "mine"), ("fit.json", '{"mine": 1}')):
        (tmp_path / name).write_text(text)
        with pytest.raises(bs.InputError, match=name):
            pml.save(tmp_path)
        assert (tmp_path / name).read_text() == text
    with pytest.raises(bs.InputError, match="as a folder"):
        pml.save(tmp_path / "notes.txt")


def edit_index(folder, change):
    index = json.loads((folder / "fit.json").read_bytes())
    change(index)
    (folder / "fit.json").write_text(json.dumps(index))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: next(folder.glob("*.nc")).write_bytes(b"cut"), "has changed since"),
        (lambda folder: next(folder.glob("*.nc")).unlink(), "are missing"),
        (lambda folder: (folder / "fit.json").write_text('{"kind": '), "is damaged"),
        (lambda folder: (folder / "fit.json").unlink(), "not a saved fit"),
        (lambda folder: edit_index(folder, lambda index: index.pop("smoothing")), "lack 'smoothing'"),
        (lambda folder: edit_index(folder, lambda index: index["model"].update(basis=9)), "is damaged"),
        (lambda folder: edit_index(folder, lambda index: index.update(format=5)), "format 5.*Upgrade"),
    ],
)
def test_damage_and_newer_formats_get_a_clear_error(tmp_path, damage, message):
    folder = shutil.copytree(FORMAT_1 / "nuts", tmp_path / "fit")
    damage(folder)
    with pytest.raises(bs.InputError, match=message):
        bs.load(folder)


def external_storage(group, name, values, outside):
    outside.write_bytes(values.tobytes())
    group.create_dataset(name, values.shape, values.dtype, external=[(str(outside), 0, values.nbytes)])


def external_link(group, name, values, outside):
    with h5py.File(outside, "w") as other:
        other["values"] = values
    group[name] = h5py.ExternalLink(str(outside), "values")


def virtual_dataset(group, name, values, outside):
    with h5py.File(outside, "w") as other:
        other["values"] = values
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    layout[...] = h5py.VirtualSource(str(outside), "values", values.shape)
    group.create_virtual_dataset(name, layout)


def soft_link(group, name, values, outside):
    external_link(group.file, "way_out", values, outside)
    group[name] = h5py.SoftLink("/way_out")


def plugin(group, name, values, outside):
    group.create_dataset(name, values.shape, values.dtype, compression=32015, allow_unknown_filter=True)


def loop(group, name, values, outside):
    group[name] = group


def references(group, name, values, outside):
    group.create_dataset(name, data=[group.ref], dtype=h5py.ref_dtype)


def external_dimension(group, name, values, outside):
    """The dimension comes later in the file than the array, which so is first to lead to it."""
    external_storage(group.file.create_group("zz"), "scale", values, outside)
    group.file["zz/scale"].make_scale()
    group.create_dataset(name, data=values).dims[0].attach_scale(group.file["zz/scale"])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (external_storage, "is stored elsewhere"),
        (virtual_dataset, "is stored elsewhere"),
        (external_dimension, "is stored elsewhere"),
        (external_link, "is a link"),
        (soft_link, "is a link"),
        (plugin, "needs a compression plugin"),
        (loop, "is a second name"),
        (references, "holds references"),
    ],
)
def test_arrays_cannot_lead_to_another_file(tmp_path, plant, message):
    """The checksum is no guard: whoever wrote the arrays wrote it too."""
    folder = shutil.copytree(FORMAT_2 / "laplace", tmp_path / "fit")
    arrays = next(folder.glob("*.nc"))
    with h5py.File(arrays, "r+") as file:
        plant(file["data"], "planted", np.arange(4.0), tmp_path / "outside")
    edit_index(folder, lambda index: index.update(sha256=hashlib.sha256(arrays.read_bytes()).hexdigest()))
    with pytest.raises(bs.InputError, match=f"'/data/planted' in its arrays {message}"):
        bs.load(folder)


def link(path, target):
    try:
        path.symlink_to(target)
    except OSError:
        pytest.skip("this account may not make symbolic links")


@pytest.mark.parametrize("pattern", ["*.nc", "fit.json"])
def test_a_linked_folder_opens_but_a_linked_file_does_not(tmp_path, pattern):
    folder = shutil.copytree(FORMAT_2 / "laplace", tmp_path / "fit")
    link(tmp_path / "latest", folder)
    assert bs.load(tmp_path / "latest").method == "laplace"
    own = next(folder.glob(pattern))
    link(own, own.rename(tmp_path / "outside"))
    with pytest.raises(bs.InputError, match=f"{own.name} is a link"):
        bs.load(folder)


def test_the_index_cannot_name_arrays_elsewhere(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "laplace", tmp_path / "fit")
    arrays = next(folder.glob("*.nc"))
    arrays.rename(tmp_path / arrays.name)
    edit_index(folder, lambda index: index.update(arrays=f"../{arrays.name}"))
    with pytest.raises(bs.InputError, match="are missing"):
        bs.load(folder)


def test_a_linked_checkpoint_is_neither_read_nor_written_through(tmp_path):
    np.savez(tmp_path / "outside.npz", values=[1])
    checkpoint, before = Checkpoint(tmp_path, "key"), (tmp_path / "outside.npz").read_bytes()
    link(tmp_path / "key-0.npz", tmp_path / "outside.npz")
    assert checkpoint.load("0") is None
    checkpoint.save("0", {"values": np.array([2])})
    assert checkpoint.load("0")["values"].tolist() == [2]
    assert (tmp_path / "outside.npz").read_bytes() == before
