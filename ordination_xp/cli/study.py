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

    def read(self, run: Run) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the distances, and the community if there is one."""
        if self.metric is not None:
            community = run.abundances(self.distances, used_later=self.metric == "aitchison")
            added = {"pseudocount": run.files.pseudocount} if self.metric == "aitchison" else {}
            place = {"backend": run.computing.backend, "dtype": run.computing.dtype}
            options: Any = {k: v for k, v in (added | place).items() if v not in (None, "numpy")}
            return ox.distances(community, self.metric, **options), community
        (table,) = run.files.variables(self.distances)
        if table.shape[0] != table.shape[1] or run.preparing != type(run.preparing)():
            raise InputError(
                mend="For a table of abundances, name its distance: `metric=bray`, say."
            )
        return table, None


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
    run: Run, community: Community, metric: Annotated[Metric, model_option("As in vegan.")] = "bray"
) -> pd.DataFrame:
    """Write the distance between each pair of sites."""
    return Between(community, metric).read(run)[0]
