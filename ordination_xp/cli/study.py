"""The commands that start from distances, and those that write a table."""

import dataclasses
from typing import Annotated, Any, Literal

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.app import command, table_command
from ordination_xp.cli.methods import ONE, Column, SiteModel, SiteTable
from ordination_xp.cli.options import By, Community, Env, Following, Testing, model_option
from ordination_xp.cli.run import Run
from ordination_xp.errors import InputError

DISTANCES, TABLES = "Distances", "Preparing tables"
Metric = Literal[
    "bray", "jaccard", "euclidean", "canberra", "horn", "hellinger", "chi_square", "aitchison"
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
class Between:
    """The distances between sites: those of a file, or made from a community."""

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
            return self._made(run, self.metric)
        if self.repeats is not None:
            raise InputError("--repeats rarefies abundances, so it needs --metric and --rarefy.")
        (table,) = run.files.variables(self.distances)
        if table.shape[0] != table.shape[1] or run.preparing != type(run.preparing)():
            raise InputError(
                hint="For a table of abundances, name its distance: `metric=bray`, say."
            )
        return table, None

    def _made(self, run: Run, metric: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        options: dict[str, Any] = {"backend": run.computing.backend, "dtype": run.computing.dtype}
        if metric == "aitchison":
            options["pseudocount"] = run.files.pseudocount
        path, preparing = run.preparing.for_file(self.distances)
        if self.repeats is not None:
            if preparing.rarefy is None or preparing.transform is not None:
                raise InputError(
                    "--repeats needs --rarefy, and takes no --transform: each draw goes straight "
                    "into the distances."
                )
            options |= {"rarefy": preparing.rarefy, "repeats": self.repeats}
            options["seed"] = preparing.rarefy_seed
            preparing = dataclasses.replace(preparing, rarefy=None)
        community = run.abundances(path, used_later=metric == "aitchison", preparing=preparing)
        given = {name: value for name, value in options.items() if value not in (None, "numpy")}
        between = ox.distances(community, metric, **given)
        if len(between) < len(community):
            run.left_out |= set(community.index) - set(between.index)
            community = community.loc[between.index]
        return between, community


@command(ONE, Testing, Following)
def pcoa(run: Run, between: Between, env: SiteTable = None) -> ox.Fit:
    """Principal coordinate analysis of distances."""
    run.read_env(env)
    return run.fit(between.read(run)[0])


@command(
    DISTANCES,
    Testing,
    Following,
    permanova="Test each term against the distances between sites.",
    dbrda="Distance-based RDA: those distances, constrained by the environment.",
)
def _constrained(run: Run, given: Between, model: SiteModel) -> ox.Fit:
    (sites,), (distances, community) = run.read_env(model.env), given.read(run)
    if run.name == "permanova" and run.testing.permutations and not run.testing.by:
        run.testing = dataclasses.replace(run.testing, by=[By["type2"]])
    run.name, species = "dbrda", {} if community is None else {"community": community}
    env = run.matched(sites if model.formula is None else run.env)
    return run.fit(distances, env, model.formula, drop_missing=model.drop_missing, **species)


@command(DISTANCES, Testing)
def dispersion(
    run: Run,
    given: Between,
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
    if run.computing.n_axes:
        raise InputError("dispersion has no axes to choose.")
    run.read_env(env)
    tables = given.read(run)[0], run.matched(run.column(groups))
    return run.fit(*tables, center=center, bias_adjust=bias_adjust, drop_missing=drop_missing)


@table_command(TABLES)
def prepare(run: Run, community: Community) -> pd.DataFrame:
    """Filter, rarefy, aggregate and transform abundances. Every method has these options too."""
    return run.abundances(community)


@table_command(TABLES)
def distances(
    run: Run,
    community: Community,
    metric: Annotated[Metric, model_option("As in vegan.")] = "bray",
    repeats: Repeats = None,
) -> pd.DataFrame:
    """Write the distance between each pair of sites."""
    return Between(community, metric, repeats).read(run)[0]
