"""The prediction errors of a dc-CA or a ridge CCA, in folds of sites, of species or of both."""

from ordination_xp.core.arrays import ones
from ordination_xp.core.ridge import Penalised, inverse
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.validation.fold_kernels import squared_errors
from ordination_xp_backends import Array, backend_of, namespace, static


class BilinearErrors(Kernel):
    """The squared errors, in inertia, of the cells that each fold leaves out.

    A row of results is a flattened (1 + axes, sites + species): the errors summed by site and then
    by species, with 0, 1, ... axes. The weights and the covariates stay those of the whole table.

    Attributes
    ----------
    table : Table
        The weighted table (sites, species), with the covariates removed.
    sides : tuple of Penalised
        The predictors of the sites, followed by those of the species if the fit has traits.
    folds : arrays of shape (sites,) and (species,)
        The fold that leaves out each site and each species; None for a side that is not left out.
    counts : tuple of int
        The number of folds on each side. Item i leaves out fold i % counts[0] of the sites and
        fold i // counts[0] of the species.
    """

    table: Table
    sides: tuple[Penalised, ...]
    folds: tuple[Array | None, Array | None]
    counts: tuple[int, int] = static()
    n_axes: int = static()

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        site_training, site_predicted = self._masks(0, items % self.counts[0])
        species_training, species_predicted = self._masks(1, items // self.counts[0])
        has_traits = len(self.sides) > 1

        # The axes are the singular vectors of the training table between the whitened predictors.
        training_env, all_env = _whitened(self.sides[0], site_training)
        cross = self.table.premultiply(training_env)
        if has_traits:
            training_traits, all_traits = _whitened(self.sides[1], species_training)
            cross = cross @ training_traits.mT
        _, ascending = backend_of(cross).eigh(cross @ cross.mT)
        axes = xp.flip(ascending, axis=2)[:, :, : self.n_axes].mT

        # Each axis predicts a cell by its site's score times its species' score.
        site_scores = axes @ all_env * site_predicted
        species_scores = axes @ cross
        if has_traits:
            species_scores = species_scores @ all_traits
        species_scores = species_scores * species_predicted

        left_out = self.table.scaled(site_predicted, species_predicted)
        by_site = squared_errors(left_out.T, species_scores, site_scores)
        by_species = squared_errors(left_out, site_scores, species_scores)
        return xp.reshape(xp.concat([by_site, by_species], axis=2), (items.shape[0], -1))

    def _masks(self, side: int, fold_numbers: Array) -> tuple[Array, Array]:
        """Return the indicators (batch, 1, rows) of the rows that train, and of those predicted.

        `side` is 0 for the sites and 1 for the species, and `fold_numbers` is (batch, 1). On a side
        without folds, every row does both.
        """
        folds = self.folds[side]
        if folds is None:
            every_row = ones((fold_numbers.shape[0], 1, self.table.shape[side]), self.table.left)
            return every_row, every_row
        is_left_out = folds == fold_numbers[:, None, :]
        left_out = namespace(fold_numbers).astype(is_left_out, self.table.left.dtype)
        return 1 - left_out, left_out

    def numbers_per_item(self) -> int:
        # There are a few copies of the predictors, covariates and axes, along both sides.
        width = sum(side.columns.shape[1] for side in self.sides) + self.table.left.shape[1]
        return int(8 * (width + self.n_axes) * sum(self.table.shape))


def _whitened(side: Penalised, training: Array) -> tuple[Array, Array]:
    """Multiply the predictors by (covariance + penalty)^(−½) of the `training` (batch, 1, rows).

    Returns two arrays (batch, predictors, rows): that of the training rows, centred, which fits the
    axes, and that of all rows, which scores those that were left out.
    """
    variances, training_rows, all_rows = side.in_folds(training)
    scale = inverse(variances, side.penalty, -0.5)[..., None]
    return scale * training_rows, scale * all_rows
