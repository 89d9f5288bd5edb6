"""The notes that tell the reader of a report what the less plain numbers in its tables are."""

from typing import Any

from ordination_xp.inference.testing.results import PermutationTest

_OF_SUBJECTS = (
    "A term that is constant within subjects is tested by exchanging whole subjects, and one that "
    "changes within them by flipping the signs of those changes. Each F is measured against the "
    "residual of that stratum alone. A whole model's inertia is the sum of its two strata's"
)
_OF_ADJUSTED_SHARE = (
    "This adjusted R² takes away what the draws explain on average, and so allows for any design. "
    "The fit's own adjusted R² comes from a formula, which takes the sites as independent"
)
_OF_SPECIES = (
    "R² is the share that is fitted of a species' inertia, after any covariates. The direction is "
    "that of its largest regression coefficient, for which a level is compared with its factor's "
    "first; it means little where p is large"
)
_OF_VARIABLES_ALONE = (
    "R² is a share of the inertia of the sites where the variable is known. That inertia includes "
    "any negative eigenvalues, which a PCoA leaves out"
)
_OF_COCA_AXES = (
    "To test an axis, the earlier ones are removed and the rest is fitted again, so its inertia "
    "can differ a little from that in the fit. No axis gets a smaller p than the one before it"
)


def notes_on(part: Any) -> list[str]:
    """Return the notes on the tables of a fit or another result, without their full stops."""
    if not isinstance(part, PermutationTest):
        return []
    method = part.about[0] if part.about else ""
    applies = {
        _OF_SUBJECTS: "permuted" in part.extra,
        _OF_ADJUSTED_SHARE: "adjusted_r2" in part.extra,
        _OF_SPECIES: "direction" in part.extra,
        _OF_VARIABLES_ALONE: part.by == "alone" and method == "dbrda",
        _OF_COCA_AXES: method == "coca" and len(part.rows) > 1,
    }
    return [note for note, is_needed in applies.items() if is_needed]
