"""The permutation test of CO-CA axes (ter Braak & Schaffers 2004), for a batch of permutations.

Each draw reorders the predictor table's rows, finds the first axis t of the permuted pair, and
gives fit(t) / (total - fit(earlier axes) - fit(t)), where a fit is the inertia of the response that
some site scores explain. That is `reference.coca_ratio`. The kernel of the robust scheme is in
`kernels.robust`.

No permuted table is formed. Multiplying a vector by a table with reordered rows is the same as
reordering the vector the inverse way. So the whole batch shares each product with the two tables,
and the first axis, a leading singular vector, is found from such products alone.
"""

import functools

from ordination_xp.core.arrays import positions, power, sum_squares, unit_rows
from ordination_xp.core.decomposition import reduce_to_square
from ordination_xp.core.lanczos import STEPS
from ordination_xp.core.projection import orthonormalise
from ordination_xp.core.simpls import Cross, is_small
from ordination_xp.core.table import Dense, Operator, Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair, converged_components
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, like, namespace, static

#: The share of the inertia that counts as left when an axis fits exactly.
LEAST_RESIDUAL = 1e-6


class PermutedTables(Record):
    """A batch of tables that differ in the order, and perhaps the scale, of their rows.

    Attributes
    ----------
    table : (sites, species), as it was observed.
    forward, backward : (batch, sites), the permutation and its inverse. Site i gets the table's row
        `forward[i]`.
    rescaling : (batch, 1, sites), the factor for each site's new row, or None.
    """

    table: Operator
    forward: Array
    backward: Array
    rescaling: Array | None
    is_transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of each table."""
        return self.table.T.shape if self.is_transposed else self.table.shape

    @property
    def T(self) -> "PermutedTables":
        """The transposed tables."""
        return PermutedTables(
            self.table, self.forward, self.backward, self.rescaling, not self.is_transposed
        )

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ table` for rows (batch, k, length)."""
        reorder = backend_of(rows).reorder
        if self.is_transposed:
            return self._rescaled(reorder(self.table.T.premultiply(rows), self.forward))
        return self.table.premultiply(reorder(self._rescaled(rows), self.backward))

    def site_products(self, gram: Dense, sites: Array) -> Array:
        """Return `sites @ table @ table.T` for rows (batch, k, sites).

        `gram` (sites, sites) is `table @ table.T` of the observed table.
        """
        reorder = backend_of(sites).reorder
        product = gram.premultiply(reorder(self._rescaled(sites), self.backward))
        return self._rescaled(reorder(product, self.forward))

    def _rescaled(self, sites: Array) -> Array:
        return sites if self.rescaling is None else sites * self.rescaling


class AxisTest(Record):
    """What the test of one axis needs: the two tables, with the earlier axes removed from both.

    Attributes
    ----------
    predictor, response : (sites, species), the two weighted tables.
    predictor_gram : (sites, sites), `predictor @ predictor.T`, if that is the cheaper to multiply.
    earlier : (sites, axes), the site scores of the earlier axes.
    covariates : (sites, 1 + axes), an orthonormal basis of the constant and those scores, and of
        any covariates of the fit.
    total : the inertia of `response`.
    """

    predictor: Operator
    response: Operator
    predictor_gram: Dense | None
    earlier: Array
    covariates: Array
    total: Array

    def twice_inflated(self) -> Array:
        """Return 1 / (1 - leverage) (sites,), the factor for rows whose signs are flipped.

        Removing the earlier axes shrank each row by √(1 - leverage), and residualising the scores
        of a draw will do so again.
        """
        return power(1 - sum_squares(self.covariates, -1), -1, floor=LEAST_RESIDUAL)

    def ratios(
        self, forward: Array, backward: Array, rescaling: Array | None, iterations: Array | None
    ) -> Array:
        """Return what the first axis fits over what it leaves (batch,), for each draw.

        Parameters
        ----------
        forward, backward : (batch, sites), the permutations of the predictor, and their inverses.
        rescaling : (batch, sites), factors for the moved rows. None gives the paper's test.
        iterations : the most Lanczos iterations, or None to decompose small tables directly.
        """
        xp = namespace(forward)

        def cross_of(draws: Array) -> Cross:
            """Return the cross-products of the two tables, for some draws of the batch."""
            scales = None if rescaling is None else rescaling[draws, :][:, None, :]
            predictor = PermutedTables(
                self.predictor, forward[draws, :], backward[draws, :], scales
            )
            site_products = None
            if self.predictor_gram is not None:
                site_products = functools.partial(predictor.site_products, self.predictor_gram)
            return Cross(predictor, self.response, site_products=site_products)

        # With `for_members`, the iteration can go on with only the draws that have not converged.
        cross = cross_of(slice(None)).replace(for_members=cross_of)
        scale = xp.zeros(forward.shape[0], **like(self.total))
        eigenvalues, species_weights = cross.leading(iterations, scale)
        scores = cross.predictor.T.premultiply(species_weights)
        if rescaling is None:
            # In the paper's test the earlier axes are permuted alike, and their fit is subtracted.
            earlier = backend_of(forward).take_rows(self.earlier, forward).mT
            scores = xp.concat([scores, earlier], axis=1)
        else:
            scores = scores - (scores @ self.covariates) @ self.covariates.mT
        fits = sum_squares(self.response.premultiply(unit_rows(scores)), -1)
        residual = xp.maximum(self.total - xp.sum(fits, axis=1), LEAST_RESIDUAL * self.total)
        # An eigenvalue that has not converged is NaN. Passing that on makes the engine try again.
        nan_unless_converged = 0 * eigenvalues
        return fits[:, 0] * power(residual, -1) + nan_unless_converged


class CocaStatistics(Kernel):
    """The statistic of each CO-CA axis: the inertia that it fits, over what is then left.

    With `root_weights`, the predictor's profiles move, each site keeps its weight, and the site
    scores are residualised, as in the other tests. Without, weighted rows move, as in the paper.

    What is left after an axis varies more at some sites than at others, and in other species, so
    permuting alone is too liberal for later axes. With `root_weights` those also flip the signs
    of the rows in place, which keeps that pattern, and the larger statistic counts.
    """

    axes: tuple[AxisTest, ...]
    root_weights: Array | None
    #: Whether `axes` begins with the first axis of the fit, and not with a later one.
    has_first_axis: bool = static(default=True)

    @property
    def is_iterative(self) -> bool:
        """Whether a result is NaN if the iterations were too few."""
        return not is_small(self.axes[0].predictor, self.axes[0].response)

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        backend = backend_of(items)
        forward = backend.invert(items)
        limit = iterations if self.is_iterative else None
        if self.root_weights is None:
            ratios = [axis.ratios(forward, items, None, limit) for axis in self.axes]
            return xp.stack(ratios, axis=1)

        # A moved row trades the root weight of the site that it left for that of its new site.
        rescaling = self.root_weights / backend.take_rows(self.root_weights, forward)

        # The permutation supplies the signs too: a row's flips if it moves an odd number of rows.
        unmoved = xp.broadcast_to(positions(items.shape[1], items), items.shape)
        is_flipped = (forward + unmoved) % 2 == 1
        # Shifting a series of even length flips all rows or none, which would only repeat the data.
        # The rows that move backwards flip instead, as they do in a series of odd length.
        is_uniform = xp.all(is_flipped == is_flipped[:, :1], axis=1, keepdims=True)
        is_flipped = xp.where(is_uniform, forward < unmoved, is_flipped)
        signs = 1 - 2 * xp.astype(is_flipped, rescaling.dtype)
        # The identity stands for the data, whose statistic must stay as it is.
        has_moved = xp.any(forward != unmoved, axis=1)
        ratios = []
        for number, axis in enumerate(self.axes):
            if number == 0 and self.has_first_axis:
                ratios.append(axis.ratios(forward, items, rescaling, limit))
                continue
            # The permuted and the flipped draws go through one iteration, as one batch.
            both = axis.ratios(
                xp.concat([forward, unmoved]),
                xp.concat([items, unmoved]),
                xp.concat([rescaling, signs * axis.twice_inflated()]),
                limit,
            )
            permuted, flipped = xp.unstack(xp.reshape(both, (2, -1)))
            ratios.append(xp.where(has_moved, xp.maximum(permuted, flipped), permuted))
        return xp.stack(ratios, axis=1)

    @property
    def smallest_batch(self) -> int:
        # The last steps serve only the slowest few of a batch, and cost the same for any batch.
        return 384

    def numbers_per_item(self) -> int:
        predictor, response = self.axes[0].predictor, self.axes[0].response
        widths = predictor.shape[0] + predictor.shape[1] + response.shape[1]
        has_later_axis = len(self.axes) > 1 or not self.has_first_axis
        copies = 2 if has_later_axis and self.root_weights is not None else 1
        if self.is_iterative:
            # The Lanczos vectors and their small matrices, and a few vectors along each side.
            lanczos = STEPS * (response.shape[1] + 3 * STEPS)
            return copies * (lanczos + (3 + len(self.axes)) * widths)
        return copies * 3 * min(predictor.shape[1], response.shape[1]) * widths


class FlippedAxis(Kernel):
    """The statistic of one later axis when whole subjects change sign, and no row moves."""

    axis: AxisTest
    #: (sites,), the subject of each.
    subjects: Array

    @property
    def is_iterative(self) -> bool:
        return not is_small(self.axis.predictor, self.axis.response)

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        signs = xp.take(signs_of(items, self.axis.covariates), self.subjects, axis=1)
        # Equal signs stand for the data, whose rows are not inflated.
        has_flipped = xp.any(signs != signs[:, :1], axis=1)[:, None]
        scales = xp.where(has_flipped, signs * self.axis.twice_inflated(), signs)
        unmoved = xp.broadcast_to(positions(signs.shape[1], items), signs.shape)
        limit = iterations if self.is_iterative else None
        return self.axis.ratios(unmoved, unmoved, scales, limit)[:, None]

    def numbers_per_item(self) -> int:
        return CocaStatistics((self.axis,), None).numbers_per_item()


def coca_statistics(
    pair: Pair, n_axes: int, *, reweight: bool
) -> tuple[CocaStatistics, list[float], list[float]]:
    """Prepare the test of the first `n_axes` axes.

    Return the kernel, the inertia that each axis fits, and the inertia that the response had left
    before it. With `reweight` each site keeps its weight; without, the test is the paper's.
    """
    xp = namespace(pair.site_weights)
    root_weights = power(pair.site_weights, 0.5)
    # The statistic depends only on the inner products of the rows, which `reduce_to_square` keeps.
    tables = [_as_table(reduce_to_square(table)) for table in pair.tables()]
    axes: list[AxisTest] = []
    inertias, totals = [], []
    earlier = root_weights[:, None][:, :0]  # (sites, 0): there are no earlier axes yet
    given = root_weights[:, None] if pair.covariates is None else pair.covariates.covariate_basis
    while len(axes) < n_axes:
        covariates = orthonormalise(xp.concat([given, earlier], axis=1))
        predictor, response, total = _formed(*tables)
        component = converged_components(predictor, response, 1, root_weights)
        inertias.append(float(sum_squares(component.response_loadings)))
        totals.append(float(total))

        if reweight and axes:
            # The paper's scores are not centred, so removing them leaves a mean in both tables.
            centred = [table.without(covariates) for table in tables]
            predictor, response, total = _formed(*centred)
        # One product with the Gram matrix replaces two with the table, which pays if it is wide.
        gram = None
        if isinstance(predictor, Dense) and 2 * predictor.shape[1] > predictor.shape[0]:
            gram = Dense(predictor.values @ predictor.values.mT)
        axes.append(AxisTest(predictor, response, gram, earlier, covariates, total))

        tables = [table.without(component.scores.mT) for table in tables]
        earlier = xp.concat([earlier, component.scores.mT], axis=1)
    return CocaStatistics(tuple(axes), root_weights if reweight else None), inertias, totals


def _formed(predictor: Table, response: Table) -> tuple[Operator, Operator, Array]:
    """Return both tables, ready to be multiplied, and the response's inertia."""
    return _dense_unless_sparse(predictor), _dense_unless_sparse(response), response.total_squares()


def _dense_unless_sparse(table: Table) -> Operator:
    """Apply a table's scaling and centring once, unless that would fill a sparse table."""
    return table if table.is_sparse else Dense(table.dense())


def _as_table(table: Dense | Table) -> Table:
    """Return a `Table`, from which axes can be removed."""
    return Table.of(table.values) if isinstance(table, Dense) else table
