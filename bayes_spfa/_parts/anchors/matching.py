"""Which of an earlier calibration's variables anchor a new model, and what that asks of the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data, Recipe, ResponseVariable, TimeVariable
from bayes_spfa._data.anchor_categories import on_categories, shared_codings, with_constants_fitted
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._data.ranges import on_ranges
from bayes_spfa._families import FACTORS, RESPONSES, TIMES
from bayes_spfa._families.warp import Warp
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.part import Anchor, Anchors
from bayes_spfa._structure import Structure
from bayes_spfa._structure.batches import ROLES, variable_label


def names_in(data: Data, columns: Mapping[str, Iterable[str | None]]) -> dict[str, str]:
    """The data's name for each of the anchors' items, which come with their columns in the earlier file, if any.

    An item's name depends on how its file was read, and other programs name it by its column. So an anchor whose name
    the data lack takes that of the item with its column.
    """
    item_names = {item.name for item in data.recipe.items}
    by_column = {
        column: item.name
        for item in data.recipe.items
        for column in (item.response_column, item.time_column)
        if column and item.name not in columns and not data.recipe.spec.item
    }
    names = {}
    for name, earlier_columns in columns.items():
        with_its_column = (by_column[key] for key in (name, *earlier_columns) if key in by_column)
        names[name] = name if name in item_names else next(with_its_column, name)
    return names


def renamed(anchors: Anchors, data: Data, earlier: Recipe) -> Anchors:
    columns = {item.name: (item.response_column, item.time_column) for item in earlier.items}
    names = names_in(data, {anchor.name: columns.get(anchor.name, ()) for anchor in anchors.variables})
    by_name = {}
    for anchor in anchors.variables:
        name = names[anchor.name]
        by_name[anchor.kind, name] = replace(anchor, variable=replace(anchor.variable, name=name))
    return replace(anchors, variables=tuple(by_name.values()))


def matched(anchors: Anchors, data: Data, released: frozenset[str] = frozenset()) -> Anchors:
    """Those that the data have, less the ``released`` variables."""
    if data.domains:
        raise InputError(
            f"Anchors fix one ability, and these data have the domains {listing(data.domains)}. Read one domain's "
            "items at a time; the earlier fit may have had them all."
        )
    fitted = data.time_items, data.response_items
    kept = [
        anchor
        for anchor in anchors.variables
        if anchor.name in fitted[anchor.kind] and variable_label(anchor.name, anchor.kind) not in released
    ]
    for kind, names in enumerate(fitted):
        common = [anchor.name for anchor in kept if anchor.kind == kind]
        if names and kind in anchors.kinds and len(common) < MIN_VARIABLES:
            raise InputError(
                f"{FACTORS[kind].capitalize()} has {how_many(len(common), 'anchor')} ({listing(common)}), and needs "
                f"at least {MIN_VARIABLES}. An anchor has the same name or column in {anchors.source} "
                f"({listing(anchors.of_kind(kind), 5)}) and in the data ({listing(names, 5)}), and is not in "
                f"anchors_except or free. Rename the columns, add common items, or leave the {ROLES[kind]} out."
            )
    if not kept:
        raise InputError(
            f"{anchors.source} has only {ROLES[anchors.kinds[0]]}, and the data have none. Leave out anchors."
        )
    return replace(anchors, variables=tuple(kept))


def checked(anchors: Anchors, data: Data) -> Anchors:
    """They must be coded as the data are, which need not use every category. A table's times have no range, and take
    that of the data."""
    codings = shared_codings(response_codings(anchors).values(), data.recipe)
    responses = {response.name: response for response in data.recipe.responses} | codings
    times = {time.name: time for time in data.recipe.times}
    adapted = []
    for anchor in anchors.variables:
        variable, release = anchor.variable, f'anchors_except=["{variable_label(anchor.name, anchor.kind)}"]'
        if isinstance(variable, ResponseVariable):
            coding = responses[anchor.name]
            is_nominal = bool(variable.categories) or anchor.calibration.family in ("2pl", "4pl")
            if anchor.name not in codings or not (
                is_nominal or len(set(coding.scores)) == len(coding.scores)
            ):
                raise InputError(
                    f"The anchor {anchor.name!r} has {_coding(variable)} in {anchors.source}, but {_coding(coding)} "
                    f"in the data. Code it alike, with recode or reverse, or release it with {release}."
                )
            anchor = replace(anchor, variable=coding)
        elif anchor.categories not in (0, len(getattr(responses.get(anchor.name), "scores", ()))):
            raise InputError(
                f"In {anchors.source} the time of {anchor.name!r} depends on its response, with {anchor.categories} "
                f"categories, which the data lack. Add it, or release the time with {release}."
            )
        elif np.isnan(variable.low):
            anchor = _on_range(anchor, times[anchor.name])
        adapted.append(anchor)
    return replace(anchors, variables=tuple(adapted))


def _coding(variable: ResponseVariable) -> str:
    if not variable.categories:
        return f"the scores {listing(range(len(variable.scores)))}"
    members = f" (patterns of {variable.member_categories})" * bool(variable.member_categories)
    categories, scores = listing(variable.categories), listing(variable.scores)
    return f"the categories {categories}{members} with the scores {scores}"


def _on_range(anchor: Anchor, time: TimeVariable) -> Anchor:
    """From the coefficients of a normal log10 time to those of the rescaled one."""
    (log_sd, mean, slope), length = anchor.coefficients, time.high - time.low
    coefficients = np.array([log_sd - np.log(length), (mean - time.low) / length, slope / length])
    return replace(anchor, variable=time, coefficients=coefficients)


def aligned(new: Data, anchors: Anchors) -> Data:
    """Persons to be scored, on the ranges and in the categories on which a model put its data."""
    codings = response_codings(anchors)
    new = with_constants_fitted(on_ranges(new, time_ranges(anchors)), codings)
    return on_categories(new, shared_codings(codings.values(), new.recipe))


def calibrating(structure: Structure, sample: Sample) -> Sample:
    """Without the times that were moved to an end of a spline anchor's range. They count for scores alone.

    Such an anchor's density is that of the times within its range. Only an extreme slowness explains several times at
    its very end, so they would stretch a population that lies far from the earlier one.
    """
    if not (structure.warp and (anchors := Anchors.of(structure))) or anchors.fits_ends:
        return sample
    anchored = structure.anchored(TIMES)
    is_exact = np.array([name in anchored for name in structure.time_names]) & [
        not r for r in structure.rounding
    ]
    times = sample.times
    at_an_end = is_exact[times.variable] & np.isin(times.value, (0, 1)) & ~times.marked(CENSORED)
    return replace(sample, times=times.select(~at_an_end)) if at_an_end.any() else sample


def time_ranges(anchors: Anchors) -> dict[str, TimeVariable]:
    return {name: cast(TimeVariable, anchor.variable) for name, anchor in anchors.of_kind(TIMES).items()}


def response_codings(anchors: Anchors) -> dict[str, ResponseVariable]:
    responses = anchors.of_kind(RESPONSES)
    return {name: cast(ResponseVariable, anchor.variable) for name, anchor in responses.items()}


def with_anchors(structure: Structure, anchors: Anchors) -> Structure:
    """The kernel has one family, basis and support for all times, so the new ones must have the anchors'."""
    if structure.latent.OWN_SCALE:
        raise InputError(
            'Anchors need normal factors, which the mixture has not. Use family={"latent": "copula"}.'
        )
    structure, times = structure.with_part(anchors), anchors.of_kind(TIMES)
    if not times:
        return structure
    calibration = next(iter(times.values())).calibration
    pairs: dict[str, tuple[object, object]] = {"family": (structure.family["times"], calibration.family)}
    if calibration.family == "spline":
        pairs["scale"] = structure.scale, calibration.scale
        pairs["basis"] = structure.basis_size, calibration.basis_size
    for key, (given, wanted) in pairs.items():
        if given != wanted:
            raise InputError(
                f"The times of {anchors.source} have {key} {wanted!r}, and the new ones must too, not "
                f"{given!r}. Leave {key} out, or set it to that."
            )
    if structure.warp:
        learnt = zip(structure.time_names, np.transpose(structure.warp), strict=True)
        by_time = [times[name].warp if name in times else fields for name, fields in learnt]
        structure = replace(structure, warp=Warp(*np.transpose(by_time)))
    dependent = {name: count for name, count in structure.dependent if name not in times}
    dependent |= {name: anchor.categories for name, anchor in times.items() if anchor.categories}
    ordered = tuple((name, dependent[name]) for name in structure.response_names if name in dependent)
    return replace(structure, dependent=ordered, truncated=calibration.truncated)
