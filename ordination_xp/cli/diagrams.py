"""The commands of the wider family of duality diagrams."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.analysis import Request, analyse
from ordination_xp.cli.app import command
from ordination_xp.cli.files import Files
from ordination_xp.cli.methods import SiteTable, TraitModel, unconstrained
from ordination_xp.cli.options import (
    Community,
    Computing,
    DropMissing,
    Env,
    Formula,
    Output,
    Running,
    Table,
    Testing,
    file_option,
    option,
)
from ordination_xp.errors import InputError
from ordination_xp.files.values import as_text
from ordination_xp.fits.diagram import DiagramFit

ONE, PAIRS, TRAITS = "One table", "Groups and pairs of tables", "Traits"
Method = Callable[..., ox.Fit]
Scale = Annotated[bool, option("Tables and model", "Standardise the columns, or only centre them.")]
Column = Annotated[str, option("Tables and model", "A column of --env.", metavar="COLUMN")]
Base = Literal["pca", "centred-pca", "ca", "hill-smith"]
BaseOption = Annotated[Base, option("Tables and model", "The analysis of TABLE to start from.")]

unconstrained(ox.dca, "Detrended correspondence analysis, with gradient lengths.", ONE)
unconstrained(ox.nonsymmetric_ca, "Non-symmetric CA: rare species get no extra weight.", ONE)


def _base(files: Files, path: str, kind: Base, computing: Computing) -> DiagramFit:
    if kind == "hill-smith":
        return ox.hill_smith(files.variables(path)[0], **computing.place())
    if kind == "ca":
        return ox.ca(files.abundances(path), n_axes=1, **computing.place())
    return ox.pca(files.abundances(path), scale=kind == "pca", n_axes=1, **computing.place())


@command(ONE)
def pca(
    table: Table,
    scale: Scale = True,
    env: SiteTable = None,
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """Principal component analysis."""
    fit = partial(ox.pca, files.abundances(table), scale=scale, **computing.keywords())
    analyse(fit, Request(output, env=files.optional_variables(env)))


def _of_variables(method: Method, summary: str) -> None:
    def run(
        table: Table,
        drop_missing: DropMissing = False,
        *,
        output: Output,
        files: Files,
        computing: Computing,
    ) -> None:
        (rows,) = files.variables(table)
        analyse(
            partial(method, rows, **computing.keywords(drop_missing)), Request(output, env=rows)
        )

    command(ONE, method.__name__, summary)(run)


_of_variables(ox.mca, "Multiple correspondence analysis of factors.")
_of_variables(ox.hill_smith, "Hill–Smith analysis of numbers and factors.")


@command(ONE)
def mixed(
    table: Table,
    ordered: Annotated[
        list[str] | None,
        option(
            "Tables and model", "An ordered factor; may be repeated.", metavar="NAME=LOW,MID,HIGH"
        ),
    ] = None,
    drop_missing: DropMissing = False,
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """Numbers, factors and ordered factors."""
    (rows,) = files.variables(table)
    for name, _, listed in (text.partition("=") for text in ordered or []):
        levels = [level.strip() for level in listed.split(",")]
        values = rows[name].map(as_text, na_action="ignore") if name in rows else None
        if (
            values is None
            or len(set(levels)) < len(levels)
            or not set(values.dropna()) <= set(levels)
        ):
            raise InputError(
                f"--ordered {name} must be a column, with each of its levels listed once."
            )
        rows[name] = pd.Categorical(values, levels, ordered=True)
    analyse(partial(ox.mixed, rows, **computing.keywords(drop_missing)), Request(output, env=rows))


def _fuzzy(method: Method, summary: str) -> None:
    def run(
        table: Table,
        blocks: Annotated[
            str, option("Tables and model", "The columns of each variable, such as 7,6,6.")
        ],
        *,
        output: Output,
        files: Files,
        computing: Computing,
    ) -> None:
        if not all(size.strip().isdecimal() for size in blocks.split(",")):
            raise InputError(
                f"--blocks must be whole numbers with commas between them, not '{blocks}'."
            )
        sizes = [int(size) for size in blocks.split(",")]
        analyse(
            partial(method, files.abundances(table), sizes, **computing.keywords()), Request(output)
        )

    command(ONE, method.__name__, summary)(run)


_fuzzy(ox.fuzzy_ca, "CA of fuzzy-coded variables.")
_fuzzy(ox.fuzzy_pca, "PCA of fuzzy-coded variables.")


@command(ONE)
def decentred_ca(
    community: Community,
    env: Env,
    weights: Column,
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """CA against given site weights, such as the sampling effort."""
    request = Request(output, env=files.variables(env)[0])
    analyse(
        partial(
            ox.decentred_ca,
            files.abundances(community),
            request.column(weights),
            **computing.keywords(),
        ),
        request,
    )


@command(ONE)
def pcoa(
    distances: Annotated[
        str, typer.Argument(metavar="DISTANCES", help="A square table of distances.")
    ],
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """Principal coordinate analysis of distances."""
    analyse(
        partial(ox.pcoa, files.variables(distances)[0], **computing.keywords()), Request(output)
    )


@command(PAIRS)
def rda(
    table: Table,
    env: Env,
    formula: Formula = None,
    scale: Scale = False,
    drop_missing: DropMissing = False,
    *,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Redundancy analysis: a PCA constrained by the environment."""
    (sites,) = files.variables(env)
    fit = partial(
        ox.rda,
        files.abundances(table),
        sites,
        formula,
        scale=scale,
        **computing.keywords(drop_missing),
    )
    analyse(fit, Request(output, running, testing, env=sites))


def _grouped(method: Method, summary: str) -> None:
    def run(
        table: Table,
        env: Env,
        groups: Column,
        base: BaseOption = "pca",
        *,
        testing: Testing,
        output: Output,
        files: Files,
        computing: Computing,
        running: Running,
    ) -> None:
        request = Request(output, running, testing, env=files.variables(env)[0])
        analyse(
            lambda: method(
                _base(files, table, base, computing),
                request.column(groups),
                n_axes=computing.n_axes,
            ),
            request,
        )

    command(PAIRS, method.__name__, summary)(run)


_grouped(ox.between, "The differences between groups of rows.")
_grouped(ox.discriminant, "Discriminant analysis of groups of rows.")


@command(PAIRS)
def within(
    table: Table,
    env: Env,
    groups: Column,
    base: BaseOption = "pca",
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """Ordinate what varies within groups of rows."""
    request = Request(output, env=files.variables(env)[0])
    analyse(
        lambda: ox.within(
            _base(files, table, base, computing), request.column(groups), n_axes=computing.n_axes
        ),
        request,
    )


@command(PAIRS)
def coinertia(
    table: Table,
    env: Env,
    base: BaseOption = "pca",
    *,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Co-inertia of TABLE with a Hill–Smith analysis of --env."""
    (sites,) = files.variables(env)

    def fit() -> ox.Fit:
        first = _base(files, table, base, computing)
        kept = sites[~sites.index.isin(first.dropped_sites)]
        second = ox.hill_smith(kept, row_weights=first.site_weights, **computing.place())
        return ox.coinertia(first, second, n_axes=computing.n_axes)

    analyse(fit, Request(output, running, testing, env=sites))


@command(PAIRS)
def omi(
    community: Community,
    env: Env,
    drop_missing: DropMissing = False,
    *,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Outlying mean index analysis of species' niches."""
    (sites,) = files.variables(env)
    fit = partial(ox.omi, files.abundances(community), sites, **computing.keywords(drop_missing))
    analyse(fit, Request(output, running, testing, env=sites))


@command(PAIRS)
def dpcoa(
    community: Community,
    distances: Annotated[str, file_option("A square table of distances between the species.")],
    *,
    output: Output,
    files: Files,
    computing: Computing,
) -> None:
    """Double principal coordinate analysis: sites by how their species differ."""
    analyse(
        partial(
            ox.dpcoa,
            files.abundances(community),
            files.variables(distances)[0],
            **computing.keywords(),
        ),
        Request(output),
    )


@command(TRAITS)
def rlq(
    community: Community,
    *,
    model: TraitModel,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """RLQ analysis: the covariance of traits and environment."""
    model.analyse(ox.rlq, community, files, computing, Request(output, running, testing))


@command(TRAITS)
def dc_pca(
    community: Community,
    log_ratio: Annotated[
        bool, option("Tables and model", "Weighted log-ratio analysis.", "--log-ratio")
    ] = False,
    pseudocount: Annotated[
        float, option("Tables and model", "Added before taking logarithms.")
    ] = 0.0,
    *,
    model: TraitModel,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Double constrained PCA, or log-ratio analysis."""
    method = partial(ox.dc_pca, log_ratio=log_ratio, pseudocount=pseudocount)
    model.analyse(method, community, files, computing, Request(output, running, testing))


def _of_means(method: Method, summary: str) -> None:
    def run(
        community: Community,
        *,
        model: TraitModel,
        output: Output,
        files: Files,
        computing: Computing,
    ) -> None:
        model.analyse(method, community, files, computing, Request(output))

    command(TRAITS, method.__name__, summary)(run)


_of_means(ox.cwm_rda, "RDA of community-weighted means on the environment.")
_of_means(ox.snc_rda, "RDA of species niche centroids on the traits.")
