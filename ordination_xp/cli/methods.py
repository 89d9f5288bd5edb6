"""The commands of the methods: each reads its tables, and returns a fit.

The docstring of a command is its text in `--help`. A private function serves several commands,
whose names and texts its decorators give; `run.name` says which of them is running.
"""

import dataclasses
from typing import Annotated, Any, Literal, get_args

import pandas as pd

import ordination_xp as ox
from ordination_xp.cli.app import command
from ordination_xp.cli.options import (
    BootstrapOptions,
    Community,
    DropMissing,
    Env,
    EnvFormula,
    FollowUpOptions,
    Formula,
    Table,
    TestOptions,
    TraitFormula,
    Traits,
    ValidationOptions,
    file_option,
    model_option,
)
from ordination_xp.cli.preparation import PreparationOptions, Transform
from ordination_xp.cli.run import Run
from ordination_xp.errors import InputError, check_choice, warn
from ordination_xp.files.cells import as_text

# The panels under which `--help` lists the commands.
MAIN = "Main methods"
PREDICTION = "Prediction and calibration"
ONE_TABLE = "One table"
PAIRS = "Groups and pairs of tables"
TRAITS = "Traits"
SiteTable = Annotated[
    str | None, file_option("Sites × variables, for the options that name a column.")
]
Scale = Annotated[bool, model_option("Standardise the columns, or only centre them.")]
Column = Annotated[str, model_option("A column of --env.", metavar="COLUMN")]
Ridge = Annotated[
    str | None,
    model_option("A penalty, or cv to tune it. With traits, 0.5,cv gives each side its own."),
]
Base = Annotated[
    Literal["pca", "centred-pca", "ca", "hill-smith"],
    model_option("The analysis of TABLE to start from."),
]


@dataclasses.dataclass(frozen=True)
class SiteModel:
    """The table and formula of a method that relates a table to the environment."""

    env: Env
    formula: Formula = None
    drop_missing: DropMissing = False

    def fit(self, run: Run, path: str, **keywords: Any) -> ox.Fit:
        """Read the tables, and run the command's method on them."""
        (env,) = run.read_env(self.env)
        community = run.abundances(path)
        # A formula may name any column, even that of the subjects.
        env = run.without_left_out(env if self.formula is None else run.env)
        return run.fit(community, env, self.formula, drop_missing=self.drop_missing, **keywords)


@dataclasses.dataclass(frozen=True)
class TraitModel:
    """The tables and formulas of a method that relates traits to the environment."""

    env: Env
    traits: Traits
    env_formula: EnvFormula = None
    trait_formula: TraitFormula = None
    drop_missing: DropMissing = False

    def fit(self, run: Run, path: str, **keywords: Any) -> ox.Fit:
        """Read the tables, and run the command's method on them."""
        env, traits = run.read_env(self.env, self.traits)
        if self.env_formula is not None:
            env = run.env  # a formula may name any column, even that of the subjects
        if run.name == "snc_rda":
            run.env = traits  # its rows are the species, so options name columns of the traits
        takes_logs = bool(keywords.get("log_ratio"))
        community = run.abundances(path, may_be_sparse=not takes_logs, takes_pseudocount=takes_logs)
        if run.preparation != PreparationOptions() and len(traits) > community.shape[1]:
            # Species that were filtered out on purpose need no warning.
            traits = traits[traits.index.isin(community.columns)]
        return run.fit(
            community,
            run.without_left_out(env),
            traits,
            **keywords,
            env_formula=self.env_formula,
            trait_formula=self.trait_formula,
            drop_missing=self.drop_missing,
        )


@command(
    ONE_TABLE,
    TestOptions,
    FollowUpOptions,
    dca="Detrended correspondence analysis, with gradient lengths.",
    nonsymmetric_ca="Non-symmetric CA: rare species get no extra weight.",
)
@command(
    MAIN,
    TestOptions,
    FollowUpOptions,
    BootstrapOptions,
    ca="Correspondence analysis: the main gradients in one community.",
)
def _unconstrained(run: Run, community: Community, env: SiteTable = None) -> ox.Fit:
    run.read_env(env)
    return run.fit(run.abundances(community))


@command(
    PREDICTION,
    ValidationOptions,
    cca_pls="CCA by partial least squares, for many or correlated variables.",
    wa="Weighted averaging: infer variables from a community.",
    wa_pls="Weighted averaging partial least squares.",
)
def _constrained(run: Run, community: Community, model: SiteModel) -> ox.Fit:
    if run.name == "wa" and run.compute.n_axes:
        raise InputError("wa has no axes to choose; wa-pls has.")
    return model.fit(run, community)


def _penalty(text: str | None) -> Any:
    """Read --ridge as one penalty, or as a tuple with one for each side."""
    penalties: list[float | str] = []
    for word in (text or "0").split(","):
        try:
            penalties.append(float(word))
        except ValueError:
            penalties.append(word.strip())  # "cv", or a mistake that the method will explain
    if len(penalties) == 1:
        return penalties[0]
    return tuple(penalties)


@command(MAIN, TestOptions, FollowUpOptions, ValidationOptions, BootstrapOptions)
def cca(run: Run, community: Community, model: SiteModel, ridge: Ridge = None) -> ox.Fit:
    """Canonical correspondence analysis: a community against its environment."""
    return model.fit(run, community, ridge=_penalty(ridge))


@command(MAIN, TestOptions, FollowUpOptions, ValidationOptions, BootstrapOptions)
def dc_ca(
    run: Run,
    community: Community,
    model: TraitModel,
    equal_site_weights: Annotated[
        bool, model_option("Divide each site by its total first.", "--equal-site-weights")
    ] = False,
    ridge: Ridge = None,
) -> ox.Fit:
    """Double constrained CA: species' traits against the environment."""
    return model.fit(run, community, equal_site_weights=equal_site_weights, ridge=_penalty(ridge))


@command(MAIN, TestOptions, ValidationOptions, BootstrapOptions)
def coca(
    run: Run,
    community: Community,
    predictor: Annotated[str, file_option("A second community at the same sites.")],
    method: Annotated[
        Literal["predictive", "symmetric"],
        model_option("Predict COMMUNITY, or describe both alike."),
    ] = "predictive",
    site_weights: Annotated[
        Literal["response", "mean"], model_option("The totals of COMMUNITY, or the mean of both.")
    ] = "response",
    detrend: Annotated[
        int | None, model_option("Detrend by polynomials of this degree; 2 removes an arch.", min=0)
    ] = None,
    predictor_transform: Annotated[
        str | None,
        model_option(
            "Another transform for the predictor than --transform, or none.", metavar="TRANSFORM"
        ),
    ] = None,
    env: SiteTable = None,
    covariates: Annotated[
        str | None,
        model_option(
            "Columns of --env to remove from both communities, such as a batch.",
            metavar="COLUMN,...",
        ),
    ] = None,
    drop_missing: DropMissing = False,
) -> ox.Fit:
    """Co-correspondence analysis: one community against another."""
    run.read_env(env)
    predictor_preparation = run.preparation
    if predictor_transform is not None:
        check_choice("--predictor-transform", predictor_transform, ("none", *get_args(Transform)))
        transform: Any = None if predictor_transform == "none" else predictor_transform
        predictor_preparation = dataclasses.replace(run.preparation, transform=transform)
    # Read both first: a site that is filtered out of either table leaves the other too.
    response_table = run.abundances(community)
    predictor_table = run.abundances(predictor, preparation=predictor_preparation)
    return run.fit(
        run.without_left_out(response_table),
        run.without_left_out(predictor_table),
        method=method,
        site_weights=site_weights,
        detrend=detrend,
        covariates=covariates and run.without_left_out(run.columns(covariates)),
        drop_missing=drop_missing,
    )


@command(ONE_TABLE, TestOptions, FollowUpOptions)
def pca(
    run: Run,
    table: Table,
    scale: Annotated[
        bool | None,
        model_option(
            "Standardise the columns, which is the default, or only centre them.",
            "--scale/--no-scale",
            show_default=False,
        ),
    ] = None,
    env: SiteTable = None,
) -> ox.Fit:
    """Principal component analysis."""
    run.read_env(env)
    return run.fit(run.abundances(table), scale=scale)


@command(
    ONE_TABLE,
    mca="Multiple correspondence analysis of factors.",
    hill_smith="Hill–Smith analysis of numbers and factors.",
)
def _of_variables(run: Run, table: Table, drop_missing: DropMissing = False) -> ox.Fit:
    return run.fit(*run.read_env(table), drop_missing=drop_missing)


@command(ONE_TABLE)
def mixed(
    run: Run,
    table: Table,
    ordered: Annotated[
        list[str] | None,
        model_option("An ordered factor; may be repeated.", metavar="NAME=LOW,MID,HIGH"),
    ] = None,
    drop_missing: DropMissing = False,
) -> ox.Fit:
    """Numbers, factors and ordered factors."""
    (rows,) = run.read_env(table)
    for definition in ordered or []:
        name, _, listed = definition.partition("=")
        levels = pd.Index([level.strip() for level in listed.split(",")])
        rows[name] = _ordered_factor(rows, name, levels)
    return run.fit(rows, drop_missing=drop_missing)


def _ordered_factor(table: pd.DataFrame, name: str, levels: pd.Index) -> pd.Categorical:
    """Return a column as a factor with these levels, from the lowest to the highest."""
    if name in table and not levels.has_duplicates:
        # The levels were typed as text, but the column may have been read as numbers.
        values = table[name].map(as_text, na_action="ignore")
        if values.dropna().isin(levels).all():
            return pd.Categorical(values, levels, ordered=True)
    raise InputError(f"--ordered {name} must be a column, with each of its levels listed once.")


@command(
    ONE_TABLE, fuzzy_ca="CA of fuzzy-coded variables.", fuzzy_pca="PCA of fuzzy-coded variables."
)
def _fuzzy(
    run: Run,
    table: Table,
    blocks: Annotated[str, model_option("The columns of each variable, such as 7,6,6.")],
) -> ox.Fit:
    sizes = blocks.split(",")
    if not all(size.strip().isdecimal() for size in sizes):
        raise InputError(f"--blocks must be whole numbers with commas between, not '{blocks}'.")
    return run.fit(run.abundances(table, may_be_sparse=False), [int(size) for size in sizes])


@command(ONE_TABLE)
def decentred_ca(run: Run, community: Community, env: Env, weights: Column) -> ox.Fit:
    """CA against given site weights, such as the sampling effort."""
    run.read_env(env)
    return run.fit(run.abundances(community), run.column(weights))


@command(PAIRS, TestOptions, FollowUpOptions, BootstrapOptions)
def rda(run: Run, table: Table, model: SiteModel, scale: Scale = False) -> ox.Fit:
    """Redundancy analysis: a PCA constrained by the environment."""
    return model.fit(run, table, scale=scale)


def _base(run: Run, path: str, kind: str) -> Any:
    """Return the analysis of one table that another starts from."""
    placement: Any = {"backend": run.compute.backend, "dtype": run.compute.dtype}
    if kind == "hill-smith":
        return ox.hill_smith(*run.files.variables(path), **placement)
    # Only the table and its weights are used, so one axis is enough.
    if kind == "ca":
        return ox.ca(run.abundances(path), n_axes=1, **placement)
    table = run.abundances(path)
    if kind == "pca" and run.preparation.transform is not None:
        warn(
            "The table has been transformed, and standardising its columns undoes much of that.",
            "Keep the transform with `base=centred-pca`.",
        )
    return ox.pca(table, scale=kind == "pca", n_axes=1, **placement)


@command(PAIRS, within="Ordinate what varies within groups of rows.")
@command(
    PAIRS,
    TestOptions,
    between="The differences between groups of rows.",
    discriminant="Discriminant analysis of groups of rows.",
)
def _grouped(run: Run, table: Table, env: Env, groups: Column, base: Base = "pca") -> ox.Fit:
    run.read_env(env)
    method = getattr(ox, run.name)
    return method(_base(run, table, base), run.column(groups), n_axes=run.compute.n_axes)


@command(PAIRS, TestOptions)
def coinertia(run: Run, table: Table, env: Env, base: Base = "pca") -> ox.Fit:
    """Co-inertia of TABLE with a Hill–Smith analysis of --env."""
    (sites,) = run.read_env(env)
    first = _base(run, table, base)
    # Co-inertia needs the same sites, with the same weights, in both analyses.
    kept = sites[~sites.index.isin(first.dropped_sites)]
    second = ox.hill_smith(
        kept, row_weights=first.site_weights, backend=first.backend, dtype=first.placement.dtype
    )
    return ox.coinertia(first, second, n_axes=run.compute.n_axes)


@command(PAIRS, TestOptions)
def omi(run: Run, community: Community, env: Env, drop_missing: DropMissing = False) -> ox.Fit:
    """Outlying mean index analysis of species' niches."""
    abundances = run.abundances(community)
    (sites,) = run.read_env(env)
    return run.fit(abundances, run.without_left_out(sites), drop_missing=drop_missing)


@command(PAIRS)
def dpcoa(
    run: Run,
    community: Community,
    distances: Annotated[str, file_option("A square table of distances between the species.")],
) -> ox.Fit:
    """Double principal coordinate analysis: sites by how their species differ."""
    return run.fit(run.abundances(community), *run.files.variables(distances))


@command(
    TRAITS,
    cwm_rda="RDA of community-weighted means on the environment.",
    snc_rda="RDA of species niche centroids on the traits.",
)
@command(TRAITS, TestOptions, rlq="RLQ analysis: the covariance of traits and environment.")
def _with_traits(run: Run, community: Community, model: TraitModel) -> ox.Fit:
    return model.fit(run, community)


@command(TRAITS, TestOptions)
def dc_pca(
    run: Run,
    community: Community,
    model: TraitModel,
    log_ratio: Annotated[bool, model_option("Weighted log-ratio analysis.", "--log-ratio")] = False,
) -> ox.Fit:
    """Double constrained PCA, or log-ratio analysis."""
    pseudocount = run.files.pseudocount if log_ratio else None
    return model.fit(run, community, log_ratio=log_ratio, pseudocount=pseudocount or 0.0)
