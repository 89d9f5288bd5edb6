"""The prediction errors of a dc-CA or a ridge CCA, in folds of sites, of species or of both."""

from ordination_xp.core.arrays import ones
from ordination_xp.core.ridge import Penalised, inverse
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.validation.fold_kernels import squared_errors
from ordination_xp_backends import Array, backend_of, namespace, static


class BilinearErrors(Kernel):
    """Squared errors in inertia, by site and then by species, with 0 axes as the first row.

    The weights and the covariates stay those of the whole table.

    Attributes
    ----------
    folds : (sites,) and (species,), the fold that leaves out each; None for a side that stays.
    counts : of the folds on each side. Item number i leaves out fold i % counts[0] of the sites.
    """

    table: Table
    sides: tuple[Penalised, ...]
    folds: tuple[Array | None, Array | None]
    counts: tuple[int, int] = static()
    n_axes: int = static()

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, numbers = namespace(items), (items % self.counts[0], items // self.counts[0])
        masks = []
        for folds, number, length in zip(self.folds, numbers, self.table.shape, strict=True):
            everyone = ones((items.shape[0], 1, length), self.table.left)
            left_out = (
                everyone
                if folds is None
                else xp.astype(folds == number[:, None, :], everyone.dtype)
            )
            masks.append((everyone if folds is None else 1 - left_out, left_out))
        whitened = []
        for side, (training, _) in zip(self.sides, masks, strict=False):
            variances, trained, everyone = side.in_folds(training)
            scale = inverse(variances, side.penalty, -0.5)[..., None]
            whitened.append((scale * trained, scale * everyone))
        cross = self.table.premultiply(whitened[0][0])
        cross = cross @ whitened[1][0].mT if whitened[1:] else cross
        axes = xp.flip(backend_of(cross).eigh(cross @ cross.mT)[1], axis=2)[:, :, : self.n_axes].mT
        sites, species = axes @ whitened[0][1] * masks[0][1], axes @ cross
        species = (species @ whitened[1][1] if whitened[1:] else species) * masks[1][1]
        block = self.table.scaled(masks[0][1], masks[1][1])
        errors = squared_errors(block.T, species, sites), squared_errors(block, sites, species)
        return xp.reshape(xp.concat(errors, axis=2), (items.shape[0], -1))

    def numbers_per_item(self) -> int:
        width = sum(side.columns.shape[1] for side in self.sides) + self.table.left.shape[1]
        return int(8 * (width + self.n_axes) * sum(self.table.shape))
