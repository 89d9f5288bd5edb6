"""Two algorithms for dc-CA that give the same axes as the SVD, by other routes.

Sections and equations are those of ter Braak, Šmilauer & Dray (2018). The bases are orthonormal:
`env_basis` is (sites, p), and `trait_basis` is (species, q).
"""

from ordination_xp.core.arrays import epsilon, power, pseudo_random_start, sum_squares
from ordination_xp.core.decomposition import Axes, decompose, orient_and_trim
from ordination_xp.core.table import Table
from ordination_xp.errors import ConvergenceError
from ordination_xp_backends import Array, backend_of, compiled, namespace

# Checking convergence waits for the device, so it is not done after every iteration.
_ITERATIONS_PER_CHECK = 25
_MAX_CHECKS = 4000


def by_transition(table: Table, env_basis: Array, trait_basis: Array) -> Axes:
    """Iterate the transition formulae until the canonical weights converge (§2.4)."""
    xp = namespace(env_basis)
    cross = table.premultiply(env_basis.mT) @ trait_basis
    trait_weights = pseudo_random_start((cross.shape[1], min(cross.shape)), cross)
    for _ in range(_MAX_CHECKS):
        env_weights, values, trait_weights, error = _iterate(cross, trait_weights)
        if float(error) <= 200 * epsilon(cross):
            # The iteration fixes neither the order of the axes nor the signs of their values.
            order = xp.argsort(-xp.abs(values))
            return orient_and_trim(
                xp.take(env_basis @ (env_weights * xp.sign(values)), order, axis=1),
                xp.take(xp.abs(values), order),
                xp.take(trait_basis @ trait_weights, order, axis=1),
                table.rounding_scale(),
            )
    raise ConvergenceError(
        "The transition formulae did not converge, because two eigenvalues are nearly equal. "
        'Use the "svd" algorithm instead.'
    )


@compiled
def _iterate(cross: Array, trait_weights: Array) -> tuple[Array, Array, Array, Array]:
    """Run some iterations on all axes at once, keeping them orthonormal by QR.

    Returns the environmental weights (p, axes), the singular values, the trait weights (q, axes),
    and the relative change that one more iteration would make.
    """
    xp = namespace(cross)
    backend = backend_of(cross)

    def alternate(trait_weights: Array) -> Array:
        # With orthonormal predictors the inverses in Eqs. 6 and 7 are the identity.
        env_weights = backend.orthonormal_factor(cross @ trait_weights)
        return backend.orthonormal_factor(cross.mT @ env_weights)

    trait_weights = backend.loop(_ITERATIONS_PER_CHECK, alternate, trait_weights)
    env_weights = backend.orthonormal_factor(cross @ trait_weights)
    values = xp.sum(env_weights * (cross @ trait_weights), axis=0)
    change = sum_squares(cross.mT @ env_weights - trait_weights * values)
    return env_weights, values, trait_weights, xp.sqrt(change * power(sum_squares(cross), -1))


def by_cca_then_rda(table: Table, env_basis: Array, trait_basis: Array) -> Axes:
    """Run a CCA of the transposed table on the traits, then a weighted RDA of its means (§2.5)."""
    cca = decompose(table.T, trait_basis)
    community_weighted_means = cca.columns * cca.values  # Eq. 30, times √weight
    rda = decompose(Table.of(community_weighted_means), env_basis)
    return orient_and_trim(
        rda.rows, rda.values, cca.rows @ rda.columns, table.rounding_scale()
    )  # Eq. 31
