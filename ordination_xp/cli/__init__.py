"""The `ordination-xp` command."""

from ordination_xp.cli import check, demo, methods, study  # noqa: F401 (they add their commands)
from ordination_xp.cli.app import main

__all__ = ["main"]
