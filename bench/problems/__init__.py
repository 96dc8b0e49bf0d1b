"""Problems with known evidences, defined once for the tests, benchmarks and notebooks.

Example:
    problem = get("torus6")
    result = jg.sample(problem.log_likelihood, problem.prior, key=0, args=problem.args)
    error = result.log_z - problem.log_z
"""

import os
import re
from functools import cache, partial
from pathlib import Path

from bench.problems import (
    awkward,
    components,
    correlated,
    directional,
    family,
    further,
    hidden,
    hierarchies,
    linear,
    many,
    mixtures,
    nist,
    peaks,
    real,
    shapes,
    structured,
    valleys,
)
from bench.problems.evidence_challenge import eprv3, planet_count
from bench.problems.problem import Problem, key_of
from bench.problems.shapes import lighthouse

__all__ = [
    "AWKWARD",
    "CALIBRATION",
    "FURTHER",
    "HIDDEN",
    "MANY",
    "NIST",
    "REAL",
    "SPEED",
    "Problem",
    "eprv3",
    "get",
    "key_of",
    "lighthouse",
]

DATA = "JAXNS_GEO_BENCH_DATA"  # the variable that names the folder of data that we don't ship

_SYNTHETIC = {
    "torus6": directional.torus6,
    "eggbox": peaks.eggbox,
    "flower6": partial(directional.flowers, 6),
    "shells10": partial(peaks.shells, 10),
    "corr16": partial(correlated.correlated, 16),
    "circle": directional.circle,
    "flower1": partial(directional.flowers, 1),
    "xy_ring": directional.xy_ring,
    "heisenberg_ring": directional.heisenberg_ring,
    "rotation_ring": directional.rotation_ring,
    "attitude": directional.attitude,
    "twinned_crystal": directional.twinned_crystal,
    "sphere9": directional.sphere9,
    "watson4": directional.watson4,
    "directional_priors": directional.directional_priors,
    "custom_sphere": directional.custom_sphere,
    "toy1a": peaks.toy1a,
    "toy1b": peaks.toy1b,
    "unequal_modes": peaks.unequal_modes,
    "spike_and_slab": peaks.spike_and_slab,
    "diamond_ring": peaks.diamond_ring,
    "lighthouse": shapes.lighthouse,
    "far_tail": shapes.far_tail,
    "against_bounds": shapes.against_bounds,
    "funnel10": shapes.funnel10,
    "cauchy5": shapes.cauchy5,
    "student12": shapes.student12,
    "rosenbrock2": partial(shapes.rosenbrock, 1),
    "rosenbrock8": partial(shapes.rosenbrock, 4),
    "change_point": structured.change_point,
    "model_choice": structured.model_choice,
    "dirichlet6": structured.dirichlet6,
    "ordered5": structured.ordered5,
    "eight_schools": structured.eight_schools,
    "polar_disc": structured.polar_disc,
    "gauss50": shapes.gauss50,
    "gauss100": shapes.gauss100,
}
_HIDDEN = {
    "narrow_twin8": partial(hidden.narrow_twin, 8, 4),
    "narrow_twin16": partial(hidden.narrow_twin, 16, 2),
    "poles": hidden.poles,
    "spike10": partial(hidden.spike, 10),
    "spike10_moved": partial(hidden.spike, 10, 0.02),
    "spike20": partial(hidden.spike, 20),
    "spike20_moved": partial(hidden.spike, 20, 0.02),
    "spike20_brewer": partial(hidden.spike, 20, 0.031),
    "far_needle": hidden.far_needle,
    "sixty_peaks": hidden.sixty_peaks,
    "compass2": partial(mixtures.compass, 2),
    "compass5": partial(mixtures.compass, 5),
    "compass5_shifted": partial(mixtures.compass, 5, 0.5),
    "boxed_means": mixtures.boxed_means,
}
_OTHERS = {
    "lattice": hidden.lattice,
    "lattice4": partial(hidden.lattice, 4),
    "linear": linear.linear,
    "edges": awkward.edges,
    "wells": awkward.wells,
    "log_gamma10": awkward.log_gamma,
    "twisted_ridge": awkward.twisted_ridge,
    "table_row": awkward.table_row,
    "spare_tone": awkward.spare_tone,
    "unknown_count": components.unknown_count,
    "latent_process": valleys.latent_process,
    "planet_count": partial(real.whole, "planet_count", 22),
    "object_count": partial(real.whole, "object_count", 41),
    "eprv3_1_any": lambda: planet_count(Path(os.environ[DATA]) / "eprv3", 1),
    "ionosphere35": lambda: many.ionosphere(Path(os.environ[DATA]) / "ionosphere.csv"),
}
_ANY_SIZE = {
    "shells": peaks.shells,
    "xy": many.xy,
    "frames": many.frames,
    "schools": many.schools,
    "centred": partial(many.schools, is_centred=True),
    "regression": many.regression,
    "field": many.field,
    "independent": many.independent,
    "skewed": many.skewed,
    "heavy": many.heavy,
    "grid": awkward.grid,
    "mixture": mixtures.member,
    "member": family.as_problem,
    "valley": valleys.member,
}
_OF_COMPONENTS = (*components.FAMILIES, "crowded")

MANY = ("ionosphere35", "xy128", "frames50", "schools200", "centred200", "skewed300", "heavy300")
MANY += ("regression500", "field1000")
SPEED = ("torus6", "eggbox", "flower6", "shells10", "corr16")
AWKWARD = ("lattice", "edges", "wells", "rosenbrock8")
NIST = tuple(nist.FITS)
REAL = tuple(real.REFERENCES)
CALIBRATION = tuple(_SYNTHETIC)
HIDDEN = tuple(_HIDDEN)
FURTHER = tuple(further.BUILDERS)


@cache
def get(name: str) -> Problem:
    """A problem of one of the groups, or one that comes in any size, such as `shells30`.

    Each is built once, so a second run of it finds the first one's compiled program.
    """
    if builder := (_SYNTHETIC | _HIDDEN | _OTHERS).get(name):
        return builder()
    if name in FURTHER:
        return further.BUILDERS[name]()
    if name in REAL:
        return real.real(name)
    if name in NIST:
        return nist.nist(Path(os.environ[DATA]) / "nist" / f"{name}.dat")
    if match := re.fullmatch(r"eprv3_(\d)_(\d)(_broad)?", name):
        return eprv3(Path(os.environ[DATA]) / "eprv3", int(match[1]), int(match[2]), bool(match[3]))
    if (match := re.fullmatch(r"([a-z]+)(\d+)_(\d+)", name)) and match[1] in _OF_COMPONENTS:
        return components.member(match[1], int(match[2]), int(match[3]))
    if match and match[1] in hierarchies.FAMILIES:
        return hierarchies.member(match[1], int(match[2]), int(match[3]))
    if (match := re.fullmatch(r"([a-z]+)([1-9]\d*)", name)) and match[1] in _ANY_SIZE:
        return _ANY_SIZE[match[1]](int(match[2]))
    sized = tuple(f"{kind}<N>" for kind in _ANY_SIZE)
    sized += tuple(f"{family}<count>_<seed>" for family in (*_OF_COMPONENTS, *hierarchies.FAMILIES))
    known = ", ".join(CALIBRATION + HIDDEN + tuple(_OTHERS) + FURTHER + REAL + NIST + sized)
    raise ValueError(f"There is no problem named {name!r}. Choose one of: {known}.")
