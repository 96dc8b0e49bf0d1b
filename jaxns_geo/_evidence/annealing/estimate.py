"""ln Z from the weights of paths both ways, for NumPy's arrays or JAX's.

Paths from the reference underestimate it on average, and paths back from the posterior
overestimate it (Grosse et al. 2015). Bennett's (1976) ratio joins the two.
"""

from typing import NamedTuple

from jax import Array

from ..._core.arrays import fori_loop, namespace

# A halo that is r times as wide as the reference, with the share s of the mass, is entered once in
# about 11 r / s moves, and paths go both ways. So this many over the moves of all lanes is the
# share that can go unseen, for r up to 12.
UNSEEN = 64.0


class Estimates(NamedTuple):
    """Three of each: the joint estimate, the forward one and the reverse one."""

    log_z: Array
    variance: Array
    moves: Array  # along each path, in all the rounds that count

    def pooled(self, other: "Estimates") -> "Estimates":
        """By their moves: a round must not gain a say just for having looked precise."""
        own = self.moves / (self.moves + other.moves)
        log_z = own * self.log_z + (1 - own) * other.log_z
        variance = own**2 * self.variance + (1 - own) ** 2 * other.variance
        return Estimates(log_z, variance, self.moves + other.moves)

    @property
    def tension(self) -> Array:
        """Between the two directions, in standard errors."""
        return (self.log_z[2] - self.log_z[1]) / self.variance[1:].sum() ** 0.5

    @property
    def error(self) -> Array:
        """A gap that is more than noise may be a bias, of which either direction may have all."""
        excess = (self.tension**2 - 4).clip(0) * self.variance[1:].sum()
        return (self.variance[0] + excess / 4) ** 0.5


def estimated(there: Array, back: Array, moves: Array) -> tuple[Estimates, Array]:
    """From one round's ln weights. With them comes the dissipation: the gap between their means."""
    xp, lanes = namespace(there), len(there)
    there, back = (xp.nan_to_num(each, nan=-1e15).clip(-1e15, 1e15) for each in (there, back))

    def log_mean(log_terms: Array) -> tuple[Array, Array]:
        terms = xp.exp(log_terms - log_terms.max())
        return log_terms.max() + xp.log(terms.mean()), terms.var(ddof=1) / terms.mean() ** 2 / lanes

    def sides(log_z: Array) -> tuple[tuple[Array, Array], ...]:
        return log_mean(-xp.logaddexp(0, log_z - there)), log_mean(-xp.logaddexp(0, back - log_z))

    def improved(_: Array, log_z: Array) -> Array:
        up, down = sides(log_z)
        return log_z + 0.8 * (up[0] - down[0])

    log_z = fori_loop(xp, 20, improved, (xp.median(there) + xp.median(back)) / 2)
    (up, down), forward, reverse = sides(log_z), log_mean(there), log_mean(-back)
    # The scatter gives the same gap with less noise, if the chains are sound.
    dissipation = xp.maximum(back.mean() - there.mean(), (there.var() + back.var()) / 2)
    variances = xp.stack([up[1] + down[1], forward[1], reverse[1]])
    variances += (UNSEEN / (lanes * moves)) ** 2
    estimates = Estimates(xp.stack([log_z, forward[0], -reverse[0]]), variances, moves)
    return estimates, xp.minimum(dissipation, 1e15)
