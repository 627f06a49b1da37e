"""What a user has made of the PyMC model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pytensor.graph import ancestors

from bayes_spfa._analysis.quantities import Reported
from bayes_spfa._basics.errors import InputError
from bayes_spfa._bayes.extension import CHANGED, PLAIN, POINTWISE, POTENTIAL, WITH_TERMS
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.likelihood import Marginal, marginal_nodes, marginal_of
from bayes_spfa._pymc.printing import has_own_prior
from bayes_spfa._pymc.variables import Derived


@dataclass(frozen=True, eq=False)
class Inspected:
    model: Any
    posterior: Posterior
    reported: Reported

    def __post_init__(self) -> None:
        if not isinstance(self.model, pm.Model):
            raise InputError(f"model must be a PyMC model from to_pymc(), not a {type(self.model).__name__}.")
        if not self.of_the_data:
            raise InputError(
                "This PyMC model has no likelihood of the answers and times. Make it with to_pymc(), or end it with "
                "model.observe(model.person_loglik(extended))."
            )
        marginals: Any = map(marginal_of, marginal_nodes(self.of_the_data))
        if any(marginal.posterior.key != self.posterior.key for marginal in marginals):
            raise InputError(
                "This PyMC model was made by a Model with other data or settings. Give it to the Model whose "
                "to_pymc() made it."
            )

    @property
    def terms(self) -> list[Any]:
        """Of the log-density."""
        return [*self.model.free_RVs, *self.model.observed_RVs, *self.model.potentials]

    @cached_property
    def of_the_data(self) -> list[Any]:
        """Those that read the marginal likelihood."""
        return [term for term in self.terms if marginal_nodes([term])]

    @cached_property
    def users_terms(self) -> list[Any]:
        """The others that are not the package's priors."""
        ours = [self.model[name] for name in self._kept_priors]
        return [term for term in self.terms if term not in ours + self.of_the_data]

    @cached_property
    def marginal(self) -> Marginal | None:
        """If the likelihood is just its weighted sum."""
        first, *others = self.of_the_data
        return marginal_of(first.owner) if not (others or first.ndim) else None

    @property
    def likelihood(self) -> str:
        return CHANGED if not self.marginal else WITH_TERMS if self.marginal.axes else PLAIN

    @property
    def pointwise(self) -> Any:
        """The recorded values, if they are the whole likelihood and not the plain one."""
        is_whole = [term.name for term in self.of_the_data] == [POTENTIAL] and self.likelihood != PLAIN
        return self.model.named_vars.get(POINTWISE) if is_whole else None

    @property
    def replaced(self) -> tuple[str, ...]:
        names = [*(prior.name for prior in self.posterior.priors), *self.posterior.hyperprior.names]
        return tuple(name for name in names if name not in self._kept_priors)

    @cached_property
    def added_variables(self) -> list[Any]:
        """Free or derived."""
        ours = {
            POINTWISE,
            *self._kept_priors,
            *(family.label for family in self.posterior.structure.families),
        }
        derived = {name for quantities in self.reported.differentiable() for name in quantities.dims}
        variables = [*self.model.free_RVs, *self.model.deterministics]
        is_ours = [v.name in ours or (v.name in derived and _is_derived(v)) for v in variables]
        return [variable for variable, known in zip(variables, is_ours, strict=True) if not known]

    @property
    def added(self) -> tuple[str, ...]:
        others = [
            *self.model.observed_RVs,
            *(term for term in self.model.potentials if term.name != POTENTIAL),
        ]
        return tuple(variable.name for variable in (*self.added_variables, *others))

    @property
    def hyperparameters(self) -> list[Any]:
        """The user's variables on which another's prior depends."""
        parents = set(ancestors(tensor for rv in self.model.free_RVs for tensor in rv.owner.inputs))
        return [rv for rv in self.model.free_RVs if rv in parents and rv in self.added_variables]

    @cached_property
    def _kept_priors(self) -> list[str]:
        hyperpriors = self.posterior.hyperprior.names
        return [rv.name for rv in self.model.free_RVs if has_own_prior(rv) or rv.name in hyperpriors]


def _is_derived(variable: Any) -> bool:
    """By the package, and not by a user who took the name first."""
    nearest = (variable, *variable.owner.inputs)  # a Deterministic may be a copy
    return any(tensor.owner and isinstance(tensor.owner.op, Derived) for tensor in nearest)
