"""The spline model in plain PyTensor operations: what one would write without the kernel.

It has the same variables, priors and likelihood, and it uses the factorised form. The copula's transform has
no plain equivalent, so both models share it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

import bayes_spfa as bs
from bayes_spfa._basics.splines import basis
from bayes_spfa._pymc import pm


def plain_model(fit: bs.Fit) -> Any:
    structure, sample = fit._structure, fit.model._sample
    with fit.model.to_pymc(likelihood=False) as model:
        loglik: list[Any] = [0.0, 0.0]
        for family in structure.items:
            steps, terms, features, weights = family.constants(structure.grid[family.kind])
            table = steps @ model[family.label] @ terms.T
            table -= pt.logsumexp(features @ table + np.log(weights)[:, None], axis=1, keepdims=True)
            values = sample.cells(family.kind).dense()[:, structure.positions(family)]
            filled = np.nan_to_num(values).ravel()
            rows = (
                basis(filled, family.rows)
                if family.role == "times"
                else np.eye(family.rows)[filled.astype(int)]
            )
            design = (rows * ~np.isnan(values).reshape(-1, 1)).reshape(len(values), -1)
            loglik[family.kind] += pytensor.shared(design, name=f"{family.label}_design") @ table.reshape(
                (-1, len(terms))
            )
        first, second = structure.latent.bases_by_mass(structure.grid)
        tops = [pytensor.gradient.disconnected_grad(of_kind.max(axis=1, keepdims=True)) for of_kind in loglik]
        slow, able = (pt.exp(of_kind - top) for of_kind, top in zip(loglik, tops, strict=True))
        likelihood = ((slow @ (first @ model["copula"] @ second.T)) * able).sum(axis=1)
        pm.Potential("loglik", pt.log(likelihood).sum() + tops[0].sum() + tops[1].sum())
    return model
