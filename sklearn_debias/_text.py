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

#: At the level INFO, it tells how far a long call has come.
progress = logging.getLogger(__package__).info
#: A sentence names this many things, and counts the rest.
MOST_LISTED = 10
#: Where this thread's warnings go, while they are held back.
_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held_back", default=None)
_FACTOR = re.compile(
    r"(?<![^:])(?:C|factor)\((?:`(?P<quoted>[^`]+)`|Q\('(?P<called>[^']+)'\)|(?P<bare>[\w.]+))"
    r"(?:, (?:'[^']*'|[^()']|\((?:'[^']*'|[^()'])*\))*)?\)"
)


def listing(items: Iterable[object], limit: int = MOST_LISTED) -> str:
    """Join the first few items, and count the rest."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return first_few(words, limit)


def first_few(words: Sequence[str], limit: int = MOST_LISTED) -> str:
    """Join the first few phrases as they are, with no quotes, and count the rest."""
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def counted(count: int | None, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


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
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)} (counting from 0)"
