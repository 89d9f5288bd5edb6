"""The commands of the correspondence-analysis family."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import ordination_xp as ox
from ordination_xp.cli.analysis import Request, analyse
from ordination_xp.cli.app import command
from ordination_xp.cli.files import Files
from ordination_xp.cli.options import (
    Community,
    Computing,
    DropMissing,
    Env,
    EnvFormula,
    Formula,
    Output,
    Running,
    Testing,
    TraitFormula,
    Traits,
    Validating,
    file_option,
    option,
)

MAIN, RELATED = "Main methods", "Prediction and calibration"
SiteTable = Annotated[
    str | None, file_option("Sites × variables, for the options that name a column.")
]
Form = Literal["predictive", "symmetric"]
Weights = Literal["response", "mean"]


def unconstrained(method: Callable[..., ox.Fit], summary: str, panel: str) -> None:
    """Declare the command of a method that takes one table of abundances."""

    def run(
        community: Community,
        *,
        env: SiteTable = None,
        files: Files,
        computing: Computing,
        output: Output,
    ) -> None:
        request = Request(output, env=files.optional_variables(env))
        analyse(partial(method, files.abundances(community), **computing.keywords()), request)

    command(panel, method.__name__, summary)(run)


unconstrained(ox.ca, "Correspondence analysis: the main gradients in one community.", MAIN)


@command(MAIN)
def cca(
    community: Community,
    env: Env,
    formula: Formula = None,
    drop_missing: DropMissing = False,
    *,
    testing: Testing,
    validating: Validating,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Canonical correspondence analysis: a community against its environment."""
    (sites,) = files.variables(env)
    fit = partial(
        ox.cca, files.abundances(community), sites, formula, **computing.keywords(drop_missing)
    )
    analyse(fit, Request(output, running, testing, validating, sites))


@dataclasses.dataclass(frozen=True)
class TraitModel:
    """The tables and formulas of a method that relates traits to the environment."""

    env: Env
    traits: Traits
    env_formula: EnvFormula = None
    trait_formula: TraitFormula = None
    drop_missing: DropMissing = False

    def analyse(
        self,
        method: Callable[..., ox.Fit],
        community: str,
        files: Files,
        computing: Computing,
        request: Request,
    ) -> None:
        """Read the tables, and run the method on them."""
        sites, species = files.variables(self.env, self.traits)
        keywords = computing.keywords(self.drop_missing) | {
            "env_formula": self.env_formula,
            "trait_formula": self.trait_formula,
        }
        analyse(
            partial(method, files.abundances(community), sites, species, **keywords),
            dataclasses.replace(request, env=species if method is ox.snc_rda else sites),
        )


@command(MAIN)
def dc_ca(
    community: Community,
    *,
    model: TraitModel,
    equal_site_weights: Annotated[
        bool,
        option("Tables and model", "Divide each site by its total first.", "--equal-site-weights"),
    ] = False,
    testing: Testing,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Double constrained CA: species' traits against the environment."""
    method = partial(ox.dc_ca, equal_site_weights=equal_site_weights)
    model.analyse(method, community, files, computing, Request(output, running, testing))


@command(MAIN)
def coca(
    community: Community,
    predictor: Annotated[str, file_option("A second community at the same sites.")],
    method: Annotated[
        Form, option("Tables and model", "Predict COMMUNITY, or describe both alike.")
    ] = "predictive",
    site_weights: Annotated[
        Weights, option("Tables and model", "The totals of COMMUNITY, or the mean of both.")
    ] = "response",
    env: SiteTable = None,
    *,
    testing: Testing,
    validating: Validating,
    output: Output,
    files: Files,
    computing: Computing,
    running: Running,
) -> None:
    """Co-correspondence analysis: one community against another."""
    tables = files.abundances(community), files.abundances(predictor)
    fit = partial(
        ox.coca,
        *tables,
        method=method,
        site_weights=site_weights,
        **computing.keywords(),
    )
    analyse(fit, Request(output, running, testing, validating, files.optional_variables(env)))


def _predictive(method: Callable[..., ox.Fit], summary: str) -> None:
    def run(
        community: Community,
        env: Env,
        formula: Formula = None,
        drop_missing: DropMissing = False,
        *,
        validating: Validating,
        output: Output,
        files: Files,
        computing: Computing,
        running: Running,
    ) -> None:
        (sites,) = files.variables(env)
        keywords = {
            name: value
            for name, value in computing.keywords(drop_missing).items()
            if value is not None
        }
        if method is ox.wa and "n_axes" in keywords:
            raise ox.InputError("wa has no axes to choose; wa-pls has.")
        fit = partial(method, files.abundances(community), sites, formula, **keywords)
        analyse(fit, Request(output, running, validating=validating, env=sites))

    command(RELATED, method.__name__, summary)(run)


_predictive(ox.cca_pls, "CCA by partial least squares, for many or correlated variables.")
_predictive(ox.wa, "Weighted averaging: infer variables from a community.")
_predictive(ox.wa_pls, "Weighted averaging partial least squares.")
