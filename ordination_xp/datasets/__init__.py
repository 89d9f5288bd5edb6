"""Published data sets with their citations, whose terms are in NOTICE.md, and a simulated one."""

import dataclasses
from importlib import resources

import pandas as pd

from ordination_xp.datasets.simulated import gut_study

__all__ = ["Aravo", "Ardeche", "Dune", "Gut", "aravo", "ardeche", "dune", "gut"]

_SOURCE = " Exported from the R package ade4 1.7-22 (GPL ≥ 2)."


@dataclasses.dataclass(frozen=True, repr=False)
class _Dataset:
    citation: str

    def __repr__(self) -> str:
        tables = {k: v for k, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        shapes = (f".{name}: {len(table)} × {table.shape[1]}" for name, table in tables.items())
        return "\n".join([self.citation, *shapes])


@dataclasses.dataclass(frozen=True, repr=False)
class Dune(_Dataset):
    """30 plant species in 20 Dutch dune meadows, with soil and management."""

    community: pd.DataFrame
    env: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Aravo(_Dataset):
    """82 alpine plant species with 8 traits, in 75 plots with 6 variables."""

    community: pd.DataFrame
    env: pd.DataFrame
    traits: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Ardeche(_Dataset):
    """16 caddisflies and 11 mayflies in 35 river samples, with their date and station."""

    caddisflies: pd.DataFrame
    mayflies: pd.DataFrame
    env: pd.DataFrame


@dataclasses.dataclass(frozen=True, repr=False)
class Gut(_Dataset):
    """Simulated reads of 264 gut bacteria in 24 people on three diets, each sampled four times."""

    community: pd.DataFrame
    env: pd.DataFrame


def _read(folder: str, *names: str) -> list[pd.DataFrame]:
    tables = []
    for name in names:
        with (resources.files(__name__) / folder / f"{name}.csv").open("rb") as file:
            tables.append(pd.read_csv(file, index_col=0))
    return tables


def dune() -> Dune:
    """Load the dune meadows: `community` and `env`.

    >>> ox.datasets.dune().community.shape
    (20, 30)
    """
    citation = (
        "Jongman, ter Braak & van Tongeren (1987), "
        "Data analysis in community and landscape ecology."
    )
    return Dune(citation + _SOURCE, *_read("dune", "community", "env"))


def aravo() -> Aravo:
    """Load the Aravo alpine plants: `community`, `env` and `traits`.

    >>> ox.datasets.aravo().traits.shape
    (82, 8)
    """
    citation = "Choler (2005), Arctic, Antarctic, and Alpine Research 37, 444–453."
    return Aravo(citation + _SOURCE, *_read("aravo", "community", "env", "traits"))


def ardeche() -> Ardeche:
    """Load the Ardèche river insects: `caddisflies`, `mayflies` and `env`.

    >>> ox.datasets.ardeche().mayflies.shape
    (35, 11)
    """
    citation = "Cazes, Chessel & Dolédec (1988), Revue de Statistique Appliquée 36, 39–54."
    return Ardeche(citation + _SOURCE, *_read("ardeche", "caddisflies", "mayflies", "env"))


def gut() -> Gut:
    """Make a simulated microbiome study: `community`, with its taxonomy, and `env`.

    Fibre favours Bifidobacterium and Roseburia, protein Alistipes, and time Akkermansia.

    >>> ox.datasets.gut().community.shape
    (96, 264)
    """
    return Gut("Simulated by ordination-xp: these are not observations.", *gut_study())
