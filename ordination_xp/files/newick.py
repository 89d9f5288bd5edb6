"""Reads a tree in Newick format, by itself or inside a QIIME 2 artefact."""

import math
import os
import re

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.files.compression import TREE, unpack
from ordination_xp.files.text import as_unicode
from ordination_xp.tables.tree import Tree

#: A token is a comment, a quoted name, a mark, or a plain word. A last alternative catches a quote
#: or a bracket that is never closed. A plain name may have an apostrophe, or spaces, inside it.
_TOKEN = re.compile(
    r"""\[[^\]]*\] | '(?:[^']|'')*' | "[^"]*" | [(),:;]
    | [^\s(),:;\['"][^(),:;\[]* | \S""",
    re.VERBOSE,
)


@public
def read_tree(path: "str | os.PathLike[str]") -> Tree:
    """Read a phylogenetic tree from a Newick file, or from QIIME 2's tree artefact (.qza).

    Names may be quoted, and an underscore in a name matches a space in a table's label. Comments,
    support values and the names of inner nodes are passed over. A node may have any number of
    branches, and the file may be compressed.

    Parameters
    ----------
    path : str or path-like
        The file, which must hold one tree.

    Returns
    -------
    Tree
        The tree, for `distances(..., tree=)` and `Design(tree=)`. It may have spare tips.

    Examples
    --------
    >>> import pathlib
    >>> import ordination_xp as ox
    >>> _ = pathlib.Path("tree.nwk").write_text("((oak:1,beech:1)0.98:2,'Scots pine':3);")
    >>> ox.read_tree("tree.nwk")
    Tree with 3 tips: 'oak', 'beech', 'Scots pine'
    """
    content, name = unpack(path, TREE)
    text = as_unicode(content, name, None).strip()
    if text[:6].upper() == "#NEXUS":
        raise InputError(
            f"'{name}' is a NEXUS file. Export its tree as Newick, as R's ape::write.tree does."
        )
    try:
        return _parse(text)
    except _SyntaxError as error:
        raise InputError(f"'{name}' cannot be read as a Newick tree: {error}.") from None


class _SyntaxError(Exception):
    """Says what is wrong with some Newick text."""


def _parse(text: str) -> Tree:
    """Build a tree in one pass. A "(" opens a first child, a "," the next, and a ")" goes up."""
    tokens = [token for token in _TOKEN.findall(text) if token[0] != "[" or token == "["]
    if not tokens or tokens[0] != "(":
        raise _SyntaxError("it does not start with a parenthesis")
    if tokens[-1] == ";":
        tokens.pop()

    parents = [-1]
    lengths = [math.nan]
    names: dict[int, str] = {}
    node = 0
    previous = ""
    for token in tokens:
        if previous == ":":
            lengths[node] = _as_length(token)
            token = "length"
        elif token == "(":
            if previous not in ("", "(", ","):
                raise _SyntaxError("a comma or a semicolon is missing before a parenthesis")
            parents.append(node)
        elif token in ",)":
            if node == 0:
                raise _SyntaxError(f"it has a '{token}' outside all parentheses")
            node = parents[node]
            if token == ",":
                parents.append(node)
        elif token == ";":
            raise _SyntaxError("it has more than one tree, or text after the semicolon")
        elif token != ":":
            if previous not in ("(", ",", ")"):
                raise _SyntaxError(f"a comma is missing before {token.strip()[:40]}")
            names[node] = _as_name(token)
            token = "name"
        if len(parents) > len(lengths):  # a child was opened
            node = len(lengths)
            lengths.append(math.nan)
        previous = token
    if node != 0 or previous == ":":
        raise _SyntaxError("it ends too soon, as a file that was cut off does")

    tips = np.setdiff1d(np.arange(len(parents)), parents).tolist()
    tip_names = pd.Index([names.get(tip, "") for tip in tips], dtype=object)
    return Tree(np.array(parents), np.array(lengths), tip_names)


def _as_length(token: str) -> float:
    try:
        length = float(token)
    except ValueError:
        raise _SyntaxError(f"'{token.strip()[:40]}' is no branch length") from None
    return length if math.isfinite(length) else math.nan


def _as_name(token: str) -> str:
    """Return a name without its quotes. Inside single quotes, two of them stand for one."""
    if token in ("'", '"', "["):
        raise _SyntaxError(f"a {token} is never closed")
    if token[0] == "'":
        return token[1:-1].replace("''", "'")
    if token[0] == '"':
        return token[1:-1]
    # Some programs break long lines anywhere, even inside a name.
    return re.sub(r"[\r\n]", "", token).strip()
