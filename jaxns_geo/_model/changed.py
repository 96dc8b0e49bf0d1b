"""What all changes of model share."""

from typing import ClassVar

from jax import Array

from .._core.tree import Params
from .._priors.base import Domain
from .._priors.joint import Joint


class Changed(Joint):
    """Another density on the space of `base`. Subclasses give `draw` and `log_density`."""

    static: ClassVar[tuple[str, ...]] = ("space", "has_free_parameters")

    def __init__(self, base: Joint) -> None:
        self.base, self.space = base, base.space
        self.has_free_parameters, self.fixed = base.has_free_parameters, base.fixed

    def log_shift(self, x: Array) -> Array:
        return self.base.log_density(x) - self.log_density(x) + self.base.log_shift(x)

    def log_jacobian(self, x: Array) -> Array | float:
        return self.base.log_jacobian(x)

    def params(self, x: Array) -> Params:
        return self.base.params(x)

    def recorded(self, x: Array) -> Params:
        return self.base.recorded(x)

    def box(self) -> Array | None:
        return self.base.box() if self.space == self.base.space else None

    def domains(self) -> dict[str, Domain]:
        return self.base.domains()


def unchanged(prior: Joint) -> Joint:
    return unchanged(prior.base) if isinstance(prior, Changed) else prior
