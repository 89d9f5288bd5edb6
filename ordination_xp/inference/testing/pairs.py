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

_MOST_LEVELS = 50


def pairs_of(
    fit: ConstrainedFit, name: str | None, plans: dict[str, Plan]
) -> Iterator[tuple[ConstrainedFit, dict[str, Contrast], dict[str, Plan]]]:
    """Yield for each pair its fit, its one row, and what may be drawn.

    Permuting all rows would let a level far from the rest into the null of the other pairs.
    """
    model = fit.env_model
    factors = {
        block.term.name: (block, start) for block, start in model.located() if block.is_factor
    }
    name = next(iter(factors)) if name is None and len(factors) == 1 else str(name).replace("`", "")
    if name not in factors:
        raise InputError(
            f"The fit has the factors {a_few(factors) or 'none'}.", "Name one with `term=`."
        )
    if not all(is_count(plan.wanted) for plan in plans.values()):
        raise InputError("Each pair has rows of its own, so give a number of permutations.")
    (block, start), levels = (
        factors[name],
        [level[len(name) + 1 :] for level in factors[name][0].names],
    )
    if len(levels) > _MOST_LEVELS:
        raise TooLargeError(
            f"'{name}' has {len(levels)} levels, and pairs take at most {_MOST_LEVELS}."
        )
    codes = to_numpy(fit.solution.rows.variables)[:, start : start + len(levels)].argmax(axis=1)
    contrast = Contrast(
        "env", model.terms()[block.term], model.preceding("type2")[block.term], block.term
    )
    for first, second in itertools.combinations(range(len(levels)), 2):
        part = fit.on_rows(rows := np.isin(codes, (first, second)))
        masks = {"sites": rows, "species": part.species.kept[fit.species.kept]}
        own = {
            key: dataclasses.replace(plan, layout=plan.layout.where(masks[key]))
            for key, plan in plans.items()
        }
        yield part, {f"{levels[first]} vs {levels[second]}": contrast}, own
