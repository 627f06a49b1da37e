"""What the study of intervals measures in one fit to a simulated sample.

Each measure is a pair: the mean error of some estimates, and the share of their intervals that cover. A test has only
the first, which is its share of rejections.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import WITH_ABILITY, Truth
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._execution.checkpoint import Result
from bayes_spfa._view.ensemble import BOUNDS
from benchmarks.surveys import ON_RESPONSES
from benchmarks.truths import Graded, TwoParameter

POINTS, ENDS = np.linspace(-2, 2, 9), ("", "_lower", "_upper")
_RULE = normal_rule(201, 6.0)


def judged(truth: Any, estimate: Any, lower: Any, upper: Any) -> np.ndarray:
    truth, estimate, lower, upper = map(np.asarray, (truth, estimate, lower, upper))
    return np.array([np.mean(estimate - truth), np.mean((lower <= truth) & (truth <= upper))])


def in_table(truth: Any, table: Any, name: str = "") -> np.ndarray:
    """By the columns of that name, or else by the plain bounds."""
    return judged(truth, *(table[column] for column in ([name + end for end in ENDS] if name else BOUNDS)))


def rate(events: Any) -> np.ndarray:
    return np.array([np.mean(events), np.nan])


def relation(fit: bs.Fit, truth: Truth) -> Result:
    eta2, means = fit.eta2(), truth.ability(POINTS[:, None], _RULE.normal) @ _RULE.masses
    return {
        "η²": in_table(truth.eta2, eta2),
        "Ability given slowness": in_table(means, fit.ability_given_slowness(POINTS)),
        "Relation: p ≤ 0.05": rate(eta2["p_value"] <= 0.05),
        "Pacing chosen": rate(fit.pacing),
        "Dependence chosen": rate(len(fit.dependence()) > 0),
    }


def curves(fit: bs.Fit, truth: Graded, frame: pd.DataFrame) -> Result:
    chances, times = truth.categories(POINTS)[:, :, 1:].transpose(1, 2, 0), fit.time_curves(POINTS)
    logs = (times["low"] + (times["high"] - times["low"]) * times).transpose("item", ...)
    ability, sd = fit.scores()[["ability", "ability_sd"]].to_numpy().T
    return {
        "Responses": in_table(chances, fit.response_curves(POINTS).isel(category=slice(1, None))),
        "Times": in_table(truth.mean_log_seconds(POINTS).T, logs),
        "Abilities": judged(frame["true_ability"], ability, ability - 1.645 * sd, ability + 1.645 * sd),
    }


def pacing(fit: bs.Fit, truth: Truth) -> Result:
    if not fit.pacing:
        return {}
    share = fit.variance_explained().set_index("source").loc["pacing"]
    return {
        "Loadings": in_table(np.log(10) * truth.loadings, fit.items(), "pacing_loading"),
        "Pacing's share": in_table(WITH_ABILITY**2, share),
    }


def item_parameters(fit: bs.Fit, truth: TwoParameter) -> Result:
    """The schools' effects flatten a response's curve, by the formula of Zeger, Liang & Albert (1988)."""
    items, parameters = fit.items(), truth.parameters
    parameters["discrimination"] /= np.sqrt(1 + 0.346 * (ON_RESPONSES * parameters["discrimination"]) ** 2)
    by_name = {name.capitalize(): in_table(values, items, name) for name, values in parameters.items()}
    covered = np.mean([measure[1] for measure in by_name.values()])
    return by_name | {
        "All item parameters": np.array([np.nan, covered]),
        "A fall": rate(items["falls"].any()),
    }


def quality(fit: bs.Fit, truth: Graded) -> Result:
    """Of right-or-wrong answers alone, against 20,000 persons who are scored by the true curves."""
    rng, total = np.random.default_rng(0), truth.items // 2
    ability, right = rng.standard_normal(20_000), truth.categories(_RULE.normal)[:, :, 1]
    chances = truth.categories(ability)[:, :, 1]
    answers, again = rng.random((2, *chances.shape)) < chances
    posteriors = np.exp(answers @ np.log(right.T) + ~answers @ np.log1p(-right.T)) * _RULE.masses
    means, squares = (posteriors @ _RULE.normal**k / posteriors.sum(axis=1) for k in (1, 2))
    variances, passed = squares - means**2, answers.sum(axis=1) >= total
    cut = np.interp(total, right.sum(axis=1), _RULE.normal)
    summary, decisions = fit.summary(), fit.classification(total=total)
    return {
        "Reliability": in_table(1 - variances.mean(), summary.loc["reliability_ability_responses_only"]),
        "Precision": in_table(np.mean(1 / variances), summary.loc["precision_responses_only"]),
        "Accuracy": in_table(np.mean(passed == (ability >= cut)), decisions, "accuracy"),
        "Consistency": in_table(np.mean(passed == (again.sum(axis=1) >= total)), decisions, "consistency"),
    }


def gaps(fit: bs.Fit, means: dict[str, np.ndarray]) -> Result:
    """From each factor's true means by group."""
    pairs = fit.contrasts().groupby("factor")
    return {
        f"Gaps in {factor}": in_table(truth[rows["first"]] - truth[rows["second"]], rows)
        for factor, truth in means.items()
        for rows in [pairs.get_group(factor)]
    }


def gap_of_plausible_values(fit: bs.Fit, frame: pd.DataFrame) -> Result:
    """Less that of `contrasts`, for two groups."""
    means = (
        fit.plausible_values(draws=10)
        .filter(like="ability")
        .mean(axis=1)
        .groupby(frame["group"].to_numpy())
        .mean()
    )
    return {"Plausible values less that gap": rate(means[1] - means[0] + fit.contrasts()["estimate"][0])}


def false_dif(fit: bs.Fit) -> Result:
    return {"DIF: p ≤ 0.05": rate(fit.dif()["p_value"].dropna() <= 0.05)}


def false_flags(fit: bs.Fit) -> Result:
    """Of the predictive checks, which flag at 1%."""
    return {"Checks flagged": rate(pd.concat(table["flagged"] for table in fit.checks().values()))}
