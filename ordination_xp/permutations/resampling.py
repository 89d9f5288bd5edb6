"""Draws with replacement, as a function of the seed and the replicate's number alone."""

import numpy as np

from ordination_xp.errors import InputError
from ordination_xp.permutations.designs import Layout
from ordination_xp.permutations.generators import mix
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, STREAMS


def resampled(layout: Layout, level: str, count: int, seed: int) -> tuple[np.ndarray, int, str]:
    """Return how often each row is drawn (count, rows), how many units count, and their name."""
    design, units, strata, name = layout.design, np.arange(len(layout.plots)), layout.blocks, level
    if design.subjects is not None or design.plots is not None:
        units, name = layout.plots, "plots" if design.subjects is None else "subjects"
    if strata.max() + 1 >= FEWEST_TO_FLIP:
        units, strata, name = strata, 0 * strata, "blocks"
    if name != "blocks" and (design.between if name == "plots" else design.within) in (
        "series",
        "grid",
    ):
        raise InputError(
            hint=f"Neighbours are not independent. Name {FEWEST_TO_FLIP} or more stretches of them "
            "with `blocks=`."
        )
    own = strata[np.unique(units, return_index=True)[1]]
    order, sizes = np.argsort(own, kind="stable"), np.bincount(own)
    starts = (np.cumsum(sizes) - sizes)[own]
    key = np.random.SeedSequence(
        seed, spawn_key=(STREAMS["bootstrap"], STREAMS[level])
    ).generate_state(2)
    salt = mix(np.arange(len(own), dtype=np.uint32) + key[1:])
    counts = np.empty((count, len(units)), np.int32)
    for number, offset in enumerate(mix(np.arange(count, dtype=np.uint32) ^ key[:1])):
        picks = order[starts + mix((salt ^ offset) * (mix(salt[:1] + offset) | 1)) % sizes[own]]
        counts[number] = np.bincount(picks, minlength=len(own))[units]
    return counts, len(own) - len(sizes) + 1, name
