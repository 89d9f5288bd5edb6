"""Errors and warnings with a hint, whose options each front end writes in its own syntax."""

from collections.abc import Callable


class HintedMessage(Exception):  # noqa: N818 (warnings are among them)
    """A message in two parts: the `cause` says what happened, and the `hint` says what to do.

    Each option in the hint stands between backticks, in Python's syntax, so that the command line
    can show its own flag instead.
    """

    def __init__(self, cause: str = "", hint: str = "") -> None:
        self.cause = cause
        self.hint = hint
        super().__init__(self.with_options_as(str))

    @property
    def options(self) -> list[str]:
        """The options that the message names, such as 'missing="drop"'."""
        return self.hint.split("`")[1::2]

    def with_options_as(self, spell: Callable[[str], str]) -> str:
        """Return the whole message, with `spell` applied to each option in the hint."""
        pieces = self.hint.split("`")
        # Every second piece stood between backticks.
        pieces[1::2] = [spell(option) for option in pieces[1::2]]
        return f"{self.cause} {''.join(pieces)}".strip()
