"""Wording that error and warning messages share."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ._callers import outside_stack_level
from ._typing import Mask

#: Logs how far a long call has come, at the level INFO.
progress = logging.getLogger(__package__).info
#: A sentence names this many things, and counts the rest.
MOST_LISTED = 10
#: Where this thread's warnings go, while they are held back.
_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held_back", default=None)
#: A call in a formula that declares a factor. One of the three groups holds the column's name.
_FACTOR = re.compile(
    # The call opens the coefficient's name, or follows the colon of an interaction.
    r"(?<![^:])(?:C|factor)\("
    # The column is `in backticks`, is Q('quoted'), or is a bare word.
    r"(?:`(?P<quoted>[^`]+)`|Q\('(?P<called>[^']+)'\)|(?P<bare>[\w.]+))"
    # Any further arguments may hold strings, and one level of parentheses.
    r"(?:, (?:'[^']*'|[^()']|\((?:'[^']*'|[^()'])*\))*)?\)"
)


def listing(items: Iterable[object], limit: int = MOST_LISTED) -> str:
    """Join the first few items, with any text in quotes, and count the rest."""
    # ``str`` first, or numpy's strings would show their type.
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return first_few(words, limit)


def first_few(words: Sequence[str], limit: int = MOST_LISTED) -> str:
    """Join the first few phrases as they are, with no quotes, and count the rest."""
    joined = ", ".join(words[:limit])
    if len(words) > limit:
        return f"{joined} and {len(words) - limit} more"
    return joined


def counted(count: int | None, noun: str) -> str:
    """Put a number before its noun, as in "1 row" and "1,200 rows"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def plain_label(name: str) -> str:
    """Show ``arm`` for ``C(arm, Treatment('b'))``, wherever it stands in a coefficient's name."""
    return _FACTOR.sub(lambda match: match["quoted"] or match["called"] or match["bare"], name)


def warn(message: str | Warning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    held_back = _HELD_BACK.get()
    if held_back is not None:
        held_back.append(str(message))
        return
    warnings.warn(message, stacklevel=outside_stack_level())


@contextmanager
def held_back_warnings() -> Iterator[list[str]]:
    """Gather this package's warnings in a list, in place of issuing them.

    Unlike ``warnings.catch_warnings``, this does not touch what other threads hear.
    """
    messages: list[str] = []
    token = _HELD_BACK.set(messages)
    try:
        yield messages
    finally:
        _HELD_BACK.reset(token)


def rows_where(mask: Mask) -> str:
    """Name the rows at which ``mask`` holds, by position."""
    rows = np.flatnonzero(mask)
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {listing(rows)} (counting from 0)"
