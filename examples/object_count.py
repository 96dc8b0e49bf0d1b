"""Fit all the objects in a noisy image at once, however many there are.

The image is that of object_detection.py. Feroz & Hobson (2008, section 8) fit one object at a time,
since a model of them all has so many dimensions and labellings. The likelihood is relative to that
of an empty image.

    python examples/object_count.py
"""

import jax.numpy as jnp
import object_detection
from object_detection import NOISE, PIXELS, args

import jaxns_geo as jg

prior = {"objects": jg.Components(object_detection.prior, count=jg.Integer(0, 11))}


def log_likelihood(params, image):
    objects = params["objects"]
    amplitude = jnp.where(objects["is_on"], objects["amplitude"], 0)
    # Each template is a product of two profiles, so none is ever built.
    offsets = (PIXELS[None] - objects[axis][:, None] for axis in "xy")
    across, down = (jnp.exp(-0.5 * (each / objects["radius"][:, None]) ** 2) for each in offsets)
    overlap = amplitude @ jnp.sum(across @ image * down, axis=1)
    power = amplitude @ ((across @ across.T) * (down @ down.T)) @ amplitude
    return (overlap - power / 2) / NOISE**2


if __name__ == "__main__":
    print(jg.sample(log_likelihood, prior, key=0, args=args))
