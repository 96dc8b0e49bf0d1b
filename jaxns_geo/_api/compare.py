"""Bayes factors between models."""

import math
from collections.abc import Mapping

from .._result import html, tables
from .result import Result


class Comparison:
    """Models by falling evidence. `print` it for a table.

    Attributes:
        best: the name of the model with the greatest evidence.
        log_bayes_factor, log_bayes_factor_err: for each name, ln Z less that of the best.
        probability: for each name, its posterior probability under equal prior odds.
        converged: False if any of the evidences should not be used.
        warnings: those of all the results, each after its model's name.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(sorted(results.items(), key=lambda item: -item[1].log_z))
        self.best, top = next(iter(self._results.items()))
        self.log_bayes_factor = {name: r.log_z - top.log_z for name, r in self._results.items()}
        self.log_bayes_factor_err = {
            name: 0.0 if name == self.best else math.hypot(r.log_z_err, top.log_z_err)
            for name, r in self._results.items()
        }
        total = sum(map(math.exp, self.log_bayes_factor.values()))
        self.probability = {k: math.exp(b) / total for k, b in self.log_bayes_factor.items()}
        self.converged = all(result.converged for result in results.values())
        self.warnings = tuple(f"{k}: {text}" for k, r in results.items() for text in r.warnings)

    def _table(self) -> tables.Table:
        rows: list[tuple[str, ...]] = []
        for name, result in self._results.items():
            factor = tables.with_error(self.log_bayes_factor[name], self.log_bayes_factor_err[name])
            rows.append(
                (
                    str(name),
                    tables.with_error(result.log_z, result.log_z_err),
                    "best" if name == self.best else factor,
                    f"{self.probability[name]:.4g}",
                    "" if result.converged else "NOT CONVERGED",
                )
            )
        return tables.Table(("model", "ln Z", "ln Bayes factor", "probability", ""), rows)

    def _repr_html_(self) -> str:
        return html.table(self._table()) + html.warnings(self.warnings)

    def __repr__(self) -> str:
        return "\n\n".join([str(self._table()), *tables.warning_lines(self.warnings)])


def compare(results: Mapping[str, Result]) -> Comparison:
    """The Bayes factors between models, with their errors.

    Args:
        results: a dict from name to result.

    Returns:
        An object that prints as a table. `best` is the name with the greatest evidence.
        `log_bayes_factor` and `log_bayes_factor_err` are dicts of ln Z less that of the best,
        and `probability` is one of posterior probabilities, under equal prior odds.
        `converged` and `warnings` carry the results' doubts, which are printed too.

    Raises:
        TypeError: unless it is such a dict.
        ValueError: if it is empty.

    Example:
        >>> narrow = jg.sample(log_likelihood, {"x": jg.Uniform(-5, 5)}, key=0)
        >>> jg.compare({"wide": result, "narrow": narrow}).best
        'narrow'
    """
    if not (isinstance(results, Mapping) and all(isinstance(r, Result) for r in results.values())):
        raise TypeError('results must be a dict from name to result, such as {"line": result}.')
    if not results:
        raise ValueError("results is empty: there is nothing to compare.")
    return Comparison(results)
