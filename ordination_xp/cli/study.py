"""The commands that start from distances, and those that write a table."""

import dataclasses
import functools
from typing import Annotated, Any, Literal

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.app import command, table_command
from ordination_xp.cli.methods import ONE_TABLE, Column, SiteModel, SiteTable
from ordination_xp.cli.options import By, Community, Env, FollowUpOptions, TestOptions, model_option
from ordination_xp.cli.preparation import PreparationOptions
from ordination_xp.cli.run import Run
from ordination_xp.errors import InputError, muted
from ordination_xp.tables.frames import values_of

# The panels under which `--help` lists the commands.
DISTANCES = "Distances"
TABLES = "Preparing tables"
Metric = Literal[
    "bray",
    "jaccard",
    "euclidean",
    "canberra",
    "horn",
    "hellinger",
    "chi_square",
    "aitchison",
    "unifrac",
    "weighted_unifrac",
    "normalized_unifrac",
]
Repeats = Annotated[
    int | None,
    model_option(
        "With --rarefy: draw this many times, after any filters, and take the root mean square of "
        "the distances.",
        min=1,
    ),
]


@dataclasses.dataclass(frozen=True)
class DistanceInput:
    """The arguments that give distances between sites: as a file, or from abundances."""

    distances: Annotated[
        str,
        typer.Argument(
            metavar="TABLE", help="A square table of distances; or abundances, with --metric."
        ),
    ]
    metric: Annotated[Metric | None, model_option("Make distances from abundances.")] = None
    repeats: Repeats = None

    def read(self, run: Run) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the distances, and the community if there is one."""
        if self.metric is not None:
            return self._from_abundances(run, self.metric)
        if self.repeats is not None:
            raise InputError("--repeats rarefies abundances, so it needs --metric and --rarefy.")
        (table,) = run.files.variables(self.distances)
        # A table that is not square, or is to be filtered or transformed, must hold abundances.
        if table.shape[0] != table.shape[1] or run.preparation != PreparationOptions():
            raise InputError(
                hint="For a table of abundances, name its distance: `metric=bray`, say."
            )
        return table, None

    def _from_abundances(self, run: Run, metric: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Compute distances from the file's abundances, and return both for the same sites."""
        options: dict[str, Any] = {"backend": run.compute.backend, "dtype": run.compute.dtype}
        if metric == "aitchison":
            options["pseudocount"] = run.files.pseudocount
        if metric.endswith("unifrac"):
            options["tree"] = run.take_tree()
        path, preparation = run.preparation.for_file(self.distances)
        if self.repeats is not None:
            if preparation.rarefy is None or preparation.transform is not None:
                raise InputError(
                    "--repeats needs --rarefy, and takes no --transform: each draw goes straight "
                    "into the distances."
                )
            # `ox.distances` rarefies anew for each repeat, so the table must reach it whole.
            options |= {"rarefy": preparation.rarefy, "repeats": self.repeats}
            options["seed"] = preparation.rarefy_seed
            preparation = dataclasses.replace(preparation, rarefy=None)
        community = run.abundances(
            path, takes_pseudocount=metric == "aitchison", preparation=preparation
        )
        # Options at their defaults are not passed on.
        given = {name: value for name, value in options.items() if value not in (None, "numpy")}
        between = ox.distances(community, metric, **given)
        if len(between) < len(community):  # as when sites are too shallow to rarefy
            run.left_out |= set(community.index) - set(between.index)
            community = community.loc[between.index]
        return between, community


@command(ONE_TABLE, TestOptions, FollowUpOptions)
def pcoa(run: Run, given: DistanceInput, env: SiteTable = None) -> ox.Fit:
    """Principal coordinate analysis of distances."""
    run.read_env(env)
    site_distances, community = given.read(run)
    return run.fit(site_distances, **_species_to_place(community))


@command(DISTANCES, TestOptions, FollowUpOptions)
def nmds(
    run: Run,
    given: DistanceInput,
    env: SiteTable = None,
    starts: Annotated[int, model_option("How many configurations to start from.", min=1)] = 50,
) -> ox.Fit:
    """Non-metric multidimensional scaling: a diagram that keeps the order of the distances."""
    run.read_env(env)
    site_distances, community = given.read(run)
    return run.fit(
        site_distances, seed=run.execution.seed, starts=starts, **_species_to_place(community)
    )


def _species_to_place(community: pd.DataFrame | None) -> dict[str, Any]:
    """Return the keyword that places species at weighted averages, if there are abundances."""
    if community is None or values_of(community).min() < 0:
        return {}
    return {"community": community}


@command(
    DISTANCES,
    TestOptions,
    FollowUpOptions,
    permanova="Test each term against the distances between sites.",
    dbrda="Distance-based RDA: those distances, constrained by the environment.",
)
def _constrained(run: Run, given: DistanceInput, model: SiteModel) -> ox.Fit:
    (sites,) = run.read_env(model.env)
    site_distances, community = given.read(run)
    # A PERMANOVA is a dbRDA whose terms are tested by default.
    if run.name == "permanova" and run.test.permutations and not run.test.by:
        run.test = dataclasses.replace(run.test, by=[By["type2"]])
    # A formula may name any column, even that of the subjects.
    env = run.without_left_out(sites if model.formula is None else run.env)
    missing = "drop" if model.drop_missing else "raise"
    run.test_alone = functools.partial(
        ox.permanova, site_distances, env, model.formula, missing=missing
    )
    if run.name == "permanova" and run.test.by == [By["alone"]]:
        # No model has all the variables, so the results are shown on the principal coordinates.
        run.name = "pcoa"
        with muted():
            return run.fit(site_distances, **_species_to_place(community))
    run.name = "dbrda"
    keywords: dict[str, Any] = {"drop_missing": model.drop_missing}
    if community is not None:
        keywords["community"] = community  # for the species' arrows
    return run.fit(site_distances, env, model.formula, **keywords)


@command(DISTANCES, TestOptions)
def dispersion(
    run: Run,
    given: DistanceInput,
    env: Env,
    groups: Column,
    center: Annotated[Literal["median", "centroid"], model_option("Of each group.")] = "median",
    bias_adjust: Annotated[
        bool, model_option("Correct for small groups.", "--bias-adjust")
    ] = False,
    drop_missing: Annotated[
        bool, model_option("Leave out sites without a group.", "--drop-missing")
    ] = False,
) -> ox.Fit:
    """Test whether groups differ in how widely their sites are scattered."""
    if run.compute.n_axes:
        raise InputError("dispersion has no axes to choose.")
    run.read_env(env)
    site_distances, _ = given.read(run)
    site_groups = run.without_left_out(run.column(groups))
    return run.fit(
        site_distances,
        site_groups,
        center=center,
        bias_adjust=bias_adjust,
        drop_missing=drop_missing,
    )


@table_command(TABLES)
def prepare(run: Run, community: Community) -> pd.DataFrame:
    """Filter, rarefy, aggregate and transform abundances. Every method has these options too."""
    return run.abundances(community)


@table_command(TABLES)
def distances(
    run: Run,
    community: Community,
    metric: Annotated[Metric, model_option("As in vegan; UniFrac needs --tree.")] = "bray",
    repeats: Repeats = None,
) -> pd.DataFrame:
    """Write the distance between each pair of sites."""
    site_distances, _ = DistanceInput(community, metric, repeats).read(run)
    return site_distances
