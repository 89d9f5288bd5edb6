"""Adapts the docstrings to the site."""

import re


def on_page_content(html: str, **_: object) -> str:
    """Drop the numbers of numpydoc's references, which only Sphinx can read."""
    return re.sub(r"(\s*)\.\. \[\d+\] ", lambda match: "<br>" * bool(match[1]), html)
