"""The facts about each method, so that tests, figures and reports need not know methods by name.

A method declares these facts in its own module, with `declare_method`. A fit finds them by the name
in its field `method`, so they also hold for fits that an earlier release stored.
"""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodInfo:
    """The facts about one method. The defaults are those of a plain duality diagram."""

    #: The paper that a report cites for the method.
    source: str = "Dray & Dufour 2007"

    # What the rows, the columns and the inertia are.

    #: What the rows are called. In an analysis of species niche centroids they are the species.
    row_noun: str = "sites"
    #: What a figure calls the variables that constrain the rows.
    variables_noun: str = "environment"
    #: What the eigenvalues add up to.
    inertia_noun: str = "inertia"
    #: Whether it analyses distances, so that any species are only correlations with its axes.
    is_of_distances: bool = False
    #: Whether it ordinates what the model of another fit has left unexplained.
    is_residual: bool = False
    #: Whether its columns are species, although it does not treat them as abundances.
    has_species_as_columns: bool = False
    #: Whether the number of its columns means anything to a reader.
    counts_columns: bool = True
    #: Whether its variables are the table itself, and not predictors of it.
    ordinates_its_variables: bool = False
    #: Whether its columns are numeric variables, none of which has to depend on the others.
    has_independent_columns: bool = False
    #: Whether the sites have weights from outside the table, which new sites would lack.
    has_reference_weights: bool = False
    #: Whether the species of the fit are those of its predictor, as in a calibration.
    has_species_as_predictors: bool = False
    #: Whether standardised columns are standardised anew when some of the rows are tested alone.
    restandardises_subsets: bool = False

    # Figures.

    #: Whether columns are drawn as arrows, as befits a linear response. None leaves that to the
    #: analysis that the fit was built on.
    has_arrows_for_columns: bool | None = False
    #: Whether its columns have scores that are worth drawing or exporting.
    has_species_scores: bool = True
    #: Whether `ox.plots.correlation_circle` can draw it even without predictors.
    has_correlation_circle: bool = False

    # Inference.

    #: Why it has no permutation test, if the reason is not just a lack of predictors.
    why_untested: str | None = None
    #: Whether it can be tested by flipping signs, with `scheme="robust"`.
    has_robust_test: bool = False
    #: Whether simulations have shown that its test holds in space and on a tree.
    has_spectral_test: bool = False
    #: What to do when the site totals follow the predictors, for a method that weighs by them.
    depth_hint: str | None = None
    #: Whether `bootstrap` can resample it.
    has_bootstrap: bool = False
    #: Whether `forward_selection` can choose among its terms, if it has any.
    has_selection: bool = True
    #: Whether `cross_validate` can judge its predictions.
    has_cross_validation: bool = False
    #: Whether its species are a sample too, so that they are resampled and can be left out.
    has_sampled_species: bool = False


_METHODS: dict[str, MethodInfo] = {}


def declare_method(*names: str, info: MethodInfo) -> None:
    """Record the facts about one method, or about several that share them."""
    _METHODS.update(dict.fromkeys(names, info))


def info_of(name: str) -> MethodInfo:
    """Return the facts about a method; the defaults for one that declared none."""
    return _METHODS.get(name, MethodInfo())
