"""The two other algorithms for dc-CA in ter Braak, Šmilauer & Dray (2018)."""

from ordination_xp.core.arrays import epsilon, irregular, power, sum_squares
from ordination_xp.core.decomposition import Axes, decompose, tidy
from ordination_xp.core.table import Table
from ordination_xp.errors import ConvergenceError
from ordination_xp_backends import Array, backend_of, compiled, namespace

_CYCLES_A_CHECK = 25
_MAX_CHECKS = 4000


def by_transition(table: Table, env_basis: Array, trait_basis: Array) -> Axes:
    """Cycle through the transition formulae until the canonical weights stand still (§2.4)."""
    xp = namespace(env_basis)
    cross = table.premultiply(env_basis.mT) @ trait_basis
    trait_weights = irregular((cross.shape[1], min(cross.shape)), cross)
    for _ in range(_MAX_CHECKS):
        env_weights, values, trait_weights, error = _cycles(cross, trait_weights)
        if float(error) <= 200 * epsilon(cross):
            order = xp.argsort(-xp.abs(values))
            return tidy(
                xp.take(env_basis @ (env_weights * xp.sign(values)), order, axis=1),
                xp.take(xp.abs(values), order),
                xp.take(trait_basis @ trait_weights, order, axis=1),
                table.rounding_scale(),
            )
    raise ConvergenceError(
        'The transition formulae did not converge: two eigenvalues are nearly equal. Use "svd".'
    )


@compiled
def _cycles(cross: Array, trait_weights: Array) -> tuple[Array, Array, Array, Array]:
    xp, backend = namespace(cross), backend_of(cross)

    def cycle(trait_weights: Array) -> Array:
        # With orthonormal predictors the inverses in Eqs. 6 and 7 are the identity.
        env_weights = backend.orthonormal_factor(cross @ trait_weights)
        return backend.orthonormal_factor(cross.mT @ env_weights)

    trait_weights = backend.loop(_CYCLES_A_CHECK, cycle, trait_weights)
    env_weights = backend.orthonormal_factor(cross @ trait_weights)
    values = xp.sum(env_weights * (cross @ trait_weights), axis=0)
    change = sum_squares(cross.mT @ env_weights - trait_weights * values)
    return env_weights, values, trait_weights, xp.sqrt(change * power(sum_squares(cross), -1))


def by_cca_then_rda(table: Table, env_basis: Array, trait_basis: Array) -> Axes:
    """Run a CCA of the transposed table on the traits, then a weighted RDA of its means (§2.5)."""
    cca = decompose(table.T, trait_basis)
    community_weighted_means = cca.columns * cca.values  # Eq. 30, times √weight
    rda = decompose(Table.of(community_weighted_means), env_basis)
    return tidy(rda.rows, rda.values, cca.rows @ rda.columns, table.rounding_scale())  # Eq. 31
