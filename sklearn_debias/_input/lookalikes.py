"""Warn of levels that are probably slips: another level's spelling, or a mark for missing."""

import re
import unicodedata
from collections import defaultdict

from .._text import listing, warn

_MISSING = re.compile(r"#?n[./]?a\.?|nan|nat|<na>|null|[.?]|-+", re.IGNORECASE)


def check_levels(name: str, levels: list[str]) -> None:
    spaced = [" ".join(unicodedata.normalize("NFKC", level).split()) for level in levels]
    spaced = ["".join(c for c in text if unicodedata.category(c) != "Cf") for text in spaced]
    folded = [text.casefold() for text in spaced]
    # Where case is all that tells the levels apart, as with AA, Aa and aa, it is meant.
    spellings = defaultdict(list)
    for level, key in zip(levels, folded if len(set(folded)) > 1 else spaced, strict=True):
        spellings[key].append(level)
    if alike := [listing(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"Column {name!r} of X has levels that differ only in spaces or case: "
            f"{'; '.join(alike[:10])}. They were kept apart, and the first level is {levels[0]!r}. "
            f"If they are the same, use X[{name!r}].str.strip().str.lower(); if not, rename them."
        )
    has_signs = any("+" in text for text in spaced)
    marks = [
        level
        for level, text in zip(levels, spaced, strict=True)
        if _MISSING.fullmatch(text) and not (has_signs and text[0] == "-")
    ]
    if marks:
        warn(
            f"Column {name!r} of X has the text {listing(marks)}, which often marks a missing "
            f"value. It was kept as a level, and the first level is {levels[0]!r}. If it is "
            'missing, impute it or drop the rows; if not, rename it, to "unknown" for example.'
        )
