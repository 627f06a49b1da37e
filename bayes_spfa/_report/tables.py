"""Data frames as rows of text, and the report's tables of results and of settings."""

from __future__ import annotations

import json
import platform
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._families import TIMES
from bayes_spfa._report.evidence import Evidence
from bayes_spfa._report.headings import heading
from bayes_spfa._results import Fitted
from bayes_spfa._version import __version__

MOST_ROWS = 400
_OPEN_ROWS = 15
_LARGEST_PAIRS = 10
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "matplotlib", "pymc", "pytensor", "arviz")


@dataclass(frozen=True)
class Table:
    title: str
    source: str  # the Python expression that gives all of it
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    total: int

    @classmethod
    def of(cls, title: str, frame: pd.DataFrame, source: str = "") -> Table:
        """The index is shown if it has a name. Columns that are wholly missing are not."""
        flat = (frame.reset_index() if frame.index.names[0] else frame).dropna(axis=1, how="all")
        rows = [[_text(value) for value in row] for row in flat.head(MOST_ROWS).itertuples(index=False)]
        numeric = [dtype.kind in "iuf" for dtype in flat.dtypes]
        return cls(title, source, [heading(str(name)) for name in flat], numeric, rows, len(flat))

    @property
    def is_short(self) -> bool:
        return self.total <= _OPEN_ROWS


def results(evidence: Evidence) -> list[Table]:
    fit, described = evidence.fit, evidence.fit.data.describe()
    tables = [("Summary", fit.summary().drop(columns="converged").rename(index=heading), "fit.summary()")]
    if fit.data.domains:
        tables.append(("Latent correlations of the domains", fit.domains(), "fit.domains()"))
        tables.append(("The value of the subscores", fit.subscores(), "fit.subscores()"))
    if fit.data.groups is not None:
        tables.append(("Groups, with standard errors in brackets", _compact(fit.groups()), "fit.groups()"))
        pairs = fit.contrasts().astype({"first": str, "second": str})
        tables.append(("Differences between groups: the first less the second", pairs, "fit.contrasts()"))
    if fit.data.covariates is not None:
        tables.append(("Latent regression", fit.regression(), "fit.regression()"))
    items = fit.items().set_index("item").drop(columns="falls").filter(regex="(?<!_lower)(?<!_upper)$")
    words = ["time", *(factor.name for factor in fit._structure.factors_of(TIMES))]
    of_times = items.columns.str.contains("|".join(words))
    for title, columns in (("Items: responses", ~of_times), ("Items: times", of_times)):
        tables.append((title, items.loc[:, columns].dropna(how="all"), "fit.items()"))
    if fit.data.item_features is not None:
        effects = fit.item_regression().drop(columns=["seconds_lower", "seconds_upper"])
        spreads = effects.filter(regex="^(parameter|explained.*|residual_sd)$").drop_duplicates()
        effects = effects.drop(columns=spreads.columns[1:])
        tables += [
            ("What the items' features explain", spreads, "fit.item_regression()"),
            (
                "Effects of the items' features; on typical time, in natural logs",
                effects,
                "fit.item_regression()",
            ),
        ]
    if evidence.joint:
        fifths = fit.precision_by_quintile().filter(regex="^(responses_only|with_times|gain.*)$")
        precision = fit.precision().filter(regex="^(mean.*|median|.*quartile)$")
        tables += [
            ("Time ratios of right to wrong answers", fit.dependence(), "fit.dependence()"),
            ("Explained variance of ability", fit.variance_explained(), "fit.variance_explained()"),
            ("Precision of ability scores", precision.rename(index=heading), "fit.precision()"),
            ("Mean precision in fifths of the persons", fifths, "fit.precision_by_quintile()"),
        ]
    largest = evidence.pairs.head(_LARGEST_PAIRS)
    tables += [
        (f"The {len(largest)} largest residual correlations", largest, "fit.residual_correlations()"),
        ("Predictive checks", evidence.check_counts, "fit.checks()"),
        ("Rescaled log times, unweighted", described["times"], 'fit.data.describe()["times"]'),
        ("Responses, unweighted", described["responses"], 'fit.data.describe()["responses"]'),
    ]
    return [Table.of(*entry) for entry in tables if len(entry[1])]


def _compact(groups: pd.DataFrame) -> pd.DataFrame:
    """Each estimate with its standard error beside it, and without its interval."""
    table = groups[["group", "n"]].astype({"group": str})
    for name in (name for name in groups if f"{name}_se" in groups and groups[name].notna().any()):
        pairs = zip(groups[name], groups[f"{name}_se"], strict=True)
        table[name] = [
            f"{estimate:.2f} ({error:.2f})".replace("nan (nan)", "").replace("nan", "none")
            for estimate, error in pairs
        ]
    return table.join(groups.filter(["note"]))


def provenance(fit: Fitted) -> list[Table]:
    run = {"method": fit.method, "draws": fit.n_draws, "seeds": fit.seeds, "scale": fit.scale}
    run |= {"smoothing": fit.smoothing, "quadrature": fit.quadrature, "seconds": fit.seconds}
    versions = {"bayes-spfa": __version__, "Python": platform.python_version()}
    return [
        _settings("Data specification", fit.data.recipe.spec.to_dict()),
        _settings("Model specification", fit.model.settings),
        _settings("Estimation and seeds", _rounded(run | (fit.sampler or {}))),
        _settings("Versions that wrote this report", versions | {name: _version(name) for name in _PACKAGES}),
    ]


def _settings(title: str, values: dict[str, Any]) -> Table:
    texts = [
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False, default=repr) for v in values.values()
    ]
    return Table.of(title, pd.DataFrame({"key": list(values), "value": texts}))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(inner) for key, inner in value.items()}
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:,.3f}"
