"""Kruskal's (1964) stress for a batch of configurations, and its minimisation."""

from ordination_xp.core.arrays import epsilon, identity, power, sum_squares, unit_rows
from ordination_xp_backends import Array, Record, backend_of, namespace, placement_of, to_numpy

#: The last steps from which the quasi-Newton method estimates the curvature.
_REMEMBERED_STEPS = 6
#: The disparities change most at first, so there they are renewed most often.
_STEPS_BETWEEN_REGRESSIONS = (15, 40, 80, 60, 40, 20)
#: Below this squared stress the ranks are reproduced, and points only collapse further.
_PERFECT = 1e-10


def _squared_distances(points: Array) -> Array:
    """Return ‖x‖² + ‖y‖² - 2 xᵀ y (batch, n, n) for points (batch, n, axes), by one product."""
    xp = namespace(points)
    lengths = sum_squares(points, -1)[..., None]
    # A little more than rounding error is added, so that every square is above 0.
    lengths = lengths + 8 * epsilon(points) * xp.max(lengths, axis=1, keepdims=True)
    ones = xp.ones_like(lengths)
    return (
        xp.concat([points, lengths, ones], axis=2)
        @ xp.concat([-2 * points, ones, lengths], axis=2).mT
    )


def _pulled(pulls: Array, points: Array) -> Array:
    """Return Σⱼ pulls[i, j] (xᵢ - xⱼ) for each point i, from pulls (batch, n, n)."""
    xp = namespace(points)
    sums = pulls @ xp.concat([points, xp.ones_like(points[..., :1])], axis=2)
    return sums[..., -1:] * points - sums[..., :-1]


class FixedDisparities(Record):
    """The stress when each configuration's disparities (batch, n, n) are held as they are.

    It is never below Kruskal's, so lowering it lowers that too. It needs no sorting and no
    regression, and so costs a twentieth as much. The disparities' squares sum to 1 over the pairs.
    """

    disparities: Array

    def among(self, chosen: Array) -> "FixedDisparities":
        """Return the stress for the members of the batch at some positions."""
        return FixedDisparities(namespace(chosen).take(self.disparities, chosen, axis=0))

    def squared_stress(self, points: Array) -> tuple[Array, Array]:
        """Return 1 - (Σ d d̂)² / Σ d² (batch,), and its gradient, for centred points."""
        xp = namespace(points)
        pulled = _pulled(self.disparities / xp.sqrt(_squared_distances(points)), points)
        agreement = xp.sum(pulled * points, axis=(1, 2), keepdims=True)  # this is Σ d d̂
        n = points.shape[1]
        slope = agreement / (n * xp.sum(points**2, axis=(1, 2), keepdims=True))
        return 1 - (agreement * slope)[:, 0, 0], 2 * slope * (n * slope * points - pulled)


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
        squares = xp.reshape(_squared_distances(points), (points.shape[0], -1))
        return xp.sqrt(xp.take(squares, self.cells, axis=1))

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
        """Return Σ (d - d̂)² / Σ d² (batch,), and its gradient, for centred points."""
        xp = namespace(points)
        batch, n, _ = points.shape
        distances = self.distances(points)
        misfits = distances - self.disparities(distances)
        total = sum_squares(distances, -1)
        value = sum_squares(misfits, -1) / total
        # The disparities minimise the numerator, so they count as constants in its derivative.
        # Each pair then pulls its points together in proportion to (d - d̂) / d - stress².
        pulls = xp.reshape(xp.take(misfits / distances, self.pair_of_cell, axis=1), (batch, n, n))
        pulled = _pulled(pulls, points) - n * value[:, None, None] * points
        return value, 2 * pulled / total[:, None, None]

    def among(self, chosen: Array) -> "RankedPairs":
        """Return the stress for some members of a batch, which is the same for all."""
        return self

    def fixed_at(self, points: Array) -> FixedDisparities:
        """Return the stress, in single precision, with the disparities of these points held."""
        xp = namespace(points)
        batch, n, _ = points.shape
        disparities = xp.astype(unit_rows(self.disparities(self.distances(points))), xp.float32)
        square = xp.reshape(xp.take(disparities, self.pair_of_cell, axis=1), (batch, n, n))
        return FixedDisparities(square * (1 - identity(n, square)))


def approach_minimum(pairs: RankedPairs, starts: Array) -> Array:
    """Move the starts (batch, n, axes) most of the way, with few monotone regressions."""
    xp = namespace(starts)
    points = starts
    for steps in _STEPS_BETWEEN_REGRESSIONS:
        found = minimise_stress(pairs.fixed_at(points), xp.astype(points, xp.float32), 1e-5, steps)
        points = xp.astype(xp.stack([moved for _, moved, _ in found]), starts.dtype)
    return points


def minimise_stress(
    objective: RankedPairs | FixedDisparities, starts: Array, tolerance: float, most_steps: int
) -> list[tuple[float, Array, bool]]:
    """Descend from each of the starts (batch, n, axes) by limited-memory BFGS, all in one batch.

    A start leaves the batch when its next step promises less than `tolerance` of its squared
    stress. Returns for each its stress, its points (n, axes), and whether it got so far.
    """
    xp = namespace(starts)
    batch, n, n_axes = starts.shape
    tolerance = max(tolerance, 10 * epsilon(starts))

    def evaluate(flat: Array) -> tuple[Array, Array]:
        value, gradient = objective.squared_stress(xp.reshape(flat, (-1, n, n_axes)))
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
                stress = max(float(value[row]), 0) ** 0.5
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
            objective = objective.among(chosen)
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
