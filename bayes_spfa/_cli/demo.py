"""The demo: a simulated sample whose truth is known."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._basics.folders import checksum
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._cli.fitting import output_names, run, write_outputs
from bayes_spfa._cli.options import Job
from bayes_spfa._data import write_csv
from bayes_spfa._data.output import csv_bytes
from bayes_spfa._data.report import Note
from bayes_spfa._storage.folder import check_target

PERSONS, ITEMS = 3000, 8
_POINTS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])


def run_demo(out: Path, seed: int, workers: int | None) -> None:
    out, truth = check_target(out), Truth(ITEMS, "inverted-u")
    frame = truth.draw(PERSONS, np.random.default_rng(seed))
    sample = out / "simulated.csv"  # no output, as a later fit may read it
    if os.path.lexists(sample) and checksum(sample) != hashlib.sha256(csv_bytes(frame)).hexdigest():
        raise bs.InputError(
            f"{sample} holds other data, and simulated data never replaces a file. Choose another folder with --out."
        )
    print(
        f"Simulated: {PERSONS:,} persons, {ITEMS} items. Ability is highest at a moderate speed (an inverted U).",
        flush=True,
    )
    data = bs.read_data(frame, id="id", responses="y_*", times="t_*")
    label = Note("simulated", "", PERSONS, "These persons are simulated.")
    model = bs.Model(replace(data, notes=(label, *data.notes)))
    check_target(out, output_names(model, report=True))
    with bs.show_progress():
        posterior = run(model, Job(seed=seed), out, workers)
        write_outputs(posterior, out, report=True, workers=workers)
    write_csv(frame, sample)
    print(f"\n{_side_by_side(truth, frame, posterior).to_string(float_format='{:.2f}'.format, na_rep='')}")
    print(f"\n{posterior!r}\nOpen {out / 'report.html'}")


def _side_by_side(truth: Truth, frame: pd.DataFrame, posterior: bs.Fit) -> pd.DataFrame:
    def column(fit: bs.Fit, bound: str) -> list[float]:
        agreement = np.corrcoef(fit.scores()["ability"], frame["true_ability"])[0, 1]
        curve = fit.ability_given_slowness(_POINTS)[bound].to_numpy()
        return [fit.eta2()[bound], *curve, agreement if bound == "estimate" else np.nan]

    rule = normal_rule(201, 6.0)
    columns = {
        "truth": [truth.eta2, *(truth.ability(_POINTS[:, None], rule.normal) @ rule.masses), np.nan],
        "penalized": column(posterior.penalized, "estimate"),
        "posterior": column(posterior, "estimate"),
        "5%": column(posterior, "lower"),
        "95%": column(posterior, "upper"),
    }
    means = [f"mean ability at slowness {point:+.0f}" for point in _POINTS]
    return pd.DataFrame(columns, ["eta2", *means, "correlation of scores with true ability"])
