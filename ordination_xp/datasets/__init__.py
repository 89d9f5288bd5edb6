"""Three published data sets, whose terms of use are in NOTICE.md, and a simulated one."""

import dataclasses
from importlib import resources

import pandas as pd

from ordination_xp.datasets.simulated import gut_study

__all__ = ["Aravo", "Ardeche", "Dune", "Gut", "aravo", "ardeche", "dune", "gut"]

_SOURCE = " Exported from the R package ade4 1.7-22 (GPL ≥ 2)."


@dataclasses.dataclass(frozen=True, repr=False)
class _Dataset:
    """A set of tables, which prints as its citation and the size of each table."""

    citation: str

    def __repr__(self) -> str:
        lines = [self.citation]
        for name, table in vars(self).items():
            if isinstance(table, pd.DataFrame):
                lines.append(f".{name}: {len(table)} × {table.shape[1]}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, repr=False)
class Dune(_Dataset):
    """30 plant species in 20 Dutch dune meadows, with their soil and management.

    Attributes
    ----------
    citation : str
        Where the data come from.
    community : DataFrame of shape (20, 30)
        The abundance of each species in each meadow.
    env : DataFrame of shape (20, 5)
        The thickness of the soil's A1 horizon, its moisture, the amount of manure, and the factors
        `use` and `management`.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> list(ox.datasets.dune().env.columns)
    ['A1', 'moisture', 'manure', 'use', 'management']
    """

    community: pd.DataFrame
    env: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Aravo(_Dataset):
    """82 alpine plant species with 8 traits, in 75 plots with 6 variables.

    Attributes
    ----------
    citation : str
        Where the data come from.
    community : DataFrame of shape (75, 82)
        The abundance of each species in each plot.
    env : DataFrame of shape (75, 6)
        `Aspect` (how far a plot faces south, as a number), `Slope` (degrees), `Form` (from
        convex, 1, to concave, 5), `PhysD` (per cent of bare soil by physical disturbance), `ZoogD`
        (disturbance by marmots) and `Snow` (the day of the year on which the snow melts).
    traits : DataFrame of shape (82, 8)
        Height and lateral spread (cm); the leaves' angle, area, thickness, specific area (`SLA`)
        and nitrogen content; and seed mass.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> list(ox.datasets.aravo().env.columns)
    ['Aspect', 'Slope', 'Form', 'PhysD', 'ZoogD', 'Snow']
    """

    community: pd.DataFrame
    env: pd.DataFrame
    traits: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Ardeche(_Dataset):
    """16 caddisflies and 11 mayflies in 35 river samples, with their date and station.

    Attributes
    ----------
    citation : str
        Where the data come from.
    caddisflies : DataFrame of shape (35, 16)
        The abundance of each caddisfly in each sample.
    mayflies : DataFrame of shape (35, 11)
        The abundance of each mayfly in each sample.
    env : DataFrame of shape (35, 2)
        The factors `date` and `station`.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> list(ox.datasets.ardeche().env.columns)
    ['date', 'station']
    """

    caddisflies: pd.DataFrame
    mayflies: pd.DataFrame
    env: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Gut(_Dataset):
    """Simulated reads of 264 gut bacteria in 24 people on three diets, each sampled four times.

    Attributes
    ----------
    citation : str
        Where the data come from.
    community : DataFrame of shape (96, 264)
        The reads of each amplicon sequence variant (ASV) in each sample, with their taxonomy.
    env : DataFrame of shape (96, 4)
        The `subject`, `diet`, `week` and `age` of each sample.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> list(ox.datasets.gut().env.columns)
    ['subject', 'diet', 'week', 'age']
    """

    community: pd.DataFrame
    env: pd.DataFrame


def _read(folder: str, *names: str) -> list[pd.DataFrame]:
    """Read the named CSV files from one of the folders that come with the package."""
    tables = []
    for name in names:
        with (resources.files(__name__) / "data" / folder / f"{name}.csv").open("rb") as file:
            tables.append(pd.read_csv(file, index_col=0))
    return tables


def dune() -> Dune:
    """Load the vegetation of the Dutch dune meadows.

    Returns
    -------
    Dune
        The tables `community` and `env`, and their `citation`.

    References
    ----------
    .. [1] Jongman, ter Braak & van Tongeren (1987), Data analysis in community and landscape
       ecology.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.datasets.dune().community.shape
    (20, 30)
    """
    citation = (
        "Jongman, ter Braak & van Tongeren (1987), "
        "Data analysis in community and landscape ecology."
    )
    return Dune(citation + _SOURCE, *_read("dune", "community", "env"))


def aravo() -> Aravo:
    """Load the alpine plants of Aravo, with their traits.

    Returns
    -------
    Aravo
        The tables `community`, `env` and `traits`, and their `citation`.

    References
    ----------
    .. [1] Choler (2005), Arctic, Antarctic, and Alpine Research 37, 444–453.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.datasets.aravo().traits.shape
    (82, 8)
    """
    citation = "Choler (2005), Arctic, Antarctic, and Alpine Research 37, 444–453."
    return Aravo(citation + _SOURCE, *_read("aravo", "community", "env", "traits"))


def ardeche() -> Ardeche:
    """Load two communities of insects from the river Ardèche.

    Returns
    -------
    Ardeche
        The tables `caddisflies`, `mayflies` and `env`, and their `citation`.

    References
    ----------
    .. [1] Cazes, Chessel & Dolédec (1988), Revue de Statistique Appliquée 36, 39–54.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.datasets.ardeche().mayflies.shape
    (35, 11)
    """
    citation = "Cazes, Chessel & Dolédec (1988), Revue de Statistique Appliquée 36, 39–54."
    return Ardeche(citation + _SOURCE, *_read("ardeche", "caddisflies", "mayflies", "env"))


def gut() -> Gut:
    """Simulate a study of the gut microbiome, with the same counts at every call.

    Fibre favours Bifidobacterium and Roseburia, protein favours Alistipes, and Akkermansia
    increases with time.

    Returns
    -------
    Gut
        The tables `community`, which carries its taxonomy, and `env`.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.datasets.gut().community.shape
    (96, 264)
    """
    return Gut("Simulated by ordination-xp: these are not observations.", *gut_study())
