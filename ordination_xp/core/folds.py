"""Tables whose centring and scaling are recomputed from the training sites of each fold."""

from typing import Any

from ordination_xp.core.arrays import epsilon, identity, negligible, ones, power, upright
from ordination_xp.core.batched import whiten
from ordination_xp.core.table import Table, stacked_product
from ordination_xp_backends import Array, Record, namespace, static


class Community(Record):
    """Abundances (sites × species), as in Eq. 8 of ter Braak & Schaffers (2004).

    A species that the training sites lack has weight 0. It still counts in the total of a
    left-out site, as in the paper, unless `known_species_only` is set. Sites whose `present` is
    0 count for nothing.
    """

    values: Any
    present: Array | None = None
    known_species_only: bool = static(default=False)

    def species_weights(self, training: Array) -> Array:
        """Return each species' share of the training sites' abundance."""
        counted = training if self.present is None else training * self.present
        totals = stacked_product(counted, self.values)
        return totals / namespace(totals).sum(totals, axis=-1, keepdims=True)

    def table(self, site_weights: Array, training: Array) -> Table:
        """Return √r₀ (profile - k) / √k, for `training` (sites,) or (batch, 1, sites)."""
        species_weights = self.species_weights(training)
        counted = (
            power(species_weights, 0)
            if self.known_species_only
            else ones(self.values.shape[1], training)
        )
        totals = stacked_product(counted, self.values.T)
        root_weights = power(site_weights, 0.5)
        return Table(
            self.values,
            root_weights * power(totals, -1),
            power(species_weights, -0.5),
            root_weights[:, None],
            upright(power(species_weights, 0.5)),
        )


class Variables(Record):
    """Variables (sites × variables) that are already standardised over all sites.

    `form` is what each fold makes of them: "centred", "standardised" or "orthonormal".
    """

    values: Array
    form: str = static()

    def means(self, site_weights: Array, training: Array) -> Array:
        """Return the weighted means over the training sites."""
        return stacked_product(_training_weights(site_weights, training), self.values)

    def table(self, site_weights: Array, training: Array) -> Table:
        """Return √r₀ times the variables, for `training` (sites,) or (batch, 1, sites)."""
        xp = namespace(self.values)
        root_weights = power(site_weights, 0.5)
        means = self.means(site_weights, training)
        if self.form == "orthonormal":
            centred = (root_weights[:, None] * (self.values - means)).mT
            gram = (centred * training) @ centred.mT
            floor = negligible(gram) * xp.ones_like(gram[:, 0, :])
            eye = identity(gram.shape[-1], gram) * xp.ones_like(gram[:, :1, :1])
            return Table.of((whiten(gram, eye, floor) @ centred).mT)
        scale = xp.ones_like(means)
        if self.form == "standardised":
            squares = stacked_product(_training_weights(site_weights, training), self.values**2)
            scale = power(squares - means**2, -0.5, floor=100 * epsilon(means) * squares)
        return Table(
            self.values, root_weights, scale, root_weights[:, None], upright(means * scale)
        )


def _training_weights(site_weights: Array, training: Array) -> Array:
    weights = site_weights * training
    return weights / namespace(weights).sum(weights, axis=-1, keepdims=True)


def weighted_averaging(
    community: Table, variables: Array, training: Array, deshrinking: str | None
) -> tuple[Array, Array]:
    """Fit each variable by two rounds of weighted averaging (ter Braak & van Dam 1989).

    `variables` (batch, variables, sites) are centred and multiplied by √weight. Returns the
    species' centred optima times √weight, and the slope that undoes the shrinkage.
    """
    xp = namespace(variables)
    known = variables * training
    optima = community.premultiply(known)
    estimates = community.T.premultiply(optima) * training
    covariance = xp.vecdot(estimates, known)
    if deshrinking == "inverse":
        slope = covariance * power(xp.vecdot(estimates, estimates), -1)
    elif deshrinking == "classical":
        slope = xp.vecdot(known, known) * power(covariance, -1)
    else:
        # The weights of a fold's training sites sum to less than 1.
        slope = xp.ones_like(covariance) / xp.vecdot(community.left.mT**2, training)
    return optima, slope[..., None]
