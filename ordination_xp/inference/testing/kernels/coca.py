"""The permutation test of CO-CA axes (ter Braak & Schaffers 2004), for a batch of permutations."""

import functools

from ordination_xp.core.arrays import ones, positions, power, sum_squares, unit_rows
from ordination_xp.core.decomposition import shrink
from ordination_xp.core.lanczos import STEPS
from ordination_xp.core.projection import orthonormalise
from ordination_xp.core.simpls import Cross, is_small
from ordination_xp.core.table import Dense, Operator, Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair, converged_components
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, namespace, static

#: The share of the inertia that counts as left when an axis fits exactly.
LEAST_RESIDUAL = 1e-6


class Permuted(Record):
    """A batch of tables that differ in the order, and perhaps the scale, of their rows.

    `forward` and `backward` are the permutation and its inverse, (batch, rows).
    """

    table: Operator
    forward: Array
    backward: Array
    rescaling: Array | None
    is_transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.table.T.shape if self.is_transposed else self.table.shape

    @property
    def T(self) -> "Permuted":
        """The transposed tables."""
        return Permuted(
            self.table, self.forward, self.backward, self.rescaling, not self.is_transposed
        )

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ table` for rows (batch, k, length)."""
        reorder = backend_of(rows).reorder
        if self.is_transposed:
            return self._rescaled(reorder(self.table.T.premultiply(rows), self.forward))
        return self.table.premultiply(reorder(self._rescaled(rows), self.backward))

    def site_products(self, gram: Dense, sites: Array) -> Array:
        """Return `sites @ table @ table.T`, from that product of the table as it stood."""
        reorder = backend_of(sites).reorder
        product = gram.premultiply(reorder(self._rescaled(sites), self.backward))
        return self._rescaled(reorder(product, self.forward))

    def _rescaled(self, sites: Array) -> Array:
        return sites if self.rescaling is None else sites * self.rescaling


class AxisTest(Record):
    """The two tables once the `earlier` site scores (sites × axes) have left both.

    `known` is an orthonormal basis for those scores and the constant.
    """

    predictor: Operator
    response: Operator
    predictor_gram: Dense | None
    earlier: Array
    known: Array
    total: Array

    def restoration(self) -> Array:
        """Return the factors (sites,) for rows that are flipped in place.

        Removing the earlier axes shrank each row by its leverage, and will do so again.
        """
        return power(1 - sum_squares(self.known, -1), -1, floor=LEAST_RESIDUAL)

    def ratios(
        self, forward: Array, backward: Array, rescaling: Array | None, iterations: Array | None
    ) -> Array:
        """Return what the first axis fits over what it leaves, once the predictor's rows move.

        Rows that are also rescaled (batch, sites) give scores that are residualised anew.
        """
        xp, gram = namespace(forward), self.predictor_gram

        def cross_of(some: Array) -> Cross:
            scales = None if rescaling is None else rescaling[some, :][:, None, :]
            predictor = Permuted(self.predictor, forward[some, :], backward[some, :], scales)
            shortcut = None if gram is None else functools.partial(predictor.site_products, gram)
            return Cross(predictor, self.response, site_products=shortcut)

        cross = cross_of(slice(None)).replace(of_some=cross_of)
        value, weights = cross.leading(iterations, 0 * ones(forward.shape[0], self.total))
        scores = cross.predictor.T.premultiply(weights)
        if rescaling is None:
            earlier = backend_of(forward).take_rows(self.earlier, forward).mT
            scores = xp.concat([scores, earlier], axis=1)
        else:
            scores = scores - (scores @ self.known) @ self.known.mT
        fits = sum_squares(self.response.premultiply(unit_rows(scores)), -1)
        left = xp.maximum(self.total - xp.sum(fits, axis=1), LEAST_RESIDUAL * self.total)
        return fits[:, 0] * power(left, -1) + 0 * value


class CocaStatistics(Kernel):
    """For each axis, the inertia that it fits over what is then left.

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
        """Whether a result may be NaN for want of cycles."""
        return not is_small(self.axes[0].predictor, self.axes[0].response)

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, backend = namespace(items), backend_of(items)
        forward, effort = backend.invert(items), iterations if self.is_iterative else None
        if self.root_weights is None:
            ratios = [axis.ratios(forward, items, None, effort) for axis in self.axes]
            return xp.stack(ratios, axis=1)

        rescaling = self.root_weights / backend.take_rows(self.root_weights, forward)
        ratios = [axis.ratios(forward, items, rescaling, effort) for axis in self.axes]
        # A row's sign flips if the permutation moves it by an odd number of places.
        unmoved = positions(items.shape[1], items) + 0 * items
        signs = 1 - 2 * xp.astype((forward + unmoved) % 2, rescaling.dtype)
        has_moved = xp.any(forward != unmoved, axis=1)
        for i in range(int(self.has_first_axis), len(self.axes)):
            axis = self.axes[i]
            flipped = axis.ratios(unmoved, unmoved, signs * axis.restoration(), effort)
            ratios[i] = xp.where(has_moved, xp.maximum(ratios[i], flipped), ratios[i])
        return xp.stack(ratios, axis=1)

    @property
    def smallest_batch(self) -> int:
        # The last steps serve only the slowest few of a batch, and cost the same for any batch.
        return 384

    def numbers_per_item(self) -> int:
        predictor, response = self.axes[0].predictor, self.axes[0].response
        widths = predictor.shape[0] + predictor.shape[1] + response.shape[1]
        if self.is_iterative:
            return STEPS * (response.shape[1] + 3 * STEPS) + (3 + len(self.axes)) * widths
        return 3 * min(predictor.shape[1], response.shape[1]) * widths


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
        signs = xp.take(signs_of(items, self.axis.known), self.subjects, axis=1)
        has_flipped = xp.any(signs != signs[:, :1], axis=1)[:, None]
        scales = xp.where(has_flipped, signs * self.axis.restoration(), signs)
        unmoved = xp.broadcast_to(positions(signs.shape[1], items), signs.shape)
        effort = iterations if self.is_iterative else None
        return self.axis.ratios(unmoved, unmoved, scales, effort)[:, None]

    def numbers_per_item(self) -> int:
        return CocaStatistics((self.axis,), None).numbers_per_item()


def coca_statistics(
    pair: Pair, n_axes: int, *, reweight: bool
) -> tuple[CocaStatistics, list[float], list[float]]:
    """Prepare the test of the first axes; also return what each fits, and out of what inertia."""
    xp, root_weights = namespace(pair.site_weights), power(pair.site_weights, 0.5)
    tables = [_as_table(shrink(table)) for table in pair.tables()]
    axes: list[AxisTest] = []
    earlier, inertias, totals = root_weights[:, None][:, :0], [], []
    while len(axes) < n_axes:
        known = orthonormalise(xp.concat([root_weights[:, None], earlier], axis=1))
        predictor, response, total = _formed(*tables)
        component = converged_components(predictor, response, 1, root_weights)
        inertias.append(float(sum_squares(component.response_loadings)))
        totals.append(float(total))

        if reweight and axes:
            # The paper's scores are not centred, so removing them leaves a mean in both tables.
            predictor, response, total = _formed(*(table.without(known) for table in tables))
        gram = None
        if isinstance(predictor, Dense) and 2 * predictor.shape[1] > predictor.shape[0]:
            gram = Dense(predictor.values @ predictor.values.mT)
        axes.append(AxisTest(predictor, response, gram, earlier, known, total))

        tables = [table.without(component.scores.mT) for table in tables]
        earlier = xp.concat([earlier, component.scores.mT], axis=1)
    return CocaStatistics(tuple(axes), root_weights if reweight else None), inertias, totals


def _formed(predictor: Table, response: Table) -> tuple[Operator, Operator, Array]:
    """Return both tables, formed unless they are sparse, and the response's inertia."""
    first, second = (one if one.is_sparse else Dense(one.dense()) for one in (predictor, response))
    return first, second, response.total_squares()


def _as_table(table: Dense | Table) -> Table:
    return Table.of(table.values) if isinstance(table, Dense) else table
