"""Cover-abundance scales, as the mid-points of their classes in per cent. See docs/files.md."""

import re
from collections.abc import Iterable

#: Londo's classes under 5 %. A sign before the digit gives the number of plants, and is ignored.
_LOW_LONDO = {"1": 0.5, "2": 2.0, "4": 4.0}
#: For each scale, the percentage that each of its codes stands for.
SCALES: dict[str, dict[str, float]] = {
    "braun-blanquet": {"r": 0.1, "+": 0.5, "1": 3.0, "2m": 4.0, "2a": 8.75, "2b": 18.75}
    | {"2": 15.0, "3": 37.5, "4": 62.5, "5": 87.5},
    "domin": {"+": 0.1, "1": 0.5, "2": 1.5, "3": 3.0, "4": 7.0, "5": 18.0, "6": 29.5, "7": 42.0}
    | {"8": 63.0, "9": 83.0, "10": 95.5},
    "londo": {sign + digit: cover for sign in ".rpam" for digit, cover in _LOW_LONDO.items()}
    | {str(tenth): 10.0 * tenth for tenth in range(1, 10)}
    | {"1-": 7.5, "1+": 12.5, "5-": 47.5, "5+": 52.5, "10": 97.5},
}
COVER_HINT = (
    'Read the file with `cover="braun-blanquet"`, "domin", "londo" or a mapping of your own.'
)
#: The codes of those scales that are not plain numbers.
_CODE = re.compile(r"[r+]|2[mab]|[15][+-]|[rpam][124]", re.IGNORECASE)


def are_codes(texts: Iterable[str]) -> bool:
    """Say whether some texts are all cover codes, at least one of which can be nothing else."""
    codes = set(texts) - {"", ".", "-"}  # these mark an absence
    # Londo's "p1" or "a2" could as well be the label of a plot.
    is_certain = any(code.lower() in ("r", "+") or code[0].isdigit() for code in codes)
    return is_certain and all(map(_CODE.fullmatch, codes))
