"""Changes of model: another prior and likelihood with the same product."""

from .._analysis.run import Run
from .._priors.joint import Joint


def change_model(prior: Joint, repartition: bool | float, warm_start: Run | None) -> Joint:
    if repartition is not False or warm_start is not None:
        raise NotImplementedError
    return prior
