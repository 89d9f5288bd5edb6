"""The commands of the methods: each reads its tables, and returns a fit."""

import dataclasses
from typing import Annotated, Any, Literal, get_args

import pandas as pd

import ordination_xp as ox
from ordination_xp.cli.app import command
from ordination_xp.cli.options import (
    Community,
    DropMissing,
    Env,
    EnvFormula,
    Following,
    Formula,
    Resampling,
    Table,
    Testing,
    TraitFormula,
    Traits,
    Validating,
    file_option,
    model_option,
)
from ordination_xp.cli.preparation import Preparing, Transform
from ordination_xp.cli.run import Run
from ordination_xp.errors import InputError, check_choice, warn
from ordination_xp.files.cells import as_text

MAIN, RELATED = "Main methods", "Prediction and calibration"
ONE, PAIRS, TRAITS = "One table", "Groups and pairs of tables", "Traits"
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
        (sites,) = run.read_env(self.env)
        tables = run.abundances(path), run.matched(sites if self.formula is None else run.env)
        return run.fit(*tables, self.formula, drop_missing=self.drop_missing, **keywords)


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
        sites, species = run.read_env(self.env, self.traits)
        sites = sites if self.env_formula is None else run.env
        run.env = species if run.name == "snc_rda" else run.env
        keywords |= {key: value for key, value in vars(self).items() if "_" in key}
        takes_logs = bool(keywords.get("log_ratio"))
        community = run.abundances(path, not takes_logs, used_later=takes_logs)
        if run.preparing != Preparing():
            species = (
                species[species.index.isin(community.columns)]
                if len(species) > community.shape[1]
                else species
            )
        return run.fit(community, run.matched(sites), species, **keywords)


@command(
    ONE,
    Testing,
    Following,
    dca="Detrended correspondence analysis, with gradient lengths.",
    nonsymmetric_ca="Non-symmetric CA: rare species get no extra weight.",
)
@command(
    MAIN,
    Testing,
    Following,
    Resampling,
    ca="Correspondence analysis: the main gradients in one community.",
)
def _unconstrained(run: Run, community: Community, env: SiteTable = None) -> ox.Fit:
    run.read_env(env)
    return run.fit(run.abundances(community))


@command(
    RELATED,
    Validating,
    cca_pls="CCA by partial least squares, for many or correlated variables.",
    wa="Weighted averaging: infer variables from a community.",
    wa_pls="Weighted averaging partial least squares.",
)
def _constrained(run: Run, community: Community, model: SiteModel) -> ox.Fit:
    if run.name == "wa" and run.computing.n_axes:
        raise InputError("wa has no axes to choose; wa-pls has.")
    return model.fit(run, community)


def _penalty(text: str | None) -> Any:
    """Read --ridge. What is no number is passed on, for the method to explain."""

    def one(part: str) -> float | str:
        try:
            return float(part)
        except ValueError:
            return part.strip()

    first, *others = map(one, (text or "0").split(","))
    return (first, *others) if others else first


@command(MAIN, Testing, Following, Validating, Resampling)
def cca(run: Run, community: Community, model: SiteModel, ridge: Ridge = None) -> ox.Fit:
    """Canonical correspondence analysis: a community against its environment."""
    return model.fit(run, community, ridge=_penalty(ridge))


@command(MAIN, Testing, Following, Validating, Resampling)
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


@command(MAIN, Testing, Validating, Resampling)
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
) -> ox.Fit:
    """Co-correspondence analysis: one community against another."""
    run.read_env(env)
    of_predictor = run.preparing
    if predictor_transform is not None:
        check_choice("--predictor-transform", predictor_transform, ("none", *get_args(Transform)))
        own: Any = None if predictor_transform == "none" else predictor_transform
        of_predictor = dataclasses.replace(of_predictor, transform=own)
    tables = run.abundances(community), run.abundances(predictor, preparing=of_predictor)
    return run.fit(
        *map(run.matched, tables), method=method, site_weights=site_weights, detrend=detrend
    )


@command(ONE, Testing, Following)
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
    ONE,
    mca="Multiple correspondence analysis of factors.",
    hill_smith="Hill–Smith analysis of numbers and factors.",
)
def _of_variables(run: Run, table: Table, drop_missing: DropMissing = False) -> ox.Fit:
    return run.fit(*run.read_env(table), drop_missing=drop_missing)


@command(ONE)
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
    for name, _, listed in (text.partition("=") for text in ordered or []):
        levels = pd.Index([level.strip() for level in listed.split(",")])
        values = rows[name].map(as_text, na_action="ignore") if name in rows else None
        if values is None or levels.has_duplicates or not values.dropna().isin(levels).all():
            raise InputError(
                f"--ordered {name} must be a column, with each of its levels listed once."
            )
        rows[name] = pd.Categorical(values, levels, ordered=True)
    return run.fit(rows, drop_missing=drop_missing)


@command(ONE, fuzzy_ca="CA of fuzzy-coded variables.", fuzzy_pca="PCA of fuzzy-coded variables.")
def _fuzzy(
    run: Run,
    table: Table,
    blocks: Annotated[str, model_option("The columns of each variable, such as 7,6,6.")],
) -> ox.Fit:
    if not all(size.strip().isdecimal() for size in blocks.split(",")):
        raise InputError(f"--blocks must be whole numbers with commas between, not '{blocks}'.")
    return run.fit(run.abundances(table, False), [int(size) for size in blocks.split(",")])


@command(ONE)
def decentred_ca(run: Run, community: Community, env: Env, weights: Column) -> ox.Fit:
    """CA against given site weights, such as the sampling effort."""
    run.read_env(env)
    return run.fit(run.abundances(community), run.column(weights))


@command(PAIRS, Testing, Following, Resampling)
def rda(run: Run, table: Table, model: SiteModel, scale: Scale = False) -> ox.Fit:
    """Redundancy analysis: a PCA constrained by the environment."""
    return model.fit(run, table, scale=scale)


def _base(run: Run, path: str, kind: str) -> Any:
    """Return the analysis of one table that another starts from."""
    placement: Any = {"backend": run.computing.backend, "dtype": run.computing.dtype}
    if kind == "hill-smith":
        return ox.hill_smith(*run.files.variables(path), **placement)
    if kind == "ca":
        return ox.ca(run.abundances(path), n_axes=1, **placement)
    table = run.abundances(path)
    if kind == "pca" and run.preparing.transform is not None:
        warn(
            "The table has been transformed, and standardising its columns undoes much of that.",
            "Keep the transform with `base=centred-pca`.",
        )
    return ox.pca(table, scale=kind == "pca", n_axes=1, **placement)


@command(PAIRS, within="Ordinate what varies within groups of rows.")
@command(
    PAIRS,
    Testing,
    between="The differences between groups of rows.",
    discriminant="Discriminant analysis of groups of rows.",
)
def _grouped(run: Run, table: Table, env: Env, groups: Column, base: Base = "pca") -> ox.Fit:
    run.read_env(env)
    method = getattr(ox, run.name)
    return method(_base(run, table, base), run.column(groups), n_axes=run.computing.n_axes)


@command(PAIRS, Testing)
def coinertia(run: Run, table: Table, env: Env, base: Base = "pca") -> ox.Fit:
    """Co-inertia of TABLE with a Hill–Smith analysis of --env."""
    (sites,), first = run.read_env(env), _base(run, table, base)
    kept = sites[~sites.index.isin(first.dropped_sites)]
    second = ox.hill_smith(
        kept, row_weights=first.site_weights, backend=first.backend, dtype=first.placement.dtype
    )
    return ox.coinertia(first, second, n_axes=run.computing.n_axes)


@command(PAIRS, Testing)
def omi(run: Run, community: Community, env: Env, drop_missing: DropMissing = False) -> ox.Fit:
    """Outlying mean index analysis of species' niches."""
    return run.fit(
        run.abundances(community), *map(run.matched, run.read_env(env)), drop_missing=drop_missing
    )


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
@command(TRAITS, Testing, rlq="RLQ analysis: the covariance of traits and environment.")
def _with_traits(run: Run, community: Community, model: TraitModel) -> ox.Fit:
    return model.fit(run, community)


@command(TRAITS, Testing)
def dc_pca(
    run: Run,
    community: Community,
    model: TraitModel,
    log_ratio: Annotated[bool, model_option("Weighted log-ratio analysis.", "--log-ratio")] = False,
) -> ox.Fit:
    """Double constrained PCA, or log-ratio analysis."""
    added = run.files.pseudocount if log_ratio else None
    return model.fit(run, community, log_ratio=log_ratio, pseudocount=added or 0.0)
