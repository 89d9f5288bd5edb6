"""What the fits of distances offer: the tests of a constrained fit, with cautions of their own."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ordination_xp.errors import warn
from ordination_xp.fits.distance import DbrdaFit, DispersionFit
from ordination_xp.inference.counting import Counter
from ordination_xp.inference.hypotheses import Hypotheses, Request
from ordination_xp.inference.offers.constrained import ConstrainedOffer
from ordination_xp.inference.results import PermutationTest
from ordination_xp.methods.dispersion import from_centroids
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import to_numpy

#: Groups are unequal from this ratio of their sizes on, if their spreads bias F by this factor.
_UNEQUAL_SIZES, _BIAS = 1.25, 1.03


class DbrdaOffer(ConstrainedOffer):
    """PERMANOVA."""

    fit: DbrdaFit

    def tests(self) -> tuple[str | None, ...]:
        return None, *BY_TERM, "axis", "pairs"

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        return super().hypotheses(plan, request).replace(whole=float(self.fit.gram.total_squares()))

    def review(self, test: PermutationTest, plan: Plan, counter: Counter) -> None:
        """Also warn of groups that differ both in size and in spread (Anderson & Walsh 2013)."""
        super().review(test, plan, counter)
        fit = self.fit
        for block, start in (one for one in fit.env_model.located() if one[0].is_factor):
            codes = to_numpy(fit.solution.rows.variables)[
                :, start : start + len(block.names)
            ].argmax(1)
            sizes = np.bincount(codes)
            if sizes.min() < 3 or sizes.max() < _UNEQUAL_SIZES * sizes.min():
                continue
            members = fit.place.floats(codes[:, None] == np.arange(len(sizes)))
            squares = to_numpy(from_centroids(fit.gram, members)) * (sizes / (sizes - 1))[codes]
            means = np.bincount(codes, squares) / sizes
            # The visits of a subject are one piece of evidence.
            units = np.arange(len(codes)) if plan.subjects is None else plan.subjects
            radii = pd.Series(np.sqrt(squares.clip(0))).groupby([codes, units]).mean()
            f, df = _f_ratio(radii.to_numpy(), radii.index.get_level_values(0).to_numpy())
            between, within = (
                np.average(means, weights=w) for w in (len(codes) - sizes, sizes - 1)
            )
            if max(between, within) > _BIAS * min(between, within) and fdtrc(*df, f) < 0.01:
                warn(
                    f"The groups of '{block.term.name}' differ in size, and in dispersion. The "
                    "test may take that for a difference between their centres, or miss one. "
                    "Compare them with dispersion."
                )


class DispersionOffer(ConstrainedOffer):
    """The analysis of variance of the distances to the centres."""

    fit: DispersionFit

    def tests(self) -> tuple[str | None, ...]:
        return None, "pairs"

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        return super().hypotheses(plan, request).replace(total=None)

    def review(self, test: PermutationTest, plan: Plan, counter: Counter) -> None:
        """Warn where the sizes of the groups alone would add much to the F-ratio."""
        codes, radii = pd.factorize(self.fit.groups)[0], to_numpy(self.fit.to_centre)
        sizes = np.bincount(codes)
        bias = radii.mean() * np.sqrt(1 - 1 / sizes)[codes]
        within = radii - (np.bincount(codes, radii) / sizes)[codes]
        if not self.fit.is_adjusted and _f_ratio(bias + within, codes)[0] > 0.2:
            warn(
                "Small groups lie closer to their own centres, which this test may take for less "
                "dispersion.",
                "Fit with `bias_adjust=True`.",
            )


def _f_ratio(values: np.ndarray, groups: np.ndarray) -> tuple[float, tuple[int, int]]:
    sizes = np.bincount(groups)
    means, df = (
        (np.bincount(groups, values) / sizes)[groups],
        (len(sizes) - 1, len(values) - len(sizes)),
    )
    return means.var() * df[1] / max(np.mean((values - means) ** 2) * df[0], 1e-300), df
