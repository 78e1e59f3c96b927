"""The lines of a forest plot: what each says, and where it stands."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd

from ..._text import plain_label

_WIDTH, _INDENT = 36, "    "


@dataclass(frozen=True)
class Line:
    """A coefficient, a factor's heading, or its reference level."""

    label: str
    numbers: str = ""
    row: int | None = None  # of the table
    is_heading: bool = False

    @property
    def height(self) -> float:
        return 1 + 0.7 * self.label.count("\n")


def forest_lines(table: pd.DataFrame) -> Iterator[Line]:
    """Group the levels of each factor under its name."""
    references, last = json.loads(table.attrs.get("references", "{}")), None
    is_ratio = bool(table.attrs.get("exponentiated"))
    for row, (name, cells) in enumerate(table.iterrows()):
        if table.index.names[0] == "class":
            if not row or name[0] != table.index[row - 1][0]:
                yield Line(_wrapped(f"{name[0]} {table.columns.name or ''}"), is_heading=True)
                last = None
            name = name[1] if len(name) == 2 else name[1:]
        reference, indent = references.get(name), ""
        name = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        if reference:
            factor, level = reference
            if reference != last:
                yield Line(_wrapped(plain_label(factor)), is_heading=True)
                yield Line(_wrapped(level, _INDENT), "reference")
            name, indent = name[len(factor) + 1 : -1], _INDENT
        else:
            name = plain_label(name)
        last, is_dropped = reference, np.isnan(cells["estimate"])
        label = _wrapped(name + " (dropped)" * bool(is_dropped), indent)
        yield Line(label, "" if is_dropped else _numbers(cells, is_ratio), row)


def _wrapped(text: str, indent: str = "") -> str:
    lines = wrap(text, _WIDTH, initial_indent=indent, subsequent_indent=indent) or [""]
    return "\n".join(lines).replace("$", r"\$")


def _numbers(cells: Any, is_ratio: bool) -> str:
    """Print an estimate and its limits, with enough decimals to tell them apart."""
    values = cells[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=np.float64)
    width = np.clip(np.nan_to_num(values[2] - min(values[1], 1e300), nan=1.0), 1e-8, 1.0)
    decimals = max(2, int(np.ceil(0.7 - np.log10(width))))
    first, lower, upper = (
        f"{x:.2g}" if abs(x) >= 1e4 or (is_ratio and x < 10.0**-decimals) else f"{x:.{decimals}f}"
        for x in values
    )
    return f"{first} ({lower} to {upper})"
