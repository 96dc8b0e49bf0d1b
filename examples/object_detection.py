"""Find the objects in a noisy image, all in one run.

The image is that of Feroz & Hobson (2008, section 8 and Table 7), with fresh noise: eight Gaussian
objects, of which seven are fainter than the noise in a pixel. The model has a single object, so
each one in the image is a mode. The likelihood is relative to that of an empty image, and a mode's
local ln Z is the log Bayes factor for an object there.

    jaxns-geo run examples/object_detection.py
"""

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg

NOISE = 2.0
PIXELS = np.arange(200) + 0.5
OBJECTS = np.array(  # x, y, amplitude, radius
    [
        [43.71, 22.91, 10.54, 3.34],
        [101.62, 40.60, 1.37, 3.40],
        [92.63, 110.56, 1.81, 3.66],
        [183.60, 85.90, 1.23, 5.06],
        [34.12, 162.54, 1.95, 6.02],
        [153.87, 169.18, 1.06, 6.61],
        [155.54, 32.14, 1.46, 4.05],
        [130.56, 183.48, 1.63, 4.11],
    ]
)

image = np.random.default_rng(0).normal(0, NOISE, (len(PIXELS), len(PIXELS)))
for x, y, amplitude, radius in OBJECTS:
    image += amplitude * np.exp(-((PIXELS[:, None] - x) ** 2 + (PIXELS - y) ** 2) / (2 * radius**2))

prior = {
    "x": jg.Uniform(0, 200),
    "y": jg.Uniform(0, 200),
    "amplitude": jg.Uniform(1, 12.5),
    "radius": jg.Uniform(2, 9),
}
args = (image,)
# A faint object fills a ten-thousandth of the prior, and is found only if live points fall on it.
options = {"faint_modes": True, "num_live": 2048}


def log_likelihood(params, image):
    # The template is a product of two profiles, so it is never built.
    across, down = (jnp.exp(-0.5 * ((PIXELS - params[k]) / params["radius"]) ** 2) for k in "xy")
    overlap = params["amplitude"] * (across @ image @ down)
    power = params["amplitude"] ** 2 * (across @ across) * (down @ down)
    return (overlap - power / 2) / NOISE**2
