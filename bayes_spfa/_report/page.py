"""Putting the report together."""

from __future__ import annotations

import jinja2

from bayes_spfa._data.labels import how_many
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._parts import Anchors
from bayes_spfa._report import tables
from bayes_spfa._report.answers import answers
from bayes_spfa._report.cautions import cautions
from bayes_spfa._report.evidence import Evidence
from bayes_spfa._report.figures import pictures
from bayes_spfa._report.programme import Jobs, decision, parts
from bayes_spfa._results import Fitted


def report_html(fit: Fitted, jobs: Jobs) -> str:
    advance("Report", 0, 1)
    with Executor():
        page = _page(fit, jobs)
    advance("Report", 1, 1)
    return page


def _page(fit: Fitted, jobs: Jobs) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_spfa._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # These come first, so that a wrong argument fails at once.
    opening, programme = decision(fit, jobs) if jobs.has_cut else None, parts(fit, jobs)
    evidence = Evidence.of(fit)
    return environment.get_template("template.html").render(
        converged=fit.converged,
        pacing=fit.pacing,
        anchored=bool(Anchors.of(fit._structure)),
        decision=opening,
        programme=programme,
        domains=bool(fit.data.domains),
        order_warnings=fit._order_warnings,
        headline=_headline(fit),
        answers=answers(evidence),
        cautions=cautions(evidence),
        pictures=pictures(evidence),
        results=tables.results(evidence),
        provenance=tables.provenance(fit),
    )


def _headline(fit: Fitted) -> str:
    data, family = fit.data, fit.model.settings["family"]
    method = fit._method_name + (f", {how_many(fit.n_draws, 'draw')}" if fit.n_draws else "")
    persons = how_many(data.n_persons, "person") + (", weighted" if data.weights is not None else "")
    parts = [
        f"{len(items)} {part} ({family[part]})"
        for part, items in (("responses", data.response_items), ("times", data.time_items))
        if items
    ]
    if len(parts) == 2:
        parts.append(f"latent density: {family['latent']}")
    parts += [f"{len(data.domains)} domains"] * bool(data.domains)
    simulated = ["simulated data"] * bool((fit.data.report["kind"] == "simulated").any())
    return " · ".join([*simulated, method, persons, *parts])
