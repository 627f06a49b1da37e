"""Which domain each response belongs to."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.cleaning.design import HANDFUL
from bayes_spfa._data.cleaning.source import Source, row_names
from bayes_spfa._data.columns.presets import PRESETS
from bayes_spfa._data.columns.references import select_items
from bayes_spfa._data.columns.surveys import wanted_domains
from bayes_spfa._data.labels import NA_SPELLINGS, caseless, how_many, listing, tidy
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

#: What can follow an ability's name in a column of the scores, the plausible values or the groups.
_ENDING = r"(sd|mean|responses_only|effort_moderated|\d+)(_(sd|se|lower|upper))?"


def members(source: Source, spec: DataSpec, column: str | None, notes: Notes) -> dict[str, list[str]]:
    """The source's items in each domain: from the key ``domains``, from its ``column``, or from the preset."""
    answered = [item for item in source.items if item.response_column]
    if spec.domains and not answered:
        raise InputError("domains needs responses. Name their columns with responses, or leave it out.")
    if column:
        return _from_column(source, column, notes)
    if isinstance(spec.domains, dict):
        return {
            domain: select_items(f"The domain {domain!r}", listed, answered, spec.testlets)
            for domain, listed in spec.domains.items()
        }
    if not spec.preset:
        return {}
    letters = {item.name: PRESETS[spec.preset].domain_letter(item.name) for item in answered}
    return {
        domain: [name for name, initial in letters.items() if initial == letter]
        for letter, domain in wanted_domains(letters.values(), spec.domain, source.table.name).items()
    }


def learn(
    members: dict[str, list[str]], recipe: Recipe, responses: Cells, counted: Array, notes: Notes
) -> dict[str, tuple[str, ...]]:
    """The fitted responses of each domain, or nothing unless there are several."""
    if not members:
        return {}
    domains: dict[str, list[str]] = {domain: [] for domain in members}
    sets = {domain: set(items) for domain, items in members.items()}
    fitted = [item for variable in recipe.responses for item in recipe.members(variable.name)]
    homeless = [item for item in fitted if not any(item in listed for listed in sets.values())]
    if homeless:
        raise InputError(
            f"{how_many(len(homeless), 'item is')} in no domain: {listing(homeless)}. Give every item "
            "one domain, or leave the others out of responses."
        )
    for variable in recipe.responses:
        items = recipe.members(variable.name)
        first, *others = (domain for domain, listed in sets.items() if not listed.isdisjoint(items))
        if others:
            what = "Item" if items == (variable.name,) else "The testlet"
            raise InputError(
                f"{what} {variable.name!r} is in the domains {listing([first, *others])}. Put it in one of them."
            )
        domains[first].append(variable.name)
    if not (recipe.spec.domains or recipe.spec.domain):  # a survey's file has columns for what nobody took
        domains = {domain: names for domain, names in domains.items() if names}
    if len(domains) < 2:
        return {}
    _check_names(domains)
    for domain, names in domains.items():
        if len(names) < MIN_VARIABLES:
            advice = "Choose the others with domain." if not recipe.spec.domains else "Merge it with another."
            raise InputError(
                f"The domain {domain!r} has {how_many(len(names), 'usable response')}"
                f"{f' ({listing(names)})' if names else ''}; an ability needs at least {MIN_VARIABLES}. {advice}"
            )
    owner = {name: k for k, names in enumerate(domains.values()) for name in names}
    numbers = [owner[variable.name] for variable in recipe.responses]
    taken = np.zeros((responses.n_persons, len(domains)), dtype=bool)
    taken[responses.person, np.array(numbers)[responses.variable]] = True
    _note(domains, taken[counted], notes)
    return {domain: tuple(names) for domain, names in domains.items()}


def with_constants(members: dict[str, list[str]], recipe: Recipe) -> Recipe:
    """With the domain in whose total each constant response counts."""
    domain_of = {item: domain for domain in recipe.domains for item in members[domain]}
    constants = (
        replace(constant, domain=domain_of.get(recipe.members(constant.name)[0], ""))
        for constant in recipe.constants
    )
    return replace(recipe, constants=tuple(constants))


def _from_column(source: Source, column: str, notes: Notes) -> dict[str, list[str]]:
    """A row may leave the cell empty, if another row of its item does not."""
    codes, labels = row_names(source.table, column, source.person >= 0)
    names = [tidy(label) for label in labels]
    if numbered := [name for name in names if re.fullmatch(r"\d+(\.0)?", name)]:
        names = [f"{column}{name.removesuffix('.0')}" if name in numbered else name for name in names]
        message = f"Numbered domains are named after their column: {listing(names)}."
        notes.add("domain_names", "", len(numbered), message)
    spellings = {caseless(name): name for name in reversed(names) if caseless(name) not in NA_SPELLINGS}
    members: dict[str, list[str]] = {}
    for item in source.items:
        named = codes[source.rows(item)]
        for code in np.unique(named[named >= 0]).tolist():
            if domain := spellings.get(caseless(names[code])):
                members.setdefault(domain, []).append(item.name)
    if not members:
        raise InputError(
            f"Column {column!r} of {source.table.name} names no domain. Fill it in, or leave out domains."
        )
    return dict(sorted(members.items()))


def _check_names(domains: Collection[str]) -> None:
    owners = "|".join(re.escape(f"{domain}_") for domain in domains)
    for domain in domains:
        if re.fullmatch(f"({owners})?{_ENDING}", domain):
            raise InputError(
                f"The domain {domain!r} would give the scores a column ability_{domain}, a name that stands for "
                f"something else there or among the plausible values. Call it otherwise, such as 'part_{domain}'."
            )


def _note(domains: dict[str, list[str]], taken: Array, notes: Notes) -> None:
    sizes = ", ".join(f"{domain} ({len(names):,})" for domain, names in domains.items())
    message = f"Each domain has its own ability. They are, with their responses: {sizes}."
    notes.add("domains", "", len(domains), message)
    for domain, linking in zip(domains, taken[taken.sum(axis=1) > 1].sum(axis=0), strict=True):
        if linking < HANDFUL:
            message = (
                f"Only {how_many(linking, 'person has')} responses in the domain {domain!r} and in "
                "another, so its correlations rest on the prior and on the times. Do not interpret them."
            )
            notes.add("unlinked_domain", "", 1, message, warning=True)
