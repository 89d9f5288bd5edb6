"""The `ordination-xp` command."""

import importlib

from ordination_xp.cli.app import main

__all__ = ["main"]

# Importing a module adds its commands, in the order in which `--help` lists them.
for _commands in ("housekeeping", "methods", "diagrams"):
    importlib.import_module(f"{__name__}.{_commands}")
