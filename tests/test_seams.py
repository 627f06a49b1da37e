"""Features drawn in combination, with each result held against plain arithmetic on the raw frame."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")

PERSONS, NAMES = 240, [f"Q{k:02}" for k in range(1, 11)]
FEATURES = (
    *(
        "all right",
        "all wrong",
        "partial credit",
        "reverse",
        "key",
        "scores",
        "testlet",
        "trim",
        "gaps",
        "omitted",
    ),
    *(
        "prefix",
        "weights",
        "untimed group",
        "time limit",
        "dropped time",
        "domains",
        "long",
        "saved",
        "draws",
    ),
)
#: Each feature is in half of the cases.
CASES = np.random.default_rng(0).permuted(np.arange(14)[:, None].repeat(len(FEATURES), 1) % 2 == 0, axis=0)


def exam(features, seed):
    """A simulated file, the keys that read it, and the points and seconds that it stands for."""
    rng = np.random.default_rng(seed)
    simulated = bs.simulate(PERSONS, 10, relation="normal", domains=1 + ("domains" in features), seed=seed)
    points, seconds = (
        simulated.filter(like=kind).set_axis(NAMES, axis=1).astype(float) for kind in ("y_Q", "t_Q")
    )
    groups = pd.Series(
        np.where(simulated["true_ability"] + rng.normal(0, 2, PERSONS) > 0.7, "paper", "screen")
    )
    weights, keys = pd.Series(np.ones(PERSONS)), {"id": "id", "group": "mode"}
    if "all right" in features:
        points["Q01"] = 1.0
    if "all wrong" in features:
        points["Q10"] = 0.0
    if "partial credit" in features:
        points["Q02"] += simulated["true_ability"] + rng.normal(size=PERSONS) > 0.5
    if "prefix" in features:
        points["Q03b"] = 1.0 * (simulated["true_ability"] + rng.normal(size=PERSONS) > 0)
    if "gaps" in features:
        points = points.mask(rng.random(points.shape) < 0.02)
    if "untimed group" in features:
        seconds[groups == "paper"] = np.nan
    written = points.astype(object)
    if "reverse" in features:
        written["Q04"], keys["reverse"] = 1 - points["Q04"], "Q04"
    if "key" in features:
        written["Q05"], keys["key"] = points["Q05"].map({0: "A", 1: "C"}), {"Q05": "C"}
    if "scores" in features:
        points["Q06"], keys["category_scores"] = 2.5 * points["Q06"], {"Q06": [0, 2.5]}
    if "omitted" in features:
        written["Q03"] = written["Q03"].mask(skipped := rng.random(PERSONS) < 0.1, 9)
        points["Q03"] = points["Q03"].mask(skipped, 0)
        points = points.fillna(0)
        written = written.astype(object).where(written.notna(), 9)
        keys |= {"missing": {"omitted": [9]}, "omitted": "wrong"}
    if "weights" in features:
        weights, keys["weight"] = pd.Series(rng.uniform(0.5, 2, PERSONS) * (np.arange(PERSONS) > 4)), "w"
    if "time limit" in features:
        seconds["Q05"] = seconds["Q05"].clip(upper=(limit := round(seconds["Q05"].quantile(0.85))))
        keys["time_limit"] = {"Q05": limit}
    optional = {
        "testlet": {"testlets": {"passage": "Q07..Q08"}},
        "trim": {"trim": 0.02},
        "dropped time": {"drop_times": "Q0[4]"},
        "domains": {"domains": {"first": ["Q01..Q05", "Q03*"], "second": "Q06..Q10"}},
    }
    for feature in features & optional.keys():
        keys |= optional[feature]
    order = sorted(points)
    persons = pd.DataFrame({"id": np.arange(PERSONS), "mode": groups, "w": weights})
    if "long" in features:
        parts = (persons.assign(item=name, y=written[name], t=seconds.get(name)) for name in order)
        file, columns = pd.concat(parts, ignore_index=True), {"item": "item", "responses": "y", "times": "t"}
    else:
        file = persons.join([written[order].add_prefix("y_"), seconds.add_prefix("t_")])
        columns = {"responses": "y_*", "times": "t_*"}
    return SimpleNamespace(
        file=file, keys=keys | columns, points=points[order], groups=groups, weights=weights
    )


@pytest.mark.parametrize("case", range(len(CASES)))
def test_results_are_those_of_plain_arithmetic(case, tmp_path):
    features = {feature for feature, drawn in zip(FEATURES, CASES[case], strict=True) if drawn}
    raw, rng = exam(features, case), np.random.default_rng(case)
    fit = bs.Model(bs.read_data(raw.file, **raw.keys), family="baseline").fit(starts=1)
    if "draws" in features:
        fit = fit.laplace(20)
    if "saved" in features:
        fit.save(tmp_path)
        fit = bs.load(tmp_path)
    listed = sorted({"Q01", "Q03", "Q07", "Q08", *rng.choice(NAMES, 3).tolist()})
    for items, columns in ((None, list(raw.points)), (listed, listed), ("Q04..Q10", NAMES[3:])):
        totals = raw.points[columns].sum(axis=1, skipna=False)
        cut, known = totals.quantile(0.5, interpolation="lower"), totals.notna()
        for table in (
            fit.classify(total=cut, items=items),
            fit.classify(new=raw.file, total=cut, items=items),
        ):
            np.testing.assert_array_equal(table["total"], totals)
            np.testing.assert_array_equal(
                table["above"].astype(float), (totals >= cut).astype(float).where(known)
            )
            assert (table.groupby("total")["probability"].nunique() == 1).all()
            np.testing.assert_array_equal(table["probability"].notna(), known)
        stated = fit.classification(total=cut, items=items)
        for name, members in {
            "": True,
            "[paper]": raw.groups == "paper",
            "[screen]": raw.groups == "screen",
        }.items():
            share = np.average(totals >= cut, weights=raw.weights * (known & members))
            assert stated[f"share_above{name}"] == pytest.approx(share)
        ends = raw.points[columns].agg(["min", "max"]).sum(axis=1)
        assert fit.score_table(items)["total"].iloc[[0, -1]].tolist() == ends.tolist()
    if "domains" in features:
        table = fit.classify(total=2, factor="ability_second")
        np.testing.assert_array_equal(table["total"], raw.points[NAMES[5:]].sum(axis=1, skipna=False))
    if "trim" not in features:
        shares = fit.checks(20)["categories"].query("item == 'Q09' and category == 1")["observed"]
        answered = raw.points["Q09"].notna()
        assert shares.item() == pytest.approx(
            np.average(raw.points["Q09"] == 1, weights=raw.weights * answered)
        )
    groups = fit.groups().set_index("group")
    assert groups["n"].to_dict() == raw.groups[raw.weights > 0].value_counts().to_dict()
    assert groups["slowness_mean"].isna().to_dict() == {"paper": "untimed group" in features, "screen": False}
    assert groups["ability_mean"].notna().all()


@pytest.mark.parametrize("case", range(3))
def test_names_and_order_change_no_result(case):
    features = {feature for feature, drawn in zip(FEATURES, CASES[case], strict=True) if drawn}
    features &= {"all right", "partial credit", "gaps", "prefix", "weights", "untimed group", "trim"}
    raw, rng = exam(features, case), np.random.default_rng(case)
    names = dict(zip(raw.points, (f"item{k}" for k in rng.permutation(raw.points.shape[1])), strict=True))
    other = raw.file.rename(
        columns={kind + old: kind + new for old, new in names.items() for kind in ("y_", "t_")}
    )
    other = other[rng.permutation(other.columns)].replace({"mode": {"paper": "z", "screen": "a"}})
    first, second = (bs.Model(bs.read_data(file, **raw.keys)).fit() for file in (raw.file, other))
    # A fit stops at a squared gradient of 1e-6.
    np.testing.assert_allclose(first.scores(), second.scores(), atol=1e-3)
    np.testing.assert_allclose(*(fit.classify(total=5).astype(float) for fit in (first, second)), atol=1e-3)
    np.testing.assert_allclose(first.contrasts()["estimate"], -second.contrasts()["estimate"], atol=1e-3)
    difficulties = first.items().set_index("item")["difficulty"].rename(names)
    np.testing.assert_allclose(
        second.items().set_index("item")["difficulty"][difficulties.index], difficulties, atol=1e-3
    )
