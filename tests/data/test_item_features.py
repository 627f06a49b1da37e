"""The items' features: how they are read, coded, refused, kept and applied to new items."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_spfa as bs
from bayes_spfa._cli import main
from bayes_spfa._data.anchor_categories import with_constants_fitted
from bayes_spfa._data.recipe import ResponseVariable

NAMES = [f"Q{k:02d}" for k in range(1, 15)]
LENGTHS = [3.5, 7, 4, 12, 9, 5, 6.25, 11, 8, 3, 10, 4, 13, 6]
FAMILIES = tuple(f"family[F{k}]" for k in range(7))


@pytest.fixture(scope="module")
def persons():
    return bs.simulate(150, 14).filter(regex="^(id|y_|t_)")


@pytest.fixture
def items():
    families = [f"F{k // 2}" for k in range(14)]
    return pd.DataFrame({"item": NAMES, "length": LENGTHS, "kind": ["word", "sum"] * 7, "family": families})


@pytest.fixture
def trials(persons, items):
    melted = pd.wide_to_long(persons, ["y", "t"], i="id", j="item", sep="_", suffix=r"\w+").reset_index()
    return melted.merge(items).rename(columns={"item": "word"})


@pytest.fixture
def featured(persons):
    def featured(item_data, source=persons, **keys):
        columns = {"responses": "y_*", "times": "t_*"}
        if keys.get("item"):
            columns = {"responses": "y", "times": "t"}
        return bs.read_data(source, id="id", rapid="none", item_data=item_data, **columns | keys)

    return featured


@pytest.fixture
def clean(featured, items):
    return featured(items).item_features


def assert_alike(first, second):
    assert (first.coding, first.names) == (second.coding, second.names)
    assert_array_equal(first.values, second.values)


def changed(table, column, row, value):
    return table.assign(**{column: table[column].astype(object).mask(table.index == row, value)})


def test_numbers_levels_and_families_become_terms(featured, items):
    data = featured(items)
    features = data.item_features
    assert features.terms == ("length", "kind[word]", *FAMILIES)
    assert features.columns == ("length", "kind", *["family"] * 7)
    assert features.is_family.tolist() == [False, False, *[True] * 7]
    assert features.of(["Q04", "Q01"]).tolist() == [[12, 0, 0, 1, *[0] * 5], [3.5, 1, 1, *[0] * 6]]
    assert "3 item features" in repr(data)
    assert "Item features" in data._repr_html_()
    assert data.report["message"].str.contains("all other columns.*'length', 'kind', 'family'").any()
    assert featured(items, item_covariates="LENGTH").item_features.terms == ("length",)
    assert featured(None).item_features is None


def test_declared_types_count(featured, items):
    table = items.assign(level=pd.Categorical(np.arange(14) % 3), shown=np.arange(14) < 5)
    features = featured(table, item_covariates=["level", "shown"]).item_features
    assert features.terms == ("level[1]", "level[2]", "shown")
    new = pd.DataFrame({"level": [2.0, 0.0], "shown": ["TRUE", "false"]})
    assert features.encode(new)[1].tolist() == [[0, 1, 1], [0, 0, 0]]


def test_true_and_false_in_a_file_are_numbers(featured, items, save):
    path = save(items.assign(shown=np.arange(14) < 5).to_csv(index=False))
    features = featured(path, item_covariates="shown").item_features
    assert features.of(NAMES)[:, 0].tolist() == [1] * 5 + [0] * 9


def test_a_categorical_of_numbers_may_be_a_family(featured, items, clean):
    features = featured(items.assign(family=pd.Categorical(np.arange(14) // 2))).item_features
    assert_array_equal(features.values, clean.values)
    assert_array_equal(features.encode(items.assign(family=np.arange(14) // 2))[1], clean.values)


def test_none_is_a_level(featured, items):
    table = items[["item"]].assign(picture=["none", "photo"] * 7)
    assert featured(table).item_features.terms == ("picture[photo]",)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.set_index("item"),
        lambda table: table.set_index("item").rename_axis(None),
        lambda table: table.rename(columns={"item": "Item"}),
        lambda table: table.assign(item=table["item"].str.lower()),
        lambda table: table.assign(item="y_" + table["item"]),
        lambda table: table.assign(item="t_" + table["item"]),
        lambda table: pd.concat([table, table[:3]]),
        lambda table: table.convert_dtypes(),
    ],
)
def test_the_tables_form_does_not_matter(featured, items, clean, rewrite):
    assert_alike(featured(rewrite(items)).item_features, clean)


def test_a_levels_spelling_does_not_depend_on_the_order_of_rows(featured, items):
    table = changed(items, "kind", 0, "WORD")
    for rows in (table, table[::-1]):
        assert featured(rows).item_features.terms[1] == "kind[word]"


def test_files_are_read_as_people_save_them(featured, items, clean, save, tmp_path):
    items.to_excel(tmp_path / "items.xlsx", index=False)
    for path in (
        tmp_path / "items.xlsx",
        save("Item features\n\n" + items.to_csv(index=False, sep=";", decimal=",") + ";;;\n", "german.csv"),
        save(items.to_csv(), "numbered.csv"),
        save(items.set_index("item").rename_axis(None).to_csv(), "row_names.csv"),
    ):
        assert_alike(featured(path).item_features, clean)
        names, values = clean.encode(path)
        assert names == NAMES
        assert_array_equal(values, clean.of(NAMES))


@pytest.mark.parametrize("spell", [int, float, str, "{:03d}".format])
def test_numbered_items_match_however_they_are_stored(featured, persons, items, spell):
    numbered = persons.rename(columns=lambda name: name.replace("Q0", "").replace("Q", ""))
    data = featured(items.assign(item=list(map(spell, range(1, 15)))), numbered)
    assert data.item_features.of(data.time_items)[:, 0].tolist() == LENGTHS


def test_words_stay_words(featured, trials, items, save):
    words = dict(zip(NAMES, ["null", "NA", "true", "1", "nan", "None", "false", "0"], strict=False))
    path = save(items.replace({"item": words}).to_csv(index=False), "items.csv")
    data = featured(path, trials.replace({"word": words}), item="word")
    assert data.item_features.of(list(words.values()))[:, 0].tolist() == LENGTHS[:8]
    assert data.item_features.encode(path)[0][:8] == list(words.values())
    with pytest.raises(bs.InputError, match=r"has no name.*give the path"):
        featured(pd.read_csv(path), trials.replace({"word": words}), item="word")


def test_long_data_hold_their_own_features(featured, trials, items, clean):
    keys = {"item": "word", "item_covariates": ["length", "kind", "family"]}
    data = featured(None, changed(trials, "length", 5, None), **keys)
    assert_alike(data.item_features, clean)
    assert_alike(featured(items.rename(columns={"item": "word"}), trials, item="word").item_features, clean)
    assert data.item_features.encode(items.rename(columns={"item": "word"}))[0] == NAMES
    assert data.read_new(trials[["id", "word", "y", "t"]]).n_persons == 150
    with pytest.raises(
        bs.InputError, match=r"labelled 5, column 'length': item Q01 has a second.*labelled 0"
    ):
        featured(None, changed(trials, "length", 5, 99), **keys)


def test_a_missing_value_gets_a_term(featured, items):
    with pytest.warns(
        bs.DataWarning, match=r"'length' of .* missing for 1 item \('Q01'\).*'length\[missing\]'"
    ):
        features = featured(changed(items, "length", 0, None)).item_features
    assert features.terms[:3] == ("length", "length[missing]", "kind[word]")
    expected = [[np.mean(LENGTHS[1:]), 1], [7, 0]]
    assert_allclose(features.of(["Q01", "Q02"])[:, :2], expected)
    assert_allclose(features.encode(changed(items, "length", 0, None))[1][:2, :2], expected)
    with pytest.warns(bs.DataWarning, match="missing for 1 item"):
        coded = featured(changed(items, "length", 0, -9), missing={"item_covariates": [-9]})
    assert_alike(coded.item_features, features)


def test_an_item_without_a_row_stays(featured, items):
    with pytest.warns(bs.DataWarning, match=r"1 item has no row in .*'Q14'") as caught:
        data = featured(items[:-1])
    assert str(caught[0].message).count("\n") == 1
    assert data.item_features.terms == ("length", "length[missing]", "kind[word]", *FAMILIES)
    assert_allclose(data.item_features.of(["Q14"]), [[np.mean(LENGTHS[:-1]), 1, *[0] * 8]])


def test_an_indicator_that_other_terms_give_is_left_out(featured, items):
    table = items.assign(length=items["length"].where(items["kind"] == "word"))
    with pytest.warns(bs.DataWarning, match=r"left out, as it is collinear with 'kind\[word\]'"):
        features = featured(table).item_features
    assert features.terms[:2] == ("length", "kind[word]")
    assert_array_equal(features.encode(table)[1], features.of(NAMES))


def test_unknown_items_are_named_and_have_no_say(featured, items, clean):
    more = pd.DataFrame({"item": ["N1"], "length": ["long"], "kind": ["graph"], "family": ["F9"]})
    with pytest.warns(bs.DataWarning, match=r"1 item that the data lack: 'N1'.*predict_items"):
        assert_alike(featured(pd.concat([more, items])).item_features, clean)


def test_numbers_with_units_are_no_family_in_silence(featured, items):
    with pytest.warns(bs.DataWarning, match="look like numbers"):
        featured(items.assign(family=[f"{k // 2} words" for k in range(14)]))


@pytest.mark.parametrize(
    ("rewrite", "message"),
    [
        (lambda table: table.assign(item="x" + table["item"]), r"No item of .*'xQ01'.*'Q01'"),
        (lambda table: table.rename(columns={"item": "name"}), "has no column 'item'"),
        (lambda table: table[["item"]], "has no feature"),
        (lambda table: table[:0], "no rows"),
        (lambda table: table.assign(twice=2 * table["length"]), r"'twice' .* collinear with 'length'"),
        (lambda table: table.assign(form="A"), r"'form' .* is constant"),
        (lambda table: table.assign(form=np.nan), r"'form' .* missing for every"),
        (lambda table: table.assign(stem="Say " + table["item"]), r"'stem' .* different text"),
        (lambda table: changed(table, "length", 2, np.inf), r"labelled 2, column 'length'.*finite"),
        (lambda table: changed(table, "length", 2, "tbd"), r"labelled 2, column 'length': 'tbd' is not a n"),
        (lambda table: table.assign(flag=["0", "1"] * 6 + ["x", "y"]), "'x' is not a number"),
        (lambda table: pd.concat([table, table[:1].assign(kind="sum")]), "'kind': item Q01 has a second"),
        (lambda table: table.join(pd.DataFrame(np.eye(14)[:, :9])), "11 terms .* at least 15 items, but 14"),
        (lambda table: table.to_numpy(), "item_data must be a file or a DataFrame"),
    ],
)
def test_what_cannot_be_used_is_refused(featured, items, rewrite, message):
    with pytest.raises(bs.InputError, match=message):
        featured(rewrite(items))


def test_wide_data_need_a_table(featured):
    with pytest.raises(bs.InputError, match="Add item_data"):
        featured(None, item_covariates="length")


def test_responses_and_times_are_judged_apart(featured, items):
    with pytest.raises(bs.InputError, match=r"'kind\[word\]' .* constant among the fitted times"):
        featured(items, drop_times=NAMES[::2])
    with pytest.raises(bs.InputError, match="at least 6 items, but 5 times"):
        featured(items, drop_times=NAMES[5:])
    assert featured(items, drop_times=NAMES[6:]).item_features.of(NAMES[:6]).shape == (6, 9)


def test_a_testlet_has_its_own_row_or_its_members_mean(featured, items):
    testlets = {"T": ["Q02", "Q03"]}
    assert featured(items, testlets=testlets).item_features.of(["T"])[0, :4].tolist() == [5.5, 0.5, 0.5, 0.5]
    row = pd.DataFrame({"item": ["T"], "length": [20], "kind": ["sum"], "family": ["F1"]})
    features = featured(pd.concat([items, row]), testlets=testlets).item_features
    assert features.of(["T"])[0, :4].tolist() == [20, 0, 0, 1]


def test_a_screens_time_has_its_items_mean(persons):
    names = ["ME71001A", "ME71001B", *(f"ME7{k}" for k in range(1002, 1014))]
    columns = {
        name: persons[f"y_{old}"] * 10 + (persons[f"y_{old}"] == 0) * 79
        for name, old in zip(names, NAMES, strict=True)
    }
    columns |= {f"{name[:7]}_S": persons[f"t_{old}"] for name, old in zip(names, NAMES, strict=True)}
    table = pd.DataFrame({"item": names, "length": LENGTHS})
    data = bs.read_data(pd.DataFrame(columns), preset="timss", rapid="none", item_data=table)
    assert data.item_features.of(data.time_items)[:, 0].tolist() == [5.25, *LENGTHS[2:]]


def test_a_constant_item_keeps_its_features_for_anchors(featured, persons, items):
    with pytest.warns(bs.DataWarning, match="Every response is 1") as caught:
        data = featured(items, persons.assign(y_Q14=1), times=None)
    assert "predict_items" not in str(caught[0].message)
    anchored = with_constants_fitted(data, {"Q14": ResponseVariable("Q14", (0, 1), (0.0, 1.0))})
    assert anchored.item_features.of(anchored.response_items)[:, 0].tolist() == LENGTHS


def test_new_items_keep_their_order_and_repeats(clean, items):
    names, values = clean.encode(items.iloc[[3, 0, 3], ::-1].rename(columns=str.upper))
    assert names == ["Q04", "Q01", "Q04"]
    assert_array_equal(values, clean.of(names))
    assert clean.encode(items.drop(columns="item").iloc[[5, 2]])[0] == ["5", "2"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("kind", "graph", r"'graph', for 'Q02'.*Use one of 'sum', 'word'"),
        ("kind", None, "missing for 'Q02'. No fitted item lacked it"),
        ("length", None, "missing for 'Q02'. No fitted item lacked it"),
        ("length", "long", "'long' is not a number"),
        ("length", np.inf, "finite"),
    ],
)
def test_new_items_that_cannot_be_coded_are_refused(clean, items, column, value, message):
    with pytest.raises(bs.InputError, match=message):
        clean.encode(changed(items, column, 1, value))
    with pytest.raises(bs.InputError, match=f"no column '{column}'"):
        clean.encode(items.drop(columns=column))


@pytest.mark.parametrize(
    ("column", "value", "message", "terms"),
    [
        ("family", "F9", r"'F9', for 'Q02'.*new family", [7, *[0] * 8]),
        ("family", None, r"missing for 'Q02'.*new family", [7, *[0] * 8]),
        ("length", 70, "far outside the fitted range, 3 to 13, for 'Q02'", [70, 0, 1, *[0] * 6]),
    ],
)
def test_doubtful_new_items_warn(clean, items, column, value, message, terms):
    with pytest.warns(bs.DataWarning, match=message):
        assert clean.encode(changed(items, column, 1, value)[1:2])[1].tolist() == [terms]


def test_features_go_wherever_the_data_go(featured, persons, items, clean, save):
    data = featured(path := save(items.to_csv(index=False)))
    path.unlink()
    meta, arrays = data._to_storage()
    for copy in (
        bs.Data._from_storage(json.loads(json.dumps(meta)), arrays),
        pickle.loads(pickle.dumps(data)),
        replace(data, notes=()),
        data.without_times("Q01"),
        data.only("times"),
        data.read_new(persons[:5]),
    ):
        assert_alike(copy.item_features, clean)
        assert_array_equal(copy.item_features.encode(items)[1], clean.of(NAMES))
    with pytest.raises(bs.InputError, match=r"damaged.*item features"):
        bs.Data._from_storage(meta, arrays.isel(item_term=slice(1, None)))


def test_the_command_line_saves_them_and_spares_their_file(persons, items, tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code

    data, table, spec, out = (tmp_path / name for name in ("data.csv", "bank.csv", "spec.toml", "fit"))
    persons.to_csv(data, index=False)
    items.to_csv(table, index=False)
    spec.write_text('[data]\nresponses = "y_*"\nitem_data = "bank.csv"\n[model]\nfamily = "baseline"\n')
    fitting = ["fit", data, "--spec", spec, "--out", out, "--method", "pml", "--no-report"]
    assert run(*fitting, "--item-covariates", "length,kind") == 0
    table.rename(out / "items.csv")
    assert run(*fitting, "--item-data", out / "items.csv") != 0
    assert "items.csv" in capsys.readouterr().err
    pd.testing.assert_frame_equal(pd.read_csv(out / "items.csv"), items)
    fit = bs.load(out)
    assert fit.data.item_features.of(["Q01", "Q02"]).tolist() == [[3.5, 1], [7, 0]]
    assert len(fit.scores(data)) == 150


def test_the_words_of_a_lexical_decision_task(shared):
    keys = {"id": "subj", "item": "word", "responses": "acc", "times": "rt", "rapid": "none"}
    columns = ["wordLength", "realpseudo", "FREQ", "Orth"]
    with pytest.warns(bs.DataWarning, match=r"'FREQ' .* missing for 250 items.*'realpseudo\[real\]'"):
        data = bs.read_data(shared / "data" / "roar_lexical.csv.gz", **keys, item_covariates=columns)
    assert data.item_features.terms == ("wordLength", "realpseudo[real]", "FREQ", "Orth")
    assert data.item_features.of(["strange"]).tolist() == [[7, 1, 103.041, 0]]
