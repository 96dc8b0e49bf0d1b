"""How did the fault slip? An earthquake's mechanism, from the amplitudes of its first P waves.

The amplitudes are simulated, for a fault that strikes just east of north and slips right-laterally.
So its strike and its rake both lie on their seams. Axes are north, east and down, and the angles
are those of Aki & Richards (2002).

    python examples/focal_mechanism.py      writes a table and three figures into mechanism/
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxns_geo as jg

# The columns of the frame are the tension, null and pressure axes. A half turn about any of them
# leaves the radiation as it is, so one mechanism has four frames.
HALF_TURNS = [np.diag(signs) for signs in ([1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1])]


def frame_of(strike, dip, rake):
    """From a plane's angles, in degrees."""
    turns = jnp.radians(jnp.array([strike, dip, -rake]))
    slip, _, down = jg.geometry.euler_to_matrix(turns, "ZXZ").T
    tension, pressure = (slip - down) / np.sqrt(2), (-slip - down) / np.sqrt(2)
    return jnp.stack([tension, jnp.cross(pressure, tension), pressure], axis=1)


def angles_of(normal, slip):
    """A plane's strike, dip and rake, in degrees."""
    sign = jnp.where(normal[2] > 0, -1, 1)  # the normal points up, into the hanging wall
    slip, down = sign * slip, -sign * normal
    plane = jnp.stack([slip, jnp.cross(down, slip), down], axis=1)
    strike, dip, turn = jnp.degrees(jg.geometry.matrix_to_euler(plane, "ZXZ"))
    return jg.geometry.wrap(strike, 0, 360), dip, -turn


def radiation(frame, rays):
    """The P wave's amplitude along each ray, from −1 to 1."""
    tension, _, pressure = (rays @ frame).T
    return tension**2 - pressure**2


def log_likelihood(params, rays, amplitudes):
    predicted = params["size"] * radiation(params["frame"], rays)
    return jnp.sum(norm.logpdf(amplitudes, predicted, params["noise"]))


def derived(params, *_):
    """The two nodal planes. P waves can't tell which of them is the fault."""
    tension, _, pressure = params["frame"].T
    one, other = (tension + pressure) / np.sqrt(2), (tension - pressure) / np.sqrt(2)
    strike, dip, rake = jnp.array([angles_of(one, other), angles_of(other, one)]).T
    return {"strike": strike, "dip": dip, "rake": rake, "T": tension, "P": pressure}


def simulate(frame, num_stations=40, noise=0.25):
    """Rays that leave downwards, and the amplitudes along them."""
    rng = np.random.default_rng(0)
    azimuth, take_off = np.radians(rng.uniform([0, 20], [360, 90], (num_stations, 2))).T
    rays = np.asarray(jg.geometry.angles_to_vector(azimuth, take_off))
    return rays, np.asarray(radiation(frame, rays)) + noise * rng.normal(size=num_stations)


FAULT = {"strike": 2.0, "dip": 65.0, "rake": 178.0}
args = simulate(frame_of(**FAULT))
prior = {
    "frame": jg.Rotation(symmetry=HALF_TURNS),
    "size": jg.LogUniform(0.1, 10),
    "noise": jg.LogUniform(0.01, 10),
}
derived_spaces = {
    "strike": jg.Circle(0, 360),
    "rake": jg.Circle(-180, 180),
    "T": jg.Axis(),
    "P": jg.Axis(),
}


def fit():
    model = jg.Model(log_likelihood, prior, args, derived, derived_spaces)
    return jg.sample(**model._asdict(), key=0)


def beach_ball(result):
    """The nodal planes of 100 draws, and the rays, on an equal-area map of the lower hemisphere."""
    import matplotlib.pyplot as plt

    def place(vectors):
        north, east, down = np.moveaxis(vectors, -1, 0)
        return east / np.sqrt(1 + down), north / np.sqrt(1 + down)

    figure, ax = plt.subplots(figsize=(4.2, 4.6), layout="constrained")
    draws, sweep = result.resample(100), np.linspace(0, np.pi, 91)[:, None]
    for strike, dip in zip(
        *np.radians([draws["strike"].ravel(), draws["dip"].ravel()]), strict=True
    ):
        along = np.array([np.cos(strike), np.sin(strike), 0])
        down_dip = np.cos(dip) * np.cross([0, 0, 1], along) + [0, 0, np.sin(dip)]
        ax.plot(*place(np.cos(sweep) * along + np.sin(sweep) * down_dip), "C0", alpha=0.15, lw=1)
    rays, amplitudes = args
    for sign, fill, label in ((1, "black", "compression"), (-1, "white", "dilatation")):
        ax.plot(*place(rays[sign * amplitudes > 0]), "o", mfc=fill, mec="black", label=label)
    ax.add_patch(plt.Circle((0, 0), 1, fill=False))
    ax.set(aspect="equal", title="N")
    ax.set_axis_off()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    result, folder = fit(), Path("mechanism")
    print(result)
    folder.mkdir(exist_ok=True)
    (folder / "table.tex").write_text(result.to_latex(["strike", "dip", "rake", "T", "P", "size"]))
    labels = {f"{name}[0]": f"{name} (°)" for name in FAULT}
    jg.plot.corner(result, list(labels), labels=labels).savefig(folder / "plane.png")
    jg.plot.sphere(result, ["T", "P"]).savefig(folder / "axes.png")
    beach_ball(result).savefig(folder / "beach_ball.png")
