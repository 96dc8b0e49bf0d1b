"""Learn a population's prior from many objects, by maximising their summed evidence.

Each object has a true direction, drawn from a von Mises–Fisher population, and is seen only
through a noisy instrument. The data are simulated. Run it with `python examples/population.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxns_geo as jg

TRUTH = {"azimuth": 1.0, "polar": 0.8, "log_kappa": float(np.log(20.0))}
NOISE_KAPPA = 50.0
NUM_OBJECTS, NUM_STEPS = 100, 60


def population(theta):
    centre = jg.geometry.angles_to_vector(theta["azimuth"], theta["polar"])
    return jg.VonMisesFisher(centre, jnp.exp(theta["log_kappa"]))


def log_likelihood(params, seen):
    return NOISE_KAPPA * (seen @ params["direction"] - 1)  # a constant moves no maximum


@jax.jit
def simulate(key):
    def observe(keys):
        return jg.VonMisesFisher(population(TRUTH).draw(keys[0]), NOISE_KAPPA).draw(keys[1])

    return jax.vmap(observe)(jax.random.split(key, (NUM_OBJECTS, 2)))


def loss(theta, data, key):
    def one(seen, key):
        # Each step averages a hundred fresh runs, so each run can be small and plain.
        prior = {"direction": population(theta)}
        options = {"num_live": 64, "kernel": "differential", "refine": False, "search": 0}
        return jg.log_evidence(log_likelihood, prior, key=key, args=(seen,), **options)

    return -jnp.mean(jax.vmap(one)(data, jax.random.split(key, len(data))))


def fit(data):
    adam = optax.adam(optax.cosine_decay_schedule(0.2, NUM_STEPS), b1=0.6, b2=0.9)
    # A failed run has a NaN gradient. That step is skipped.
    optimiser = optax.apply_if_finite(adam, max_consecutive_errors=NUM_STEPS)

    @jax.jit
    def update(theta, state, step):
        changes, state = optimiser.update(jax.grad(loss)(theta, data, jax.random.key(step)), state)
        return optax.apply_updates(theta, changes), state

    theta = jax.tree.map(np.float32, {"azimuth": 0.0, "polar": 1.5, "log_kappa": 0.0})
    state = optimiser.init(theta)
    for step in range(NUM_STEPS):
        theta, state = update(theta, state, step)
    return theta, int(state.total_notfinite)


def main():
    theta, skipped = fit(simulate(jax.random.key(0)))
    found, true = population(theta), population(TRUTH)
    offset = np.degrees(jg.geometry.sphere_distance(found.direction, true.direction))
    print(f"concentration {found.concentration:.1f} (true {true.concentration:.1f})")
    print(f"centre {offset:.1f} degrees from the true one; {skipped} steps skipped")


if __name__ == "__main__":
    main()
