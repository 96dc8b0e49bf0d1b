"""What a run gives back."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._core.random import Seed
from .._core.status import SamplingWarning
from .._core.tree import Params, PyTree
from .._io import arviz, exports, storage
from .._io.exports import Export
from .._model.model import LogLikelihood, Model, PriorDict
from .._priors.base import Domain, Prior
from .._result import digits, frames, given, html, latex, moments, tables
from .._result.as_prior import fitted_prior
from .._result.entries import Labels, Names
from .._result.figures import Figures
from .._result.intervals import LEVEL
from .._result.merge import merge_runs
from .._result.modes import best_fit
from .._result.run import Run
from .._result.weighted import Weighted
from .reweight import reweighted


class Result(Figures):
    """The evidence, the posterior and the diagnostics of a run. `print` it for a summary.

    Attributes:
        log_z: the best estimate of ln Z.
        log_z_err: its standard error.
        log_z_nested: the estimate before refinement.
        log_z_nested_err: its standard error.
        samples: a dict of arrays with one leading axis, by rising likelihood.
        log_weights: the samples' normalised log posterior weights.
        log_likelihood: each sample's, which is its contour of death.
        log_likelihood_birth: its contour of birth. They are equal for a draw of refinement or of
            the search, which was never a live point.
        information: H, in nats.
        dimensionality: twice the posterior variance of ln L, which counts the parameters that the
            data constrain (Handley & Lemos 2019). `dimensionality_err` is its standard error.
        ess: the effective sample size.
        num_calls: every likelihood evaluation made, wasted lanes included.
        converged: False if the evidence should not be used.
        warnings: what is doubtful about the run, and what to change.
        diagnostics: the figures behind the warnings, and the `plan` that the run was given.
        modes: a `Mode` for each peak of the posterior, by falling evidence.

    With `repartition` or `warm_start`, the likelihoods and H are those of the changed model.

    Example:
        >>> result = jg.sample(log_likelihood, prior, key=0)
        >>> round(result.log_z, 1), result.converged
        (-2.1, True)
    """

    _model: Model | None = None

    def __init__(self, run: Run, model: Model | None = None) -> None:
        """Results come from `sample`, `load` and `merge`."""
        super().__init__(run)
        self._model = model and model._replace(derived_spaces=None)  # the run has those

    def __getstate__(self) -> dict:
        """A model's functions may not be fit to send to another process."""
        return vars(self) | {"_model": None}

    def mean(self) -> Params:
        """Posterior means. Those of angles, directions and rotations lie in their own spaces.

        Returns:
            A dict with the names of `samples`.

        Example:
            >>> bool(abs(result.mean()["x"]) < 0.05)
            True
        """
        return self._weighted.mean()

    def mean_err(self) -> Params:
        """The Monte Carlo standard error of each entry of `mean()`.

        Returns:
            A dict with the names of `samples`.

        Example:
            >>> bool(result.mean_err()["x"] < 0.02)
            True
        """

        def error(values: np.ndarray, weights: np.ndarray, domain: Domain) -> PyTree:
            if domain.kind == "fixed":
                return np.zeros(values.shape[1:])[()]
            pulls = moments.pulls(values, weights, domain).reshape(len(values), -1)
            each = [self._run.posterior.mean_error(column) for column in pulls.T]
            return np.reshape(each, values.shape[1:])[()]

        return self._weighted.each(error)

    def quantile(self, q: ArrayLike) -> Params:
        """Posterior quantiles.

        A circle is cut opposite its mean. An angle's median is within its range, and the other
        quantiles rise through it, so they may pass the ends. For a direction or a rotation they
        are those of the angle from the mean, in radians.

        Args:
            q: a share of the posterior from 0 to 1, or an array of them, whose axes come first.

        Returns:
            A dict with the names of `samples`.

        Raises:
            ValueError: unless `q` lies from 0 to 1.

        Example:
            >>> round(float(result.quantile(0.84)["x"]), 1)
            1.0
        """
        return self._weighted.quantile(q)

    def interval(self, level: float = LEVEL, *, shortest: bool = False) -> Params:
        """Credible intervals, each as `(low, high)`.

        On a circle it is the arc up from `low` to `high`. Across the seam one end lies outside the
        range, as in `(352, 368)`. For a direction or a rotation it is `(0, angle)`: the cone about
        the mean, in radians.

        Args:
            level: the share of the posterior within it.
            shortest: the narrowest such interval, and not the one with equal tails.

        Returns:
            A dict with the names of `samples`.

        Raises:
            ValueError: unless `level` lies between 0 and 1.

        Example:
            >>> [round(float(end)) for end in result.interval(0.95)["x"]]
            [-2, 2]
        """
        return self._weighted.interval(level, shortest)

    def best_fit(self) -> Params:
        """The parameters at the highest likelihood that the search climbed to.

        A run with no search gives its best sample.

        Returns:
            A dict with the names of `samples`.

        Example:
            >>> bool(abs(result.best_fit()["x"]) < 0.01)
            True
        """
        return best_fit(self._run, np.arange(len(self.log_weights)), slice(None))

    def resample(self, n: int, key: Seed = 0) -> Params:
        """Equally weighted posterior draws, in random order.

        Args:
            n: how many. Beyond `ess`, they repeat.
            key: an integer or a JAX key.

        Returns:
            A dict with the names of `samples`.

        Raises:
            ValueError: unless `n` is a positive integer.

        Example:
            >>> result.resample(100)["x"].shape
            (100,)
        """
        return self._weighted.resample(n, key)

    def as_prior(self, *names: str) -> Prior:
        """A normalised prior that is fitted to the posterior, for use in the next fit.

        Its `misfit` is the most by which it gets a probability wrong. A later run warns if its
        posterior lies in the tail of this one.

        Args:
            names: of parameters or derived values. By default they are all the parameters.

        Returns:
            A prior whose value is a dict of those, each on its own space.

        Raises:
            ValueError: if a name is unknown or of a set of components, or they have no density.

        Example:
            >>> learnt = result.as_prior("x")
            >>> later = jg.sample(lambda p: log_likelihood(p["old"]), {"old": learnt}, key=1)
            >>> round(later.log_z, 2)
            -0.35
        """
        return fitted_prior(self._weighted, names or tuple(self._run.domains))

    def aligned(self) -> "Result":
        """The result with like components in the same place, and one mode for each set of copies.

        It is for the symmetries that `sample` found. `Components` are aligned already.

        Returns:
            A new `Result`. Derived values that turn with the components are aligned too.

        Example:
            >>> result.aligned().log_z == result.log_z
            True
        """
        return Result(dataclasses.replace(self._plain, is_aligned=True), self._model)

    def probabilities(self, name: str) -> dict[int, tuple[float, float]]:
        """The posterior of a parameter with whole values.

        Args:
            name: such as `"k"`, `"k[2]"` or `"lines.count"`.

        Returns:
            A dict from each value to its probability, and the standard error of that.

        Raises:
            ValueError: unless `name` is that of one whole number.

        Example:
            >>> prior = {"k": jg.Integer(1, 3)}
            >>> found = jg.sample(lambda p: jnp.log(3.0 ** p["k"]), prior, key=0).probabilities("k")
            >>> round(found[2][0], 1)
            0.8
        """
        return given.probabilities(self, name)

    def log_z_given(self, values: Mapping[str, float]) -> tuple[float, float]:
        """The evidence of the model with some parameters fixed, from the same samples.

        For a continuous parameter this is the ratio of Savage and Dickey.

        Args:
            values: by name, as in `{"lines.count": 3}` or `{"slope": 0.0}`.

        Returns:
            ln Z and its standard error.

        Raises:
            ValueError: if the samples can't tell. The message says which run to make.

        Example:
            >>> round(result.log_z_given({"x": 1.0})[0], 1)
            -0.5
        """
        return given.log_z_given(self, values, self._model and self._model.prior)

    def reweight(
        self,
        *,
        prior: PriorDict | None = None,
        log_likelihood: LogLikelihood | None = None,
        args: tuple = (),
    ) -> "Result":
        """The result under another prior or likelihood, from the same samples.

        It is not converged if their weights can't carry the change. A new likelihood, or a wider
        prior, may have mass where the run never went, so a light run looks for that. Derived
        values and by-products are computed again, or else left out.

        Args:
            prior: all of the new prior, for the same parameters.
            log_likelihood: the new one. With a wider prior, a loaded result needs the old one.
            args: its data.

        Returns:
            A new `Result`.

        Raises:
            ValueError: if the new prior is for other parameters, or gives no sample any weight, or
                the result was stored in format 1.

        Example:
            >>> round(result.reweight(prior={"x": jg.Uniform(-5, 5)}).log_z - result.log_z, 2)
            0.69
        """
        asked = Model(log_likelihood, prior, args)  # type: ignore[arg-type]
        return with_warnings(Result(*reweighted(self._plain, self._model, asked)))

    def summary(self) -> str:
        """The table that `print` shows.

        Returns:
            Lines of text.

        Example:
            >>> result.summary()[:11]
            'ln Z = -2.0'
        """
        return tables.summary(self)

    def to_latex(self, names: Names = None, *, labels: Labels = None, level: float = LEVEL) -> str:
        r"""The medians and intervals of the summary, and the evidence, as a table for a paper.

        Args:
            names: the parameters to show, such as `["x", "w[0]"]`. By default, all that vary.
            labels: a dict from name to LaTeX. Names themselves are always shown as text.
            level: the share of the posterior within each interval.

        Returns:
            A `tabular`, which needs no package.

        Raises:
            ValueError: if `names` or `labels` has a name that the result lacks.

        Example:
            >>> print(result.to_latex(labels={"x": r"$\xi$"}).splitlines()[4][:7])
            $\xi$ &
        """
        evidence = latex.with_error(self.log_z, self.log_z_err)
        closing = r"$\ln Z$", evidence + ("" if self.converged else " (not converged)")
        return latex.parameters(self._weighted, names, labels, level, [closing])

    def to_dataframe(self) -> frames.Frame:
        """The weighted samples, with a row for each. Needs the `pandas` extra.

        A name that a spreadsheet would take for a formula gains an apostrophe, and one that is
        taken gains a `_`.

        Returns:
            A `DataFrame` with a column for each real number that isn't fixed, and then `weight`,
            which sums to one, and `log_likelihood`.

        Raises:
            ImportError: without the extra.

        Example:
            >>> list(result.to_dataframe())
            ['x', 'weight', 'log_likelihood']
        """
        return frames.of_samples(self)

    def save(self, path: storage.PathLike) -> None:
        """Write one file, atomically, that `jg.load` opens without the model.

        Args:
            path: the file.

        Raises:
            OSError: if it can't be written, or would replace anything but a saved result. The
                run's own checkpoint keeps its state.

        Example:
            >>> result.save("run.npz")
        """
        storage.write_result(path, self._plain)

    def to_anesthetic(self) -> Export:
        """The run, for anesthetic. Needs the `anesthetic` extra.

        Returns:
            `anesthetic.NestedSamples` of the dead points, where those alone give our posterior and
            evidence. After annealing, reweighting, or a search that found more, they don't: it is
            then `anesthetic.Samples` of the weighted posterior, which has no evidence.

        Raises:
            ImportError: without the extra.

        Example:
            >>> bool(abs(result.to_anesthetic().logZ() - result.log_z_nested) < 0.02)
            True
        """
        return exports.to_anesthetic(self)

    def to_getdist(self) -> Export:
        """The weighted posterior, for GetDist. Needs the `getdist` extra.

        Returns:
            `getdist.MCSamples`.

        Raises:
            ImportError: without the extra.

        Example:
            >>> round(float(result.to_getdist().std("x")), 1)
            Removed no burn in
            1.0
        """
        return exports.to_getdist(self)

    def to_arviz(
        self,
        *,
        pointwise: arviz.Pointwise | None = None,
        predictive: arviz.Predictive | None = None,
        observed: arviz.Data | None = None,
    ) -> Export:
        """Equally weighted draws, for ArviZ. Needs the `arviz` extra, and Python 3.12.

        A NumPyro model supplies all three arguments. Each gives an array, or a dict of them.

        Args:
            pointwise: `pointwise(params)` gives ln L for each datum, for cross-validation.
            predictive: `predictive(params, key)` gives new data, for predictive checks.
            observed: the data themselves, to compare those with.

        Returns:
            A `DataTree` with one chain. It has the log prior too.

        Raises:
            ImportError: without the extra.
            ValueError: if the shapes of the three differ.

        Example:
            >>> list(result.to_arviz()["posterior"].data_vars)
            ['x']
        """
        return arviz.export(self, self._model, pointwise, predictive, observed)

    def write_chains(self, root: storage.PathLike) -> None:
        """Write the text files that anesthetic and GetDist read.

        Args:
            root: the start of their paths.

        Raises:
            ValueError: if `root` is only a folder.
            FileExistsError: if a file that isn't ours would be replaced, or read in place of ours.

        Example:
            >>> result.write_chains("chains/run")
        """
        exports.write_chains(self, root)

    def _repr_html_(self) -> str:
        return html.result(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        evidence = digits.with_error(self.log_z, self.log_z_err)
        return f"<Result: ln Z = {evidence}, {'' if self.converged else 'not '}converged>"

    @property
    def _weighted(self) -> Weighted:
        return Weighted(self.samples, self._run.posterior.weights, self._run.all_domains)


def merge(results: Iterable[Result]) -> Result:
    """Pool independent runs of one problem, which may have different numbers of live points.

    Args:
        results: runs with different keys.

    Returns:
        One `Result`.

    Raises:
        ValueError: if they are of different problems, share a key, or are reweighted.

    Example:
        >>> jg.merge([result, jg.sample(log_likelihood, prior, key=1)]).ess > result.ess
        True
    """
    results = list(results)
    if not all(isinstance(result, Result) for result in results):
        raise TypeError("results must be a list of results from jg.sample or jg.load.")
    return with_warnings(Result(merge_runs([each._plain for each in results]), results[0]._model))


def with_warnings(result: Result) -> Result:
    """Each doubt is raised, as from the user's own line."""
    for message in result.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return result
