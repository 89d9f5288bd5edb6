"""Kruskal's (1964) stress for a batch of configurations, and its minimisation."""

from ordination_xp.core.arrays import epsilon, power, sum_squares
from ordination_xp_backends import Array, Record, backend_of, namespace, placement_of, to_numpy

#: The last steps from which the quasi-Newton method estimates the curvature.
_REMEMBERED_STEPS = 6
#: Below this squared stress the ranks are reproduced, and points only collapse further.
_PERFECT = 1e-10


class Ties(Record):
    """For each pair, the number of its run of equal dissimilarities, and that run's two ends."""

    run: Array
    first: Array
    last: Array


class RankedPairs(Record):
    """The pairs of n objects, from the most alike to the least.

    Attributes
    ----------
    cells : (pairs,), the position of each pair in a flattened n × n matrix.
    pair_of_cell : (n²,), the reverse. The diagonal gets any pair, since it never counts.
    ties : None if all the dissimilarities differ.
    """

    cells: Array
    pair_of_cell: Array
    ties: Ties | None

    def distances(self, points: Array) -> Array:
        """Return the distances (batch, pairs) between points (batch, n, axes)."""
        xp = namespace(points)
        # One product gives ‖x‖² + ‖y‖² - 2 xᵀ y. Rounding may leave that just below 0.
        lengths = sum_squares(points, -1)[..., None]
        ones = xp.ones_like(lengths)
        left = xp.concat([points, lengths, ones], axis=2)
        right = xp.concat([-2 * points, ones, lengths], axis=2)
        squares = xp.reshape(left @ right.mT, (points.shape[0], -1))
        return xp.sqrt(xp.abs(xp.take(squares, self.cells, axis=1)) + epsilon(points) ** 2)

    def disparities(self, distances: Array) -> Array:
        """Return the monotone regression (batch, pairs) of distances on the dissimilarities.

        Ties are weak: equal dissimilarities need not get equal distances. So within a run of ties
        the distances are sorted first. The regression then only pulls in the two ends of a run.
        """
        backend = backend_of(distances)
        if self.ties is None:
            return backend.increasing_fit(distances)
        xp = backend.xp
        fitted = backend.increasing_fit(self._sorted_within_ties(distances, self.ties))
        lowest = xp.take(fitted, self.ties.first, axis=1)
        highest = xp.take(fitted, self.ties.last, axis=1)
        return xp.minimum(xp.maximum(distances, lowest), highest)

    @staticmethod
    def _sorted_within_ties(distances: Array, ties: Ties) -> Array:
        xp = namespace(distances)
        if epsilon(distances) < 1e-10:
            # Adding a large step for each run keeps the runs apart, so that one plain sort does it.
            steps = ties.run * (2 * xp.max(distances))
            return xp.sort(distances + steps, axis=1, stable=False) - steps
        # In single precision those steps would swallow the distances' digits.
        by_size = xp.argsort(distances, axis=1, stable=False)
        by_run = xp.argsort(backend_of(by_size).take_rows(ties.first, by_size), axis=1, stable=True)
        return xp.take_along_axis(distances, xp.take_along_axis(by_size, by_run, axis=1), axis=1)

    def squared_stress(self, points: Array) -> tuple[Array, Array]:
        """Return Σ (d - d̂)² / Σ d² (batch,), and its gradient in the shape of the points."""
        xp = namespace(points)
        batch, n, _ = points.shape
        distances = self.distances(points)
        misfits = distances - self.disparities(distances)
        total = sum_squares(distances, -1)
        value = sum_squares(misfits, -1) / total
        # The disparities minimise the numerator, so they count as constants in its derivative.
        # Each pair then pulls its points together in proportion to (d - d̂) / d - stress².
        pulls = xp.reshape(xp.take(misfits / distances, self.pair_of_cell, axis=1), (batch, n, n))
        sums = pulls @ xp.concat([points, xp.ones_like(points[..., :1])], axis=2)
        centred = points - xp.mean(points, axis=1, keepdims=True)
        pulled = sums[..., -1:] * points - sums[..., :-1] - n * value[:, None, None] * centred
        return value, 2 * pulled / total[:, None, None]


def minimise_stress(
    pairs: RankedPairs, starts: Array, tolerance: float, most_steps: int
) -> list[tuple[float, Array, bool]]:
    """Descend from each of the starts (batch, n, axes) by limited-memory BFGS, all in one batch.

    A start leaves the batch when its next step promises less than `tolerance` of its squared
    stress. Returns for each its stress, its points (n, axes), and whether it got so far.
    """
    xp = namespace(starts)
    batch, n, n_axes = starts.shape
    tolerance = max(tolerance, 10 * epsilon(starts))

    def evaluate(flat: Array) -> tuple[Array, Array]:
        value, gradient = pairs.squared_stress(xp.reshape(flat, (-1, n, n_axes)))
        return value, xp.reshape(gradient, flat.shape)

    points = xp.reshape(starts - xp.mean(starts, axis=1, keepdims=True), (batch, -1))
    value, gradient = evaluate(points)
    scale = sum_squares(points, -1) / 2  # makes the first step Guttman's (1968), which is safe
    length = xp.ones_like(value)
    history: list[tuple[Array, Array]] = []
    active = list(range(batch))
    results = {}
    for steps_left in range(most_steps, -1, -1):
        step = -length[:, None] * _divided_by_curvature(gradient, history, scale)
        promised = -xp.vecdot(gradient, step)
        is_done = to_numpy((promised <= tolerance * value) | (value <= _PERFECT))
        for row, number in enumerate(active):
            if is_done[row] or not steps_left:
                stress = float(value[row]) ** 0.5
                results[number] = (
                    stress,
                    xp.reshape(points[row, :], (n, n_axes)),
                    bool(is_done[row]),
                )
        rows = [row for row, number in enumerate(active) if number not in results]
        if not rows:
            break
        if len(rows) < len(active):
            active = [active[row] for row in rows]
            chosen = placement_of(points).indices(rows)
            points, value, gradient, scale, length, step, promised = (
                xp.take(array, chosen, axis=0)
                for array in (points, value, gradient, scale, length, step, promised)
            )
            history = [(xp.take(s, chosen, axis=0), xp.take(y, chosen, axis=0)) for s, y in history]

        # A step that does not lower the stress is not taken, and is tried again shorter.
        new_value, new_gradient = evaluate(points + step)
        is_taken = new_value <= value - 1e-4 * promised
        step = xp.where(is_taken[:, None], step, 0.0)
        change = xp.where(is_taken[:, None], new_gradient - gradient, 0.0)
        points = points + step
        gradient = gradient + change
        value = xp.where(is_taken, new_value, value)
        length = xp.where(is_taken, 1.0, length / 4)
        curvature = xp.vecdot(step, change)
        scale = xp.where(curvature > 0, curvature * power(sum_squares(change, -1), -1), scale)
        history = [*history, (step, change)][-_REMEMBERED_STEPS:]
    return [results[number] for number in range(batch)]


def _divided_by_curvature(
    gradient: Array, history: list[tuple[Array, Array]], scale: Array
) -> Array:
    """Return the inverse Hessian times gradients (batch, size), by Nocedal's (1980) two loops.

    `history` has the last steps, each with the change in the gradient. One along which the
    curvature was not positive gets the weight 0.
    """
    xp = namespace(gradient)
    undone = []
    for step, change in reversed(history):
        weight = power(xp.vecdot(step, change), -1)
        share = weight * xp.vecdot(step, gradient)
        gradient = gradient - share[:, None] * change
        undone.append((step, change, weight, share))
    direction = scale[:, None] * gradient
    for step, change, weight, share in reversed(undone):
        direction = direction + (share - weight * xp.vecdot(change, direction))[:, None] * step
    return direction
