"""Chooses which species a diagram shows, and which of those it names."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, check_count, warn
from ordination_xp.plots.layers import Layer, Panel
from ordination_xp.tables.taxa import as_names, members_of

#: By default, all species are drawn if there are at most this many.
_FEW_SPECIES = 100
#: How many species are drawn of a larger table.
_LEADING_SPECIES = 12
#: The most species that get a label because the user has named them, or their taxon.
_MOST_NAMED = 40


def with_named_species(panels: list[Panel], wanted: Any) -> list[Panel]:
    """Mark, in the column `is_named`, the species that the option `species` asks for."""
    names = as_names(wanted, "species")
    unmatched = dict.fromkeys(names)
    marked = []
    for panel in panels:
        layers = []
        for layer in panel.layers:
            if layer.role == "species":
                table = layer.positions
                lineages = None if panel.species is None else panel.species.lineages
                members = members_of(names, table.index, lineages)
                is_named = table["name"].isin(names).to_numpy()
                for name, is_member in members.items():
                    is_named = is_named | is_member
                    if is_member.any() or name in table["name"].to_numpy():
                        unmatched.pop(name, None)
                layer = dataclasses.replace(layer, positions=table.assign(is_named=is_named))
            layers.append(layer)
        marked.append(dataclasses.replace(panel, layers=layers))
    if len(unmatched) == len(names):
        raise InputError(f"The diagram has no species or taxon called {a_few(names) or 'that'}.")
    if unmatched:
        warn(f"The diagram has no species or taxon called {a_few(unmatched)}.")
    return marked


def rank_species(layer: Layer, settings: Any) -> tuple[np.ndarray, int, int]:
    """Return each species' rank from 0, and how many of the first to draw and to label."""
    table = layer.positions
    count = len(table)
    n_labelled = _count_labels(settings)
    is_small = count <= _FEW_SPECIES and settings.n_species is None
    if "goodness" in table and is_small and "is_eligible" not in table:
        importance = table["goodness"].to_numpy()
    else:
        importance = _contributions(layer)

    is_preferred = np.ones(count, bool)
    if "is_named" in table:
        is_preferred = table["is_named"].to_numpy()
        n_drawn = int(is_preferred.sum())
        if settings.label_species is None:
            n_labelled = _MOST_NAMED
    elif "is_eligible" in table:
        is_preferred = _with_every_end(layer, table["is_eligible"].to_numpy(), importance)
        n_drawn = max(min(int(is_preferred.sum()), _FEW_SPECIES), settings.label_species or 0)
    elif count > _FEW_SPECIES:
        n_drawn = settings.label_species or _LEADING_SPECIES
    elif layer.is_arrow:
        n_drawn = n_labelled or count  # unlabelled arrows among labelled ones are only clutter
    else:
        n_drawn = count
    if settings.n_species is not None:
        n_drawn = check_count("n_species", settings.n_species)

    # The ends of the axes take turns, or else all the names might lie at one end of one axis.
    by_end = pd.Series(importance).groupby([is_preferred, _ends(layer)])
    turns = by_end.rank(method="first", ascending=False).to_numpy()
    order = np.lexsort((-importance, turns, ~is_preferred))
    return np.argsort(order), n_drawn, n_labelled


def _count_labels(settings: Any) -> int:
    if settings.label_species is not None:
        return check_count("label_species", settings.label_species, 0)
    if settings.uncertainty is not None:
        return 6  # each gets a confidence region too
    return 16


def _centred(layer: Layer) -> np.ndarray:
    """Return the species' positions (species, 2) from their centre; arrows start at 0."""
    if layer.is_arrow:
        return layer.xy
    return np.asarray(layer.xy - np.average(layer.xy, axis=0, weights=layer.positions["weight"]))


def _contributions(layer: Layer) -> np.ndarray:
    """Return what each species, with its weight, adds to the inertia that is shown."""
    return np.asarray(layer.positions["weight"].to_numpy() * (_centred(layer) ** 2).sum(axis=1))


def _ends(layer: Layer) -> np.ndarray:
    """Say towards which end each species lies: 0 for right, 1 for top, 2 for left, 3 for bottom."""
    xy = _centred(layer)
    spreads = np.sqrt(np.average(xy**2, axis=0, weights=layer.positions["weight"]))
    standardised = np.divide(xy, spreads, np.zeros_like(xy), where=spreads > 0)
    return np.asarray(np.hstack([standardised, -standardised]).argmax(axis=1))


def _with_every_end(layer: Layer, is_eligible: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Add to the eligible species, so that each end has two if it has any at all."""
    table = pd.DataFrame({"end": _ends(layer), "eligible": is_eligible, "size": importance})
    best_first = table.sort_values(["eligible", "size"], ascending=False)
    return is_eligible | table.index.isin(best_first.groupby("end").head(2).index)
