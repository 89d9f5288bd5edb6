"""Errors and warnings that carry the options that mend them, for each front end to spell."""

from collections.abc import Callable


class HintedMessage(Exception):  # noqa: N818 (warnings are among them)
    """A cause, and a `hint` in which each option stands between backticks, as Python has it."""

    def __init__(self, cause: str = "", hint: str = "") -> None:
        self.cause, self.hint = cause, hint
        super().__init__(self.spelled(str))

    @property
    def options(self) -> list[str]:
        """The options that the message names, such as 'missing="drop"'."""
        return self.hint.split("`")[1::2]

    def spelled(self, spell: Callable[[str], str]) -> str:
        """Return the message, with each option as a front end writes it."""
        parts = (spell(part) if i % 2 else part for i, part in enumerate(self.hint.split("`")))
        return f"{self.cause} {''.join(parts)}".strip()
