"""The second test that a CO-CA's later axes have to pass under the scheme "combined".

The robust statistic finds any relation that the earlier axes leave, however diffuse, and that
includes the errors of those axes. So it passes too many. The weighted statistic asks whether the
next axis itself stands out, but does not hold under uneven depth. An axis counts if it passes both.
"""

import dataclasses

import numpy as np

from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.p_values import non_decreasing
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.permutations.plans import Permutations

#: No axis is tested after one whose p-value is above the larger of this and the user's `stop_at`.
_STOP_AT = 0.1


def count_of_second_test(permutations: int, n_sites: int) -> int:
    """Return how many permutations the second test gets, since each costs far more than a flip."""
    # A twentieth of the draws, but no fewer than 999, or than 199 where many sites make them slow.
    enough = 999 if n_sites <= 300 else 199
    return min(permutations, max(enough, permutations // 20))


@dataclasses.dataclass(frozen=True)
class SecondTest:
    """The kernel of each axis after the first, and the draws that they share."""

    kernels: tuple[Kernel, ...]
    draws: Permutations
    stop_at: float | None

    def __call__(self, robust: PermutationTest, counter: ExceedanceCounter) -> PermutationTest:
        """Return the robust test with the larger of both p-values, and a column for each."""
        estimates = robust.estimates.copy()
        p_weighted = np.full(len(robust.rows), np.nan)
        permutations = np.zeros(len(robust.rows), dtype=int)
        counter = dataclasses.replace(counter, keep_null=False)
        stop_at = max(_STOP_AT, self.stop_at or 0)
        for axis, kernel in enumerate(self.kernels, start=1):
            earlier_axes_pass = estimates[0, :axis].max() <= stop_at
            if not earlier_axes_pass:
                # The remaining axes have failed with an earlier one. Their p-values are only lower
                # bounds, so their intervals reach up to 1.
                estimates[2, axis:] = 1
                break
            level = f"{self.draws.level} for axis {axis + 1}"
            outcome = counter.run(kernel, dataclasses.replace(self.draws, level=level))
            estimates[:, axis] = np.maximum(estimates[:, axis], outcome.p[:, 0])
            p_weighted[axis] = outcome.p[0, 0]
            permutations[axis] = outcome.permutations
        both = {"p_robust": robust.p_value, "p_weighted": p_weighted, "n_weighted": permutations}
        return dataclasses.replace(
            robust,
            scheme="combined",
            estimates=non_decreasing(estimates),
            extra=robust.extra | both,
        )
