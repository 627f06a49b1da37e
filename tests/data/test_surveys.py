"""The presets, and files that are joined. The tables are simulated, with the surveys' names and codes."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.errors import DataWarning, InputError


def coded(right, *codes):
    """A binary score as the given wrong and right codes, several of each taking turns."""
    wrong, correct = (np.resize(options, len(right)) for options in codes)
    return np.where(right, correct, wrong)


@pytest.fixture
def pisa(scale):
    columns = {"CNTSTUID": scale["id"]}
    for k in range(1, 4):
        columns |= {f"CR10{k}Q01S": scale[f"y_{k}"], f"CR10{k}Q01T": scale[f"RT_{k}"] * 1000}
    return pd.DataFrame(columns)


def test_pisa_takes_only_scores_and_times(pisa, scale):
    others = ["DR101Q01R", "DR101Q01RC", "CR101Q01A", "CR101Q01F", "CR101Q01V", "CR101Q01VS", "CR101Q01SC"]
    others += ["PR101Q01S", "CR101Q01W", "CM033Q01S", "CR590Q01S", "CR590Q01T"]
    table = pisa.assign(**dict.fromkeys(others, scale["y_6"]))
    table = table.assign(DR219Q01AC=scale["y_4"], DR219Q01bC=scale["y_5"], CR219Q01T=scale["RT_4"] * 1000)
    data = bs.read_data(table, preset="pisa", domain="reading")
    assert data.response_items[3:] == ("CR219Q01A", "CR219Q01B")
    assert data.time_items[3:] == ("CR219Q01",)
    left = data.report.query("kind == 'preset_left'")
    assert left["count"].sum() == len(others)
    assert "2 columns of raw answers" in left["message"].iloc[0]
    assert "fluency" in " ".join(data.report["message"])


def test_pisa_fluency_when_asked_for(pisa):
    fluency = pisa.rename(columns=lambda name: name.replace("Q01", f"Q0{name[4]}").replace(name[2:5], "590"))
    both = pd.concat([pisa, fluency.iloc[:, 1:]], axis=1)
    assert bs.read_data(both, preset="pisa", responses="CR590*").response_items[0] == "CR590Q01"


@pytest.mark.parametrize("omitted", [9, 99, "M", ".M", "stata", "spss"])
def test_pisa_omissions_are_wrong_and_items_not_reached_missing(pisa, scale, tmp_path, omitted):
    table = pisa.assign(CR101Q01S=coded(scale["y_1"], [0, 2], [11, 12])).astype({"CR101Q01S": object})
    table.loc[:1, "CR101Q01S"] = {"stata": ["m", "r"], "spss": [99, 96]}.get(omitted, [omitted, 96])
    if omitted == "stata":
        pyreadstat.write_dta(
            table, table := tmp_path / "a.dta", missing_user_values={"CR101Q01S": ["m", "r"]}
        )
    elif omitted == "spss":
        ranges = {"CR101Q01S": [{"lo": 95, "hi": 99}]}
        pyreadstat.write_sav(table.astype(float), table := tmp_path / "a.sav", missing_ranges=ranges)
    for keys, first in (
        ({}, [0, np.nan]),
        ({"recode": {9: 0}}, [0, np.nan]),
        ({"recode": {9: "missing"}}, [np.nan, np.nan]),
        ({"omitted": "missing", "not_reached": "wrong"}, [np.nan, 0]),
    ):
        scores = bs.read_data(table, preset="pisa", **keys).to_frame()["CR101Q01:response"]
        np.testing.assert_array_equal(scores, [*first, *scale["y_1"][2:]])


def test_pisa_credit_follows_the_labels(pisa, scale, tmp_path):
    labels = {"CR101Q01S": {0: "0 - No credit", 1: "1 - No credit", 2: "2 - Full credit", 9: "No Response"}}
    table = pisa.assign(CR101Q01S=coded(scale["y_1"], [0, 1], [2]))
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    data = bs.read_data(tmp_path / "a.sav", preset="pisa")
    for reading in (data, bs.Data._from_storage(*data._to_storage()).read_new(table)):
        np.testing.assert_array_equal(reading.to_frame()["CR101Q01:response"], scale["y_1"])


@pytest.fixture
def pisa2025(scale):
    """Scores as text, with the codes for not reached, a technical issue and not applicable; and the times apart."""
    stems = ["CACERS001Q01", "CMEXS002Q03", "CS256Q01", "CM00GQ01", "CMA133Q01z", "CM919Q02"]
    scores = {f"{stem}S": scale[f"y_{k}"].map("{:.0f}".format) for k, stem in enumerate(stems, 1)}
    times = {f"{stem}TT": scale[f"RT_{k}"] * 1000 for k, stem in enumerate(stems, 1)}
    answers = pd.DataFrame({"CNTSTUID": scale["id"]} | scores)
    for row, code in enumerate("rt7"):
        answers.iloc[row, 1:] = code
    return answers, pd.DataFrame({"CNTSTUID": scale["id"]} | times)


@pytest.mark.parametrize("form", ["codes", "labels", "declared", "another declared code"])
def test_pisa_2025(pisa2025, scale, tmp_path, form):
    answers, times = pisa2025
    if form == "labels":
        answers = answers.replace({"r": "Not Reached", "t": "Technical Issue", "7": "Not Applicable"})
    elif form != "codes":
        code = "t" if form == "declared" else "x"
        declared = {name: ["r", code, "7"] for name in answers.columns[1:]}
        pyreadstat.write_sav(
            answers.replace("t", code), answers := tmp_path / "a.sav", missing_ranges=declared
        )
    data = bs.read_data(answers, preset="pisa", join=times)
    assert data.recipe.domains == {
        "math": ("CM00GQ01", "CMA133Q01Z", "CM919Q02"),
        "science": ("CACERS001Q01", "CMEXS002Q03", "CS256Q01"),
    }
    expected = scale.iloc[:, 1:].to_numpy(copy=True)
    expected[:3, :6] = np.nan
    np.testing.assert_allclose(data.to_frame(), expected)
    assert "process file" not in " ".join(data.report["message"])


def test_pisa_2025_says_where_the_times_are(pisa2025):
    report = bs.read_data(pisa2025[0], preset="pisa", domain="science").report.set_index("kind")
    assert "process file" in report.loc["pisa_times", "message"]
    assert "3 columns of other domains" in report.loc["preset_left", "message"]


def test_a_column_like_an_item_is_never_left_without_a_line(pisa, timss, counts):
    odd = ["CR101Q01XS", "CR102Q01S.1", "CR103Q01S_new", "CNEWUNITR001Q01S", "XR104Q1"]
    with pytest.warns(DataWarning, match="5 columns are named like an item.*" + ".*".join(odd)):
        data = bs.read_data(pisa.assign(**dict.fromkeys([*odd, "ST001Q01TA", "ESCS"], 1)), preset="pisa")
    assert counts(data, "preset_left") == {"": 1}
    with pytest.warns(DataWarning, match="2 columns are named like an item.*'ME72001ABC', 'ME7209'"):
        bs.read_data(timss.assign(ME72001ABC=1, ME7209=1, SENWGT=1), preset="timss", domain="math")


@pytest.fixture
def timss(scale):
    y = {k: scale[f"y_{k}"] for k in range(1, 7)}
    columns = {
        "IDSTUD": scale["id"],
        "ME72001": coded(y[1], [70, 79], [10, 11]),
        "ME72002A": coded(y[2], [79], [10]),
        "ME72002B": coded(y[3], [0, 7], [1]),
        "ME72003A": coded(y[4], [1], [2]),  # a part of the next
        "ME72003": coded(y[4], [79], [10]),
        "ME72004": coded(y[5], [1, 2, 4], [3]),
        "ME72005": coded(y[6], [1, 5, 7], [6]),
        "SE72001": coded(y[1], [79], [10]),
        "ME72001_F": 1,
    }
    table = pd.DataFrame(columns | {f"ME7200{k}_S": scale[f"RT_{k}"] for k in range(1, 6)})
    table.loc[0, ["ME72001", "ME72002B", "ME72004", "ME72005", "ME72001_S"]] = [99, 9, 9, 99, 9999999999]
    table.loc[1, ["ME72001", "ME72002B", "ME72004", "ME72005"]] = [96, 6, 6, 96]
    return table


@pytest.mark.parametrize("key", [None, {"ME72004": "C", "ME72005": 6}])
def test_timss(timss, scale, tmp_path, key):
    stars = {
        name: dict(enumerate(text.split(), 1))
        for name, text in (("ME72004", "A B C* D"), ("ME72005", "A B C D E F* G"))
    }
    pyreadstat.write_sav(timss, tmp_path / "a.sav", variable_value_labels=stars)
    source, keys = timss if key else tmp_path / "a.sav", {"preset": "timss", "domain": "math", "key": key}
    data = bs.read_data(source, **keys)
    assert data.response_items == ("ME72001", "ME72002A", "ME72002B", "ME72003", "ME72004", "ME72005")
    assert data.time_items == tuple(f"ME7200{k}" for k in range(1, 6))
    expected = scale.iloc[:, 1:12].to_numpy(copy=True)
    expected[0, [0, 2, 4, 5]], expected[1, [0, 2, 4, 5]], expected[0, 6] = 0, np.nan, np.nan
    for reading in (data, bs.Data._from_storage(*data._to_storage()).read_new(timss)):
        np.testing.assert_allclose(reading.to_frame(), expected)
    expected[:2, [0, 2, 4, 5]] = 0
    np.testing.assert_allclose(bs.read_data(source, **keys, recode={6: 0, 9: 0}).to_frame(), expected)


def test_timss_never_guesses_a_key(timss):
    with pytest.warns(DataWarning, match="do not mark the key.*2 items, 'ME72004', 'ME72005'"):
        assert len(bs.read_data(timss, preset="timss", domain="math").response_items) == 4
    with pytest.raises(InputError, match=r"'science' has 1 usable response.*Choose the others with domain"):
        bs.read_data(timss, preset="timss")


def test_total_times_and_weights_from_other_files(pisa, scale, counts, tmp_path):
    totals = pd.DataFrame(
        {"cntstuid": scale["id"] * 1.0} | {f"CR10{k}Q01TT": scale[f"RT_{k + 3}"] * 1000 for k in (1, 2, 3)}
    )
    pyreadstat.write_sav(totals[:1:-1], tmp_path / "times.sav")
    students = pd.DataFrame(
        {"CNTSTUID": [f"{k:04d}" for k in range(310, 0, -1)], "W": np.arange(310, 0, -1) + 0.5}
    )
    students.to_csv(tmp_path / "students.csv", sep=";", decimal=",", index=False)
    pisa.to_csv(tmp_path / "answers.csv", index=False)
    with pytest.warns(DataWarning, match=r"2 persons have no row in .*times.sav \('1', '2'\)"):
        data = bs.read_data(
            tmp_path / "answers.csv", preset="pisa", join=["times.sav", "students.csv"], weight="W"
        )
    np.testing.assert_allclose(data.weights, scale["id"] + 0.5)
    np.testing.assert_allclose(data.to_frame()["CR101Q01:time"], scale["RT_4"].mask(scale.index < 2))
    assert (counts(data, "join_unmatched"), counts(data, "join_unused")) == ({"": 2}, {"": 10})
    new = data.read_new(pisa[5:9], join=totals).to_frame()
    np.testing.assert_allclose(new["CR101Q01:time"], scale["RT_4"][5:9])


@pytest.fixture
def countries(scale):
    """TIMSS's achievement and process files for two countries, which number their students alike."""
    who = pd.DataFrame({"IDCNTRY": np.repeat([36, 554], 150), "IDSTUD": np.tile(np.arange(1001, 1151), 2)})
    answers = who.assign(**{f"ME7200{k}": coded(scale[f"y_{k}"], [79], [10]) for k in range(1, 7)})
    return answers, who.assign(**{f"ME7200{k}_S": scale[f"RT_{k}"] for k in range(1, 7)})[::-1]


@pytest.mark.parametrize("ids", [None, "IDSTUD", ["IDCNTRY", "IDSTUD"], "idcntry, idstud"])
@pytest.mark.parametrize("files", ["one", "a list", "a pattern"])
def test_timss_joins_within_countries(countries, scale, tmp_path, ids, files):
    answers, process = countries
    if files != "one":
        for country in (36, 554):
            pyreadstat.write_sav(answers[answers["IDCNTRY"] == country], tmp_path / f"asa{country}.sav")
            part = process[process["IDCNTRY"] == country].assign(IDCNTRY=f"{country:03d}")
            part.to_csv(tmp_path / f"asp{country}.csv", index=False)
        answers = tmp_path / "asa*.sav"
        process = sorted(tmp_path.glob("asp*")) if files == "a list" else tmp_path / "asp*"
    data = bs.read_data(answers, preset="timss", join=process, id=ids, group="IDCNTRY")
    assert (data.ids[0], data.ids[150], data.recipe.groups) == ("36/1001", "554/1001", (36, 554))
    stored = bs.Data._from_storage(*data._to_storage())
    for read in (data, stored.read_new(answers, join=process)):
        np.testing.assert_allclose(read.to_frame().iloc[:, :12], scale.iloc[:, 1:])


def test_one_country_keeps_its_ids_and_takes_no_times_of_another(countries, scale):
    answers, process = countries
    for times in (process, process[:150].drop(columns="IDCNTRY")):
        data = bs.read_data(answers[150:], preset="timss", join=times)
        assert data.ids.tolist() == list(range(1001, 1151))
        np.testing.assert_allclose(data.to_frame(), scale.iloc[150:, 1:])
    with pytest.raises(InputError, match=r"No id of The DataFrame \('36/1001'"):
        bs.read_data(answers[:150], preset="timss", join=process[:150])
    with pytest.raises(InputError, match="the id 1001 is repeated"):
        bs.read_data(answers, preset="timss", join=process[:150].drop(columns="IDCNTRY"))


def test_an_id_in_several_columns(frame, long, read):
    def split(table):
        return table.assign(school=table["id"].str[:2], id=table["id"].str[2])

    keys = {"id": ["school", "id"], "weight": "w", "join": split(frame[["id"]].assign(w=range(1, 61)))[::-1]}
    for data in (read(split(frame), **keys), read(split(long), item="item", **keys)):
        assert data.ids.tolist() == [f"p{k // 10}/{k % 10}" for k in range(60)]
        np.testing.assert_array_equal(data.weights, range(1, 61))
        np.testing.assert_allclose(data.to_frame().iloc[:, :10], frame.iloc[:, 1:])
    with pytest.raises(InputError, match="labelled 0, column 'school': the cell is empty"):
        read(split(frame).assign(school=[None] + ["a"] * 59), id=["school", "id"])


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "  ", "\t", "\n"])
def test_another_kind_of_space_makes_no_other_person_item_or_group(long, read, same, save, space):
    typed = long.assign(id="Jo " + long["id"], item="Task " + long["item"].astype(str))
    typed["site"] = np.where(long["id"] < "p30", "New York", "San José")
    pasted = typed.copy()
    for row, name in enumerate(["id", "item", "site"], 61):
        pasted.loc[row, name] = pasted.loc[row, name].replace(" ", space)
    weights = pd.DataFrame({"id": typed["id"][:60].str.replace(" ", space), "w": range(1, 61)})
    data = read(save(pasted.to_csv(index=False)), item="item", group="site", join=weights, weight="w")
    same(data, read(typed, item="item"), 1e-14)
    assert data.recipe.groups == ("New York", "San José")
    np.testing.assert_array_equal(data.weights, range(1, 61))


def test_zero_bytes_that_pad_an_id_make_no_other_person(long, read, same):
    same(
        read(long.assign(id=long["id"].where(long.index != 7, "p07\0\0")), item="item"),
        read(long, item="item"),
    )


def test_joining_to_long_data_and_in_parts(frame, long, read):
    persons = pd.DataFrame({"id": frame["id"], "w": np.arange(1.0, 61), "year": np.resize([1, 2], 60)})
    data = read(long, item="item", join=persons[::-1], weight="w", where="year=1")
    np.testing.assert_array_equal(data.weights, persons["w"][::2])
    with pytest.warns(DataWarning, match="'w' of Joined DataFrame 2 differs in 1 row"):
        data = read(
            frame, join=[persons[:31], persons.assign(w=persons["w"].replace(31, 7))[30:]], weight="w"
        )
    np.testing.assert_array_equal(data.weights, persons["w"])


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (
            lambda p: pd.concat([p, p[3:4]]),
            {},
            r"other.csv, line 62, column 'id': the id p03 is repeated \(also line 5",
        ),
        (lambda p: p.rename(columns={"id": "who"}), {}, "other.csv has no column 'id'"),
        (lambda p: p.assign(id=range(60)), {}, "No id of The DataFrame"),
        (lambda p: p.assign(w=[1] * 59 + [-1])[::-1], {}, "other.csv, line 2, column 'w': the weight -1"),
        (lambda p: p, {"id": None}, "join needs id"),
    ],
)
def test_bad_joins(frame, read, save, change, keys, message):
    other = save(change(frame[["id"]].assign(w=1)).to_csv(index=False), "other.csv")
    with pytest.raises(InputError, match=message):
        read(frame, join=[other], weight="w", **keys)


def test_a_repeated_id_in_the_main_file_is_refused(frame, read):
    with pytest.raises(InputError, match="the id p00 is repeated"):
        read(pd.concat([frame, frame[:1]]), join=frame[["id"]])


def test_turkey_as_the_oecd_splits_it(shared):
    students = shared / "data/pisa2015_turkey_students.csv.gz"
    with pytest.warns(DataWarning, match="No response is observed"):
        data = bs.read_data(
            shared / "data/pisa2015_turkey_cognitive.csv.gz",
            preset="pisa",
            join=[students],
            weight="W_FSTUWT",
        )
    assert (data.n_persons, len(data.response_items)) == (5895, 69)
    np.testing.assert_allclose(
        data.weights, pd.read_csv(students, index_col="CNTSTUID").loc[data.ids, "W_FSTUWT"]
    )
