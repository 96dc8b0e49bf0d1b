"""Bayes factors between models."""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from .._result import html, latex, tables
from .._result.digits import as_math, with_error
from .._result.text import in_latex
from .result import Result


class Comparison:
    """Models by falling probability. `print` it for a table.

    Attributes:
        best: the name of the most probable model.
        log_bayes_factor, log_bayes_factor_err: for each name, ln Z less that of the best.
        prior_probability, probability: for each name, before the data and after them.
        converged: False if any of the evidences should not be used.
        warnings: those of all the results, each after its model's name.
    """

    def __init__(
        self, results: Mapping[str, Result], prior_odds: Mapping[str, float] | None
    ) -> None:
        self._has_odds = prior_odds is not None
        log_odds = {name: math.log(prior_odds[name]) if prior_odds else 0.0 for name in results}
        log_posterior = {name: log_odds[name] + result.log_z for name, result in results.items()}
        self._results = dict(sorted(results.items(), key=lambda item: -log_posterior[item[0]]))
        self.best, top = next(iter(self._results.items()))
        self.log_bayes_factor = {name: r.log_z - top.log_z for name, r in self._results.items()}
        self.log_bayes_factor_err = {
            name: 0.0 if name == self.best else math.hypot(r.log_z_err, top.log_z_err)
            for name, r in self._results.items()
        }
        self.prior_probability = self._normalised(log_odds)
        self.probability = self._normalised(log_posterior)
        self.converged = all(result.converged for result in results.values())
        self.warnings = tuple(f"{k}: {text}" for k, r in results.items() for text in r.warnings)

    def to_latex(self) -> str:
        """The printed table as a `tabular`, which needs no package."""
        header, rows = self._table()
        titles = ["Model", r"$\ln Z$", r"$\ln$ Bayes factor", *map(str.capitalize, header[3:])]
        lines = [
            [in_latex(name), *map(_as_latex, figures), flag.lower()]
            for name, *figures, flag in rows
        ]
        width = len(titles) - self.converged  # the last column flags those that are not
        return latex.tabular(titles[:width], [line[:width] for line in lines])

    def _normalised(self, log_shares: Mapping[str, float]) -> dict[str, float]:
        shares = scipy.special.softmax([log_shares[name] for name in self._results])
        return dict(zip(self._results, shares.tolist(), strict=True))

    def _table(self) -> tables.Table:
        chances = {"prior probability": self.prior_probability} if self._has_odds else {}
        chances["probability"] = self.probability
        rows: list[tuple[str, ...]] = []
        for name, result in self._results.items():
            factor = with_error(self.log_bayes_factor[name], self.log_bayes_factor_err[name])
            rows.append(
                (
                    str(name),
                    with_error(result.log_z, result.log_z_err),
                    "best" if name == self.best else factor,
                    *(f"{each[name]:.4g}" for each in chances.values()),
                    "" if result.converged else "NOT CONVERGED",
                )
            )
        return tables.Table(("model", "ln Z", "ln Bayes factor", *chances, ""), rows)

    def _repr_html_(self) -> str:
        return html.table(self._table()) + html.warnings(self.warnings)

    def __repr__(self) -> str:
        return "\n\n".join([str(self._table()), *tables.warning_lines(self.warnings)])


def compare(
    results: Mapping[str, Result], prior_odds: Mapping[str, float] | None = None
) -> Comparison:
    """The Bayes factors between models, with their errors.

    Args:
        results: a dict from name to result.
        prior_odds: for each name, a number in proportion to the model's prior probability. By
            default they are equal.

    Returns:
        An object that prints as a table, and has `to_latex()`. `best` is the name of the most
        probable model. `log_bayes_factor` and `log_bayes_factor_err` are dicts of ln Z less that of
        the best, and `prior_probability` and `probability` are dicts too. `converged` and
        `warnings` carry the results' doubts, which are printed too.

    Raises:
        TypeError: unless they are such dicts.
        ValueError: if `results` is empty, or the odds are not positive, or are for other names.

    Example:
        >>> narrow = jg.sample(log_likelihood, {"x": jg.Uniform(-5, 5)}, key=0)
        >>> jg.compare({"wide": result, "narrow": narrow}).best
        'narrow'
    """
    if not (isinstance(results, Mapping) and all(isinstance(r, Result) for r in results.values())):
        raise TypeError('results must be a dict from name to result, such as {"line": result}.')
    if not results:
        raise ValueError("results is empty: there is nothing to compare.")
    if prior_odds is not None:
        _check_odds(prior_odds, list(results))
    return Comparison(results, prior_odds)


def _check_odds(odds: Mapping[str, float], names: list[str]) -> None:
    if not isinstance(odds, Mapping):
        example = dict.fromkeys(names, 1)
        raise TypeError(f"prior_odds must be a dict from name to number, such as {example}.")
    if set(odds) != set(names):
        raise ValueError(f"prior_odds must have the models' names, {names}, not {list(odds)}.")
    for name, value in odds.items():
        number = np.asarray(value)
        if not (number.shape == () and number.dtype.kind in "iuf" and 0 < number < math.inf):
            raise ValueError(f"prior_odds[{name!r}] must be a positive number, not {value!r}.")


def _as_latex(cell: str) -> str:
    return cell if cell == "best" else f"${as_math(cell)}$"
