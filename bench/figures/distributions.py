"""Every distribution of SciPy, NumPyro and bilby, as the prior of a small model.

The likelihood is a bounded bump, so averaging it over the package's own draws gives the evidence
independently. Each must be right, flagged or refused. None may be four errors off in silence, or
stop with an error that isn't ours.
"""

import argparse
import inspect
import logging
import tempfile
import traceback
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.cells import kept
from bench.manual import Block, table

DRAWS = 200_000
SETTINGS = {"key": 0, "num_live": 512, "kernel": "differential", "search": 0}
# Their quantiles take minutes to tabulate.
SLOW = {"levy_stable", "studentized_range", "kstwo", "ksone", "genhyperbolic", "gausshyper"}
BILBY_BASES = {"Prior", "Constraint", "EOSCheck", "JointPrior", "ConditionalBasePrior"}
BILBY_BASES |= {"Cosmological", "ConditionalCosmological"}


def bump_for(draws):
    """A log-likelihood of one value, and ln of its mean over `draws` with that mean's error."""
    flat = np.asarray(draws, float).reshape(len(draws), -1)
    low, centre, high = np.quantile(flat, [0.2, 0.65, 0.8], axis=0)
    width = np.where(high - low > 1e-5 * abs(high), high - low, 1) * np.sqrt(flat.shape[1]) / 3

    def bump(x, xp=jnp):
        return -2 * xp.log1p(xp.sum(xp.clip((x - centre) / width, -1e6, 1e6) ** 2, axis=-1))

    values = np.exp(bump(flat, np))
    return bump, np.log(values.mean()), scipy.stats.sem(values) / values.mean()


def of_value(distribution, draws):
    bump, *truth = bump_for(draws)
    return jg.sample(lambda p: bump(jnp.ravel(p["x"])), {"x": distribution}, **SETTINGS), *truth


def scipy_cases():
    from scipy.stats._distr_params import distcont, distdiscrete

    for name, arguments in dict(distcont + distdiscrete).items():
        if isinstance(name, str) and name not in SLOW:
            frozen = getattr(scipy.stats, name)(*arguments)
            yield name, lambda d=frozen: of_value(d, d.rvs(DRAWS // 10, random_state=0))


def numpyro_arguments(kind, d):
    """Plausible ones, from the constraints that the class declares."""
    eye, ones, normal = jnp.eye(2), jnp.ones(2), d.Normal(0.0, 1.0)
    chain = jnp.array([[0.0, 1.0], [1.0, 0.0]])
    special = {
        "CAR": lambda: (ones, 0.5, 1.0, chain),
        "CirculantNormal": lambda: (jnp.zeros(3), jnp.array([2.0, 0.5, 0.5])),
        "EulerMaruyama": lambda: (jnp.arange(3.0), lambda x, t: (-x / 2, 1.0), normal),
        "ExpandedDistribution": lambda: (normal, (2,)),
        "FoldedDistribution": lambda: (d.Normal(1.0, 1.0),),
        "GaussianCopula": lambda: (d.Gamma(2.0), eye + 0.4 * chain),
        "GaussianCopulaBeta": lambda: (2.0, 3.0, eye + 0.4 * chain),
        "GaussianRandomWalk": lambda: (1.0, 3),
        "GaussianStateSpace": lambda: (2, 0.5 * eye, eye),
        "ImproperUniform": lambda: (d.constraints.real, (), ()),
        "Independent": lambda: (d.Normal(ones), 1),
        "LeftTruncatedDistribution": lambda: (normal, 0.5),
        "RightTruncatedDistribution": lambda: (normal, 0.5),
        "TwoSidedTruncatedDistribution": lambda: (normal, 0.5, 2.0),
        "LeftCensoredDistribution": lambda: (normal, True),
        "RightCensoredDistribution": lambda: (normal, True),
        "IntervalCensoredDistribution": lambda: (normal, True, False),
        "LKJ": lambda: (3, 2.0),
        "LKJCholesky": lambda: (3, 2.0),
        "LowRankMultivariateNormal": lambda: (ones, ones[:, None], ones),
        "MaskedDistribution": lambda: (normal, False),
        "MatrixNormal": lambda: (eye, eye, eye),
        "MixtureGeneral": lambda: (d.Categorical(ones / 2), [normal, d.Laplace(3.0, 1.0)]),
        "MixtureSameFamily": lambda: (d.Categorical(ones / 2), d.Normal(jnp.array([0.0, 4.0]))),
        "MultivariateNormal": lambda: (ones, eye + 0.4 * chain),
        "MultivariateStudentT": lambda: (3.0, ones, eye),
        "OrderedLogistic": lambda: (0.3, jnp.array([-1.0, 1.0])),
        "ProjectedNormal": lambda: (jnp.ones(3),),
        "SineSkewed": lambda: (d.VonMises(ones, 1.0).to_event(1), ones / 4),
        "SineBivariateVonMises": lambda: (0.5, 0.5, 2.0, 2.0, 1.0),
        "TransformedDistribution": lambda: (normal, d.transforms.SigmoidTransform()),
        "TruncatedPolyaGamma": lambda: (),
        "Wishart": lambda: (4.0, eye),
        "WishartCholesky": lambda: (4.0, eye),
        "InverseWishart": lambda: (5.0, eye),
        "InverseWishartCholesky": lambda: (5.0, eye),
        "ZeroSumNormal": lambda: (1.0, (3,)),
        "LowerTruncatedPowerLaw": lambda: (-2.5, 1.0),
        "DoublyTruncatedPowerLaw": lambda: (-1.5, 1.0, 9.0),
        "Delta": lambda: (1.0,),
        "DiscreteUniform": lambda: (1, 6),
        "Dirichlet": lambda: (jnp.array([0.5, 1.0, 2.0]),),
        "DirichletMultinomial": lambda: (ones, 3),
    }
    if kind.__name__ in special:
        return special[kind.__name__]()
    vector = jnp.array([0.2, 0.3, 0.5])
    is_vector = any(word in kind.__name__ for word in ("Categorical", "Multinomial"))
    usual = {"low": 0.5, "high": 3.0, "total_count": 5, "gate": 0.3, "mean": 0.4, "loc": 0.5}
    usual |= {"probs": vector if is_vector else 0.3, "logits": vector if is_vector else 0.3}
    usual |= {"quantile": 0.3, "base_dist": d.Poisson(2.0), "gate_logits": 0.3, "asymmetry": 0.7}
    names = [
        p.name for p in inspect.signature(kind).parameters.values() if p.kind != p.KEYWORD_ONLY
    ]
    return [usual.get(name, 2.5) for name in names if name != "validate_args"]


def numpyro_cases():
    import numpyro
    import numpyro.distributions as d

    def case(kind, as_site):
        try:
            distribution = kind(*numpyro_arguments(kind, d))
        except Exception as error:
            raise LookupError(error) from error
        try:
            draws = distribution.sample(jax.random.key(0), (DRAWS,))
        except ImportError as error:  # NumPyro needs another package for it
            raise LookupError(error) from error
        except NotImplementedError:
            draws = np.zeros((2, *distribution.shape()))
        if not as_site:
            return of_value(distribution, draws)
        bump, *truth = bump_for(draws)
        pair = jg.from_numpyro(
            lambda: numpyro.factor("bump", bump(jnp.ravel(numpyro.sample("x", distribution))))
        )
        return jg.sample(*pair, **SETTINGS), *truth

    for name, kind in inspect.getmembers(d, inspect.isclass):
        if issubclass(kind, d.Distribution) and name not in ("Distribution", "Unit"):
            yield name, lambda kind=kind: case(kind, True)
            yield f"{name}, as a value", lambda kind=kind: case(kind, False)


def bilby_cases():
    import bilby

    logging.getLogger("bilby").setLevel("ERROR")
    prior, grid = bilby.core.prior, np.linspace(1, 3, 30)
    usual = {"minimum": 1.0, "maximum": 3.0, "xx": grid, "yy": grid**2, "ncategories": 4, "nu": 3}
    usual |= {"values": [1, 2, 5], "weights": np.array([0.2, 0.3, 0.3, 0.2])}
    usual |= {"slab": prior.Uniform(1, 3)}
    special = {"FermiDirac": {"mu": 2.0}, "SlabSpikePrior": {"spike_height": 0.3}}
    special |= dict.fromkeys(("UniformComovingVolume", "UniformSourceFrame"), {"name": "redshift"})
    kinds = dict(inspect.getmembers(prior, inspect.isclass))
    kinds |= dict(inspect.getmembers(bilby.gw.prior, inspect.isclass))

    class SlabSpike(prior.SlabSpikePrior):
        def ln_prob(self, val):  # after any sampler, bilby 2.8 writes to a read-only pandas column
            return super().ln_prob(np.array(val) if np.ndim(val) else val)

    kinds["SlabSpikePrior"] = SlabSpike

    def priors_with(name):
        """The priors of "x" and "other", and the name of the one that the likelihood reads."""
        kind, plain = kinds[name], name.removeprefix("Conditional")
        if name.startswith("Multivariate"):
            pair = prior.MultivariateGaussianDist(["other", "x"], mus=[9, 2], covs=1 + np.eye(2))
            return prior.PriorDict({k: kind(pair, k) for k in ("x", "other")}), "x"
        if name == "DirichletElement":
            return prior.DirichletPriorDict(3, "x"), "x1"
        if plain.startswith("Chi") and plain != "ChiSquared":
            child = "chi_1_in_plane" if plain == "ChiInPlane" else "a_1"
            spins = {child: kind(0, 0.9, child), "chi_1": prior.Uniform(-0.8, 0.8)}
            return prior.ConditionalPriorDict(spins), child
        parameters = inspect.signature(kinds.get(plain, kind)).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
        given = {k: usual.get(k, 2.0) for k in required} | special.get(plain, {})
        if plain == name:
            return prior.PriorDict({"x": kind(**given), "other": prior.Uniform(0, 1)}), "x"
        moved = [k for k in given if k in ("maximum", "sigma", "mu", "beta", "theta", "scale")]
        moved = moved[-1:] if "name" not in given and plain != "Interped" else []

        def condition(reference, other):
            return {k: reference[k] * (1 + other) for k in moved}

        both = {"x": kind(condition_func=condition, **given), "other": prior.Uniform(0, 1)}
        return prior.ConditionalPriorDict(both), "x"

    def case(name):
        try:
            priors, read = priors_with(name)
            bilby.core.utils.random.seed(0)
            bump, *truth = bump_for(priors.sample(DRAWS // 10)[read])
        except Exception as error:
            raise LookupError(error) from error

        class Bump(bilby.Likelihood):
            def log_likelihood(self, parameters):
                return float(bump(np.ravel(parameters[read]), np))

        with tempfile.TemporaryDirectory() as folder:
            options = {"outdir": folder, "seed": 0, "nlive": 100, "save": False}
            found = bilby.run_sampler(Bump(), priors, sampler="jaxns_geo", **options)
        figures = {"log_z": found.log_evidence, "log_z_err": found.log_evidence_err}
        return argparse.Namespace(**figures, **found.meta_data["run_statistics"]), *truth

    for name, kind in kinds.items():
        if issubclass(kind, prior.Prior) and name not in BILBY_BASES:
            yield name, lambda name=name: case(name)


def verdict(case):
    """A word, and the details."""
    try:
        result, truth, truth_err = case()
    except LookupError as error:
        return "not built", str(error)
    except Exception as error:
        return "refused" if _is_ours(error) else "BROKE", f"{type(error).__name__}: {error}"
    pull = (result.log_z - truth) / (np.hypot(result.log_z_err, truth_err) + 1e-6)
    word = "flagged" if not result.converged else "right" if abs(pull) < 4 else "WRONG"
    return word, f"{result.log_z - truth:+.3f}, {pull:+.1f} errors. {' '.join(result.warnings)}"


def _is_ours(error):
    """JAX hides its own frames, so its errors too seem to come from our files."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_raised = "jaxns_geo" in origin.filename and origin.line.startswith("raise ")
    return is_raised and isinstance(error, ValueError | TypeError)


PACKAGES = {"SciPy": scipy_cases, "NumPyro": numpyro_cases, "bilby": bilby_cases}
WORDS = "right", "flagged", "refused", "not built", "WRONG", "BROKE"


@kept
def tried(package, name):
    found = verdict(dict(PACKAGES[package]())[name])
    jax.clear_caches()
    return found


def blocks():
    lines, passes = [], True
    for package, cases in PACKAGES.items():
        counts = Counter(tried(package, name)[0] for name, _ in cases())
        lines.append((package, *(counts[word] for word in WORDS)))
        passes &= not (counts["WRONG"] or counts["BROKE"])
    header = " | ".join(["Package", *(word.capitalize() for word in WORDS)])
    yield Block("distributions", table(header, lines), passes)
