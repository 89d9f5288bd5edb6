"""Each pair of a factor's levels, as a fit of those rows alone."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from ordination_xp.errors import InputError, TooLargeError, a_few
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.inference.testing.hypotheses import Contrast
from ordination_xp.permutations.plans import Plan, is_count
from ordination_xp_backends import to_numpy

#: Fifty levels already make 1,225 pairs, each with a fit and a test of its own.
_MOST_LEVELS = 50


def pairs_of(
    fit: ConstrainedFit, name: str | None, plans: dict[str, Plan]
) -> Iterator[tuple[ConstrainedFit, dict[str, Contrast], dict[str, Plan]]]:
    """Yield the fit, the one contrast and the plans for each pair of the named factor's levels.

    Permuting all rows would let a level far from the rest into the null of the other pairs.
    """
    model = fit.env_model
    factors = {
        block.term.name: (block, start)
        for block, start in model.blocks_with_starts()
        if block.is_factor
    }
    if name is not None:
        name = str(name).replace("`", "")  # a formula quotes an odd name in backticks
    elif len(factors) == 1:
        name = next(iter(factors))
    if name is None or name not in factors:
        raise InputError(
            f"The fit has the factors {a_few(factors) or 'none'}.", "Name one with `term=`."
        )
    if not all(is_count(plan.wanted) for plan in plans.values()):
        raise InputError("Each pair has rows of its own, so give a number of permutations.")
    block, start = factors[name]
    # Each column is called by the factor's name, one separating character, and the level.
    levels = [column_name[len(name) + 1 :] for column_name in block.names]
    if len(levels) > _MOST_LEVELS:
        raise TooLargeError(
            f"'{name}' has {len(levels)} levels, and pairs take at most {_MOST_LEVELS}."
        )

    # A factor has an indicator column for each of its levels.
    indicators = to_numpy(fit.solution.rows.variables)[:, start : start + len(levels)]
    level_of_site = indicators.argmax(axis=1)
    term = block.term
    contrast = Contrast("env", model.terms()[term], model.preceding("type2")[term], term)
    for first, second in itertools.combinations(range(len(levels)), 2):
        is_in_pair = np.isin(level_of_site, (first, second))
        pair_fit = fit.on_rows(is_in_pair)
        # Species that these sites lack leave the fit, and so the design of the species too.
        kept = {"sites": is_in_pair, "species": pair_fit.species.kept[fit.species.kept]}
        pair_plans = {
            key: dataclasses.replace(plan, layout=plan.layout.where(kept[key]))
            for key, plan in plans.items()
        }
        yield pair_fit, {f"{levels[first]} vs {levels[second]}": contrast}, pair_plans
