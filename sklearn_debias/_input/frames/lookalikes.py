"""Warn of levels that are probably slips: another level's spelling, or a mark for missing."""

import re
import unicodedata
from collections import defaultdict

from ..._text import listing, warn

_MISSING = re.compile(r"#?n[./]?a\.?|nan|nat|<na>|null|[.?]|-+", re.IGNORECASE)
#: Punctuation that ends a word, and what may join two words. Signs and decimal points have meaning.
_MARKS = re.compile(r"(?<=\w)[.,;:!]+(?= |$)|(?<=[^\W\d_]{2})[-_ ]+(?=[^\W\d_]{2})")


def check_ids(name: str, ids: list[str]) -> None:
    """Warn of cluster ids that differ only in the spaces, or the zeros, that pad them."""
    spellings = defaultdict(list)
    for id_ in ids:
        bare = id_.strip().removesuffix(".0")
        spellings[bare.lstrip("0") or "0" if bare.isdigit() else bare].append(id_)
    if alike := [listing(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"The cluster column {name!r} has ids that differ only in padding: "
            f"{'; '.join(alike[:10])}. They were taken as different clusters. If they are the "
            "same, give them one spelling, or the intervals will be too short."
        )


def check_levels(name: str, levels: list[str]) -> None:
    spaced = [" ".join(unicodedata.normalize("NFKC", level).split()) for level in levels]
    spaced = ["".join(c for c in text if unicodedata.category(c) != "Cf") for text in spaced]
    folded = [_MARKS.sub("", text.casefold()) for text in spaced]
    # Where case is all that tells the levels apart, as with AA, Aa and aa, it is meant.
    spellings = defaultdict(list)
    for level, key in zip(levels, folded if len(set(folded)) > 1 else spaced, strict=True):
        spellings[key].append(level)
    if alike := [listing(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"Column {name!r} of X has levels that differ only in punctuation, spaces or case: "
            f"{'; '.join(alike[:10])}. They were kept apart, and the first level is {levels[0]!r}. "
            "If they are the same, give them one spelling, as "
            f"X[{name!r}].str.strip(' .').str.lower() may; if not, rename them."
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
