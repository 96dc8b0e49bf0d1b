"""A space and a prior of a user's own: uniform on a disc. Nothing private is imported."""

import math
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, assert_same, warned


@dataclass(frozen=True)
class DiscSpace(jg.Space):
    """The open unit disc. It is embedded in a bowl, and its chart opens it out over the plane."""

    dim: int = 2
    embedded_width = 3

    def embed(self, x):
        return jnp.concatenate([x, (x**2).sum(axis=-2, keepdims=True)], axis=-2)

    def unembed(self, average):
        return average[..., :2, :]

    def chart(self, centre, x):
        room = 1 - (x**2).sum(axis=-2, keepdims=True) + 0 * centre[..., :1, :]
        return x / jnp.sqrt(room), -2 * jnp.log(room)

    def unchart(self, centre, flat):
        return flat / jnp.sqrt(1 + (flat**2).sum(axis=-2, keepdims=True))


class Disc(jg.Prior):
    spaces, coordinate_shape = (DiscSpace(1),), (2,)

    def __init__(self, radius):
        self.radius = radius

    def draw_coordinates(self, key):
        area, turn = jax.random.uniform(key, (2,))
        return jnp.sqrt(area) * jg.geometry.circle_to_vector(math.tau * turn)

    def log_density(self, x):
        return jnp.where(x @ x < 1, -math.log(math.pi), -jnp.inf)

    def decode(self, x):
        return self.radius * x


PRIOR = {"spot": Disc(2.0), "angle": jg.Circle()}
SPOTS, WEIGHTS, WIDTH = np.array([[1.2, 0.0], [-0.5, 1.0]]), np.array([0.7, 0.3]), 0.1
LOG_Z = -math.log(4 * math.pi)


def log_likelihood(params):
    terms = jax.scipy.stats.norm.logpdf(params["spot"][None], SPOTS, WIDTH).sum(axis=1)
    return jax.nn.logsumexp(terms, b=WEIGHTS)


def run(**options):
    return jg.sample(log_likelihood, PRIOR, key=0, num_live=512, **options)


def test_it_samples_refines_summarises_saves_and_loads(tmp_path):
    result = run()
    assert_right(result, LOG_Z)
    assert result.log_z_err < result.log_z_nested_err / 5
    for mode, spot, weight in zip(result.modes, SPOTS, WEIGHTS, strict=True):
        assert abs(mode.log_z - LOG_Z - math.log(weight)) < SIGMAS * mode.log_z_err
        np.testing.assert_allclose(mode.mean["spot"], spot, atol=WIDTH / 3)
    result.save(tmp_path / "run.npz")
    assert_same(jg.load(tmp_path / "run.npz"), result)
    # A process that has never heard of the class shows the same.
    script = "import sys, jaxns_geo; print(jaxns_geo.load(sys.argv[1]))"
    shown = subprocess.check_output([sys.executable, "-c", script, tmp_path], encoding="utf-8")
    assert "spot[1]" in shown and shown.strip() == str(result)


def test_it_resumes(tmp_path):
    warned("max_calls", lambda: run(checkpoint=tmp_path, max_calls=20_000))
    assert_same(run(checkpoint=tmp_path), run())


def test_mistakes_are_named():
    class Named(Disc):
        def __init__(self):
            self.radius, self.unit = 1.0, "km"

    with pytest.raises(TypeError, match=r"Named\.static"):
        jg.sample(log_likelihood, {"spot": Named()}, key=0)
    with pytest.raises(ValueError, match="a space of your own"):
        run(kernel="ellipsoids")
