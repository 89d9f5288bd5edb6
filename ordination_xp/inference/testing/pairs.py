"""Each pair of a factor's levels, as a fit of those rows alone."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from ordination_xp.errors import InputError, TooLargeError, a_few
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.inference.testing.hypotheses import Contrast
from ordination_xp.permutations.plans import Plan, is_count
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Model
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
    if not all(is_count(plan.wanted) for plan in plans.values()):
        raise InputError("Each pair has rows of its own, so give a number of permutations.")
    term = _named_term(model, name)
    levels, level_of_site = _levels_of(fit, term)
    if len(levels) > _MOST_LEVELS:
        raise TooLargeError(
            f"'{term.name}' has {len(levels)} levels, and pairs take at most {_MOST_LEVELS}."
        )

    # Two cells of a:b differ in a, in b or in both, so all of those terms are tested together.
    terms = model.terms()
    tested = [column for one in terms if term.contains(one) for column in terms[one]]
    others = [one for one in terms if not term.contains(one) and not one.contains(term)]
    given = [column for one in others for column in terms[one]]
    own_term = term if len(term.factors) == 1 else None
    contrast = Contrast("env", tuple(tested), tuple(given), own_term)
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


def _named_term(model: Model, name: str | None) -> Term:
    """Return the factor, or the combination "a:b" of factors, whose pairs are to be tested."""
    factors = {
        block.term.name: block.term for block, _ in model.blocks_with_starts() if block.is_factor
    }
    if name is None and len(factors) == 1:
        return next(iter(factors.values()))
    name = str(name).replace("`", "")  # a formula quotes an odd name in backticks
    if name in factors:
        return factors[name]
    parts = [part.strip() for part in name.split(":")]
    for interaction in model.cells():
        if sorted(parts) == sorted(interaction.name.split(":")):
            return interaction
    if len(set(parts)) > 1 and all(part in factors for part in parts):
        return Term(tuple(factors[part].factors[0] for part in parts))
    choices = [*factors, *(interaction.name for interaction in model.cells())]
    raise InputError(
        f"The fit has the factors {a_few(choices) or 'none'}.", "Name one with `term=`."
    )


def _levels_of(fit: ConstrainedFit, term: Term) -> tuple[list[str], np.ndarray]:
    """Return the names of a factor's levels, or of the cells of several, and each site's number."""
    if len(term.factors) > 1:
        encoder, frame, _ = fit.env_model.sources[-1]
        assert frame is not None
        cells = encoder.cells(term, frame)
        return list(cells), np.argmax(list(cells.values()), axis=0)
    block, start = next(one for one in fit.env_model.blocks_with_starts() if one[0].term == term)
    # Each column is called by the factor's name, one separating character, and the level.
    levels = [column_name[len(term.name) + 1 :] for column_name in block.names]
    # A factor has an indicator column for each of its levels.
    indicators = to_numpy(fit.solution.rows.variables)[:, start : start + len(levels)]
    return levels, indicators.argmax(axis=1)
