"""The names in a report's script: those of repeated steps, and those that the user must supply."""

import ast
import builtins
import itertools

#: What the result of each step of preparation is called.
_NOUNS = dict.fromkeys(
    ("read_table", "filter_sites", "filter_species", "rarefy", "aggregate", "transform"), "table"
) | {"distances": "distances", "read_tree": "tree"}


def without_repeats(script: str) -> str:
    """Give each repeated step a line of its own, in a script of one statement a line."""
    while (call := _longest_repeat(script)) is not None:
        taken = {node.id for node in ast.walk(ast.parse(script)) if isinstance(node, ast.Name)}
        noun = _NOUNS[call[len("ox.") : call.index("(")]]
        names = itertools.chain([noun], (f"{noun}_{number}" for number in itertools.count(2)))
        name = next(one for one in names if one not in taken)
        lines = script.split("\n")
        first = next(number for number, line in enumerate(lines) if call in line)
        later = [line.replace(call, name) for line in lines[first:]]
        script = "\n".join([*lines[:first], f"{name} = {call}", *later])
    return script


def _longest_repeat(script: str) -> str | None:
    """Return the text of the longest call of a step that occurs twice, if there is one."""
    try:
        nodes = ast.walk(ast.parse(script))
    except SyntaxError:  # an argument had no spelling in Python, so the script stays as it is
        return None
    calls = [
        ast.get_source_segment(script, node) or ""
        for node in nodes
        if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("ox.") in _NOUNS
    ]
    repeats = [call for call in calls if call.startswith("ox.") and calls.count(call) > 1]
    return max(repeats, key=len, default=None)


def undefined_names(script: str) -> list[str]:
    """Return the names that a script uses but never sets, which stand for the user's own tables."""
    try:
        names = [node for node in ast.walk(ast.parse(script)) if isinstance(node, ast.Name)]
    except SyntaxError:
        return []
    defined = {"ox", *(name.id for name in names if isinstance(name.ctx, ast.Store))}
    return sorted({name.id for name in names} - defined - set(dir(builtins)))
