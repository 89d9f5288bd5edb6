"""The seed of whatever is random: the user's own, or a new one that the result records."""

import secrets
from typing import Any

import numpy as np

from ordination_xp.errors import check_count


def choose_seed(seed: Any) -> int:
    """Return the user's seed, or a new one to be recorded."""
    # A recorded seed is a plain number of 32 bits, which the user can give to repeat the run.
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 32))
    return check_count("seed", seed, least=0)
