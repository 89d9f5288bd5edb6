"""Labels that are spelled almost alike, by a slip in typing or because R has changed them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

DIFFER_LITTLE = "differ only in case or spaces, in a final full stop or in the width of letters"
_RESERVED_IN_R = frozenset(
    {"if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
    | {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}
)


def plain_spelling(labels: pd.Index) -> pd.Index:
    """Return text labels without the differences that are seldom meant."""
    # NFKC turns the full-width letters of East Asian keyboards into ordinary ones.
    plain = labels.str.normalize("NFKC").str.replace(r"\s+", "", regex=True)
    plain = plain.str.replace(r"(?<=[^.])[.。]$", "", regex=True)
    # Case alone tells apart one-letter codes and genotypes, such as AA, Aa and aa.
    return pd.Index(plain.str.casefold().where(plain.str.len() > 2, plain))


def look_alike(labels: pd.Index) -> np.ndarray:
    """Say for each of some distinct text labels whether another has its plain spelling."""
    return plain_spelling(labels).duplicated(keep=False)


def as_r_names(labels: Iterable[object]) -> list[str]:
    """Return labels as R writes them over the columns of a data frame: "1-A" as "X1.A"."""
    originals = [str(label) for label in labels]
    names = [_valid_r_name(label) for label in originals]
    # Names that have become alike are numbered. Those that were valid all along go first.
    order = sorted(range(len(names)), key=lambda i: names[i] != originals[i])
    unnumbered = set(names)
    assigned = set()
    for i in order:
        stem = names[i]
        number = 0
        # A numbered name must not take the name of another label, even a later one.
        while names[i] in assigned or (number and names[i] in unnumbered):
            number += 1
            names[i] = f"{stem}.{number}"
        assigned.add(names[i])
    return names


def _valid_r_name(label: str) -> str:
    """Change one label as R's `make.names` does."""
    # A name starts with a letter, or with a dot that no digit follows.
    if not re.match(r"[^\W\d_]|\.(?!\d)", label):
        label = f"X{label}"
    name = re.sub(r"[^\w.]", ".", label)
    return f"{name}." if name in _RESERVED_IN_R else name
