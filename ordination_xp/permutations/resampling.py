"""Draws with replacement, as a function of the seed and the replicate's number alone."""

import numpy as np

from ordination_xp.errors import InputError
from ordination_xp.permutations.designs import Layout, first_rows
from ordination_xp.permutations.generators import mix
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, STREAMS


def resampled(layout: Layout, level: str, count: int, seed: int) -> tuple[np.ndarray, int, str]:
    """Draw `count` bootstrap replicates, each of which resamples the units within their strata.

    Returns
    -------
    counts : (count, rows), how often each replicate has each row.
    n_free : the number of units, less one for each stratum after the first.
    name : what the units are: "blocks", "subjects", "plots", or else the `level`.
    """
    units, strata, name = _units_to_resample(layout, level)
    unit_strata = strata[first_rows(units)]
    n_units = len(unit_strata)
    # Each unit is replaced by one of its own stratum, which is a stretch of `by_stratum`.
    by_stratum = np.argsort(unit_strata, kind="stable")
    stratum_sizes = np.bincount(unit_strata)
    starts = (np.cumsum(stratum_sizes) - stratum_sizes)[unit_strata]
    sizes = stratum_sizes[unit_strata]

    # As for permutations, a random number is a hash of the replicate's number and the unit's salt.
    stream = STREAMS["bootstrap"], STREAMS[level]
    key = np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)
    salt = mix(np.arange(n_units, dtype=np.uint32) + key[1:])
    offsets = mix(np.arange(count, dtype=np.uint32) ^ key[:1])
    counts = np.empty((count, len(units)), np.int32)
    for number, offset in enumerate(offsets):
        multiplier = mix(salt[:1] + offset) | 1
        picks = by_stratum[starts + mix((salt ^ offset) * multiplier) % sizes]
        counts[number] = np.bincount(picks, minlength=n_units)[units]
    return counts, n_units - len(stratum_sizes) + 1, name


def _units_to_resample(layout: Layout, level: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Return each row's unit (rows,), each row's stratum (rows,), and the name of the units."""
    design = layout.design
    if design.is_autocorrelated:
        raise InputError(
            "The bootstrap cannot allow for space or for a tree.",
            f"Name {FEWEST_TO_FLIP} or more regions or clades with `blocks=`, which are drawn "
            "whole.",
        )
    # Where there are enough blocks they are drawn whole, which keeps any dependence within them.
    if layout.blocks.max() + 1 >= FEWEST_TO_FLIP:
        return layout.blocks, np.zeros_like(layout.blocks), "blocks"
    if design.subjects is not None:
        return layout.plots, layout.blocks, "subjects"

    movement = design.within if design.plots is None else design.between
    if movement in ("series", "grid"):
        raise InputError(
            hint=f"Neighbours are not independent. Name {FEWEST_TO_FLIP} or more stretches of them "
            "with `blocks=`."
        )
    if design.plots is not None:
        return layout.plots, layout.blocks, "plots"
    return np.arange(len(layout.plots)), layout.blocks, level
