"""What to distrust."""

from __future__ import annotations

from dataclasses import dataclass, field

from bayes_spfa._analysis.conduct.person_fit import flag_counts, flag_note, is_excessive
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._pml.multistart import has_one_optimum
from bayes_spfa._report.evidence import MANY_FLAGS, Evidence
from bayes_spfa._report.tables import Table
from bayes_spfa._results import Fitted
from bayes_spfa._results.monotonicity import fall_notes


@dataclass(frozen=True)
class Caution:
    topic: str
    concerning: bool
    sentences: list[str]
    tables: list[Table] = field(default_factory=list)


def cautions(evidence: Evidence) -> list[Caution]:
    """Every topic is reported on, so that a clean result can be told from one that was not looked at."""
    fit = evidence.fit
    topics = [_convergence(fit), _optima(fit), _falls(fit), _pairs(evidence), _checks(evidence)]
    topics += [_persons(fit), _data(fit)]
    if evidence.joint and fit._support_note:
        topics.append(Caution("η² against the data", True, [fit._support_note]))
    if fit.data.groups is not None:
        topics.append(_dif(fit))
    if notes := fit._no_data_notes + fit._estimation_notes:
        topics.append(Caution("Other notes", True, notes))
    return topics


def _convergence(fit: Fitted) -> Caution:
    sentences = ["The fit converged."] if fit.converged else ["NOT CONVERGED.", *fit.problems]
    if sampler := fit.sampler:
        sentences.append(
            f"Over all coefficients, R-hat is at most {sampler['max_rhat']:.3f} and the bulk effective "
            f"size at least {sampler['min_ess_bulk']:.0f}. Divergences: {sampler['divergences']}."
        )
    return Caution("Convergence", not fit.converged, sentences)


def _optima(fit: Fitted) -> Caution:
    optima = fit.optima
    if len(optima) > 1:
        text = f"The starts reached {len(optima)} optima. The results rest on the best one."
        return Caution("Optima", True, [text, *fit.shortcuts], [Table.of("Optima", optima, "fit.optima")])
    if (starts := optima["starts"].sum()) == 1:
        safe = has_one_optimum(fit._structure)
        text = (
            "One start was run: with curves that rise, further starts seldom find another optimum."
            if safe
            else "With only one start, a better optimum may have gone unseen."
        )
        return Caution("Optima", not safe, [text, *fit.shortcuts])
    return Caution("Optima", False, [f"All {starts} starts reached the same optimum.", *fit.shortcuts])


def _pairs(evidence: Evidence) -> Caution:
    flagged, note, topic = evidence.flagged, evidence.fit._pairs_note, "Flagged pairs"
    if flagged.empty:
        return Caution(topic, bool(note), [note or "No pair is flagged."])
    text = [
        f"The model misses the correlation of {how_many(len(flagged), 'pair')} of {len(evidence.pairs):,}."
    ]
    if note:
        text.append(f"Beyond what chance explains among so many, {note}")
    elif evidence.fit._falls["monotone"].any():
        text.append("Deal with the items that fall first: they put all their pairs off.")
    else:
        text.append("Among so many pairs, chance may explain that.")
    table = Table.of(topic, flagged.drop(columns="flagged"), "fit.residual_correlations()")
    return Caution(topic, True, text, [table])


def _checks(evidence: Evidence) -> Caution:
    topic, many = "Predictive checks", evidence.failed_checks
    if not evidence.checks:
        return Caution(topic, True, [evidence.why_no_checks])
    if many.empty:
        return Caution(topic, False, [f"No check flags more than {MANY_FLAGS:.0%} of its tests."])
    listed = ", ".join(f"{name} ({flags:,} of {tests:,})" for name, tests, flags in many.itertuples())
    text = (
        f"These checks flag more than {MANY_FLAGS:.0%} of their tests: {listed}. With many persons a slight "
        "misfit is flagged too, so read its size off the figure."
    )
    return Caution(topic, True, [text])


def _persons(fit: Fitted) -> Caution:
    counts = flag_counts(fit.person_fit())
    table = Table.of("Persons flagged, and expected by chance", counts, "fit.person_fit()")
    return Caution("Person fit", is_excessive(counts), [flag_note(counts)], [table])


def _dif(fit: Fitted) -> Caution:
    topic, tests = "Differential item functioning", fit.dif()
    flagged, caveats = tests.query("flagged").drop(columns=["flagged", "note"], errors="ignore"), []
    if "note" in tests:
        untested = tests.loc[tests["note"] != "", "group"].unique().tolist()
        caveats = [f"Not tested: {listing(untested)}. {tests.attrs['note']}"]
    if flagged.empty:
        text = "No variable works differently in any tested group, by both size and significance."
        sentences = caveats + [text] * bool(tests["p_value"].count())
        return Caution(topic, bool(caveats), sentences or ["No group is large enough."])
    text = (
        f"Flagged in some group: {how_many(flagged['variable'].nunique(), 'variable')}. Unless their items are named "
        "in the model's free setting, the comparison of the groups takes these differences "
        "for differences in the factors."
    )
    worst = flagged.sort_values("rmsd", ascending=False).astype({"group": str})
    return Caution(topic, True, [text, *caveats], [Table.of("Flagged variables", worst, "fit.dif()")])


def _data(fit: Fitted) -> Caution:
    report, dropped, sentences, tables = fit.data.report, fit.dropped, [], []
    warnings = int(report["warning"].sum())
    if len(dropped):
        sentences.append(
            f"Dropped because of flagged pairs: {how_many(len(dropped), 'time')}. The other pairs are "
            "judged on the data that led to this choice."
        )
        tables.append(Table.of("Dropped times", dropped, "fit.dropped"))
    if len(report):
        kinds = ", ".join(f"{kind} ({lines:,})" for kind, lines in report["kind"].value_counts().items())
        sentences.append(
            f"The data report has {how_many(len(report), 'line')} on what was set aside, recoded or looked "
            f"suspicious: {kinds}. Warnings among them: {warnings or 'none'}."
        )
        ordered = report.sort_values("warning", ascending=False, kind="stable")
        tables.append(Table.of("Data report, warnings first", ordered, "fit.data.report"))
    return Caution("Data set aside", bool(tables), sentences or ["Nothing was set aside or recoded."], tables)


def _falls(fit: Fitted) -> Caution:
    topic, table = "Items that fall", fit._falls
    if table.empty:
        text = "In the data, no response or time clearly falls along the scale that the other items hold."
        return Caution(topic, False, [text])
    free = ["The curves that fall in the data are free to do so."]
    return Caution(topic, True, fall_notes(table) or free, [Table.of("Variables that fall", table)])
