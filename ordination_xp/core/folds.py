"""Tables whose centring and scaling are recomputed from the training sites of each fold.

`training` is 1 for a training site and 0 for one that is left out. Its shape is (sites,) for one
fit, and (batch, 1, sites) for a batch of folds. The `site_weights` r₀ are (sites,).
"""

from typing import Any

from ordination_xp.core.arrays import (
    as_columns,
    epsilon,
    identity,
    indicator,
    negligible,
    ones,
    power,
)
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
        """Return √r₀ (profile - k) / √k for all sites, with species weights k from the fold."""
        species_weights = self.species_weights(training)
        if self.known_species_only:
            counted = indicator(species_weights)
        else:
            counted = ones(self.values.shape[1], training)
        site_totals = stacked_product(counted, self.values.T)
        root_weights = power(site_weights, 0.5)
        return Table(
            self.values,
            row_scale=root_weights * power(site_totals, -1),
            column_scale=power(species_weights, -0.5),
            left=root_weights[:, None],
            right=as_columns(power(species_weights, 0.5)),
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
        """Return √r₀ times the variables of all sites, centred and scaled on the training sites."""
        xp = namespace(self.values)
        root_weights = power(site_weights, 0.5)
        means = self.means(site_weights, training)
        if self.form == "orthonormal":
            # With L Lᵀ = Xᵀ X over the training sites, X L⁻ᵀ is orthonormal over them.
            centred = (root_weights[:, None] * (self.values - means)).mT
            gram = (centred * training) @ centred.mT
            floor = negligible(gram) * xp.ones_like(gram[:, 0, :])
            eye = xp.broadcast_to(identity(gram.shape[-1], gram), gram.shape)
            return Table.of((whiten(gram, eye, floor) @ centred).mT)
        scale = xp.ones_like(means)
        if self.form == "standardised":
            squares = stacked_product(_training_weights(site_weights, training), self.values**2)
            # The floor gives scale 0 to a variable that is constant on the training sites.
            scale = power(squares - means**2, -0.5, floor=100 * epsilon(means) * squares)
        return Table(
            self.values, root_weights, scale, root_weights[:, None], as_columns(means * scale)
        )


def residuals(table: Table, basis: Array, training: Array) -> Table:
    """Remove covariates from all sites of a table, by their regression over the training sites.

    `basis` (sites, q) is orthonormal over all sites, and begins with the constant.
    """
    if training.ndim == 1:  # these are all the sites
        return table.without(basis)
    xp = namespace(basis)
    gram = (basis.mT * training) @ basis
    floor = negligible(gram) * xp.ones_like(gram[:, 0, :])
    eye = xp.broadcast_to(identity(gram.shape[-1], gram), gram.shape)
    rows = whiten(gram, eye, floor) @ basis.mT  # orthonormal over each fold's training sites
    slopes = table.premultiply(rows * training)
    centring = xp.broadcast_to(table.left, (rows.shape[0], *table.left.shape))
    return table.replace(
        left=xp.concat([centring, rows.mT], axis=2),
        right=xp.concat([table.right, slopes.mT], axis=2),
    )


def _training_weights(site_weights: Array, training: Array) -> Array:
    """Return the weights of the training sites, scaled to sum to 1, and 0 for the others."""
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
    observed = variables * training
    # A species' optimum is an average over sites, and a site's estimate an average over species.
    optima = community.premultiply(observed)
    estimates = community.T.premultiply(optima) * training
    covariance = xp.vecdot(estimates, observed)
    if deshrinking == "inverse":
        # Regress the observed values on the estimates.
        slope = covariance * power(xp.vecdot(estimates, estimates), -1)
    elif deshrinking == "classical":
        # Regress the estimates on the observed values, and invert the slope.
        slope = xp.vecdot(observed, observed) * power(covariance, -1)
    else:
        # No deshrinking: only correct for training weights that sum to less than 1.
        slope = xp.ones_like(covariance) / xp.vecdot(community.left.mT**2, training)
    return optima, slope[..., None]
