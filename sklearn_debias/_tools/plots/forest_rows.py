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


def forest_lines(table: pd.DataFrame, *, merge: bool = False) -> Iterator[Line]:
    """Group the levels of each factor under its name. With ``merge``, name a run of rows once."""
    is_ratio, names = bool(table.attrs.get("exponentiated")), table.index.tolist()
    references, last = json.loads(table.attrs.get("references", "{}")), None
    for row, (name, cells) in enumerate(table.iterrows()):
        is_dropped = bool(np.isnan(cells["estimate"]))
        numbers = "" if is_dropped else _numbers(cells, is_ratio)
        if merge and row and name == names[row - 1]:
            yield Line("", numbers, row)
            continue
        heading, name = _split(table, row)
        if heading and not (row and heading == _split(table, row - 1)[0]):
            yield Line(_wrapped(heading), is_heading=True)
            last = None
        reference, indent = references.get(name), _INDENT * ("reference" in table.attrs)
        if reference:
            factor, level = reference
            if reference != last:
                yield Line(_wrapped(plain_label(factor)), is_heading=True)
                yield Line(_wrapped(level, _INDENT), "reference")
            name, indent = name[len(factor) + 1 : -1], _INDENT
        last = reference
        yield Line(_wrapped(plain_label(name) + " (dropped)" * is_dropped, indent), numbers, row)
    if (chance := table.attrs.get("interaction", np.nan)) >= 0:
        yield Line(
            _wrapped("interaction", _INDENT), "p < 0.001" if chance < 0.001 else f"p = {chance:.2g}"
        )


def _split(table: pd.DataFrame, row: int) -> tuple[str, str]:
    """Return the heading of a row's block, if it has one, and the row's own name."""
    key, levels = table.index[row], list(table.index.names)
    parts = [
        f"{part:g}" if isinstance(part, float) else str(part)
        for part in (key if isinstance(key, tuple) else [key])
    ]
    heading = str(table.columns.name or "")
    of_class = f"{parts.pop(0)} " if levels[0] == "class" and len(parts) > 1 else ""
    if "reference" not in table.attrs:
        return of_class and of_class + heading, ", ".join(parts)
    if len(parts) == 1:
        return of_class + heading, parts[0]
    # A subgroup, and the value if there are several.
    if len(table.index.unique(-1)) > 1:
        return of_class + heading, f"{levels[-2]} {parts[0]}: {parts[1]}"
    heading = heading.replace(f"{levels[-1]} against", f"{levels[-1]}: {parts[1]} against")
    return of_class + heading, f"{levels[-2]} {parts[0]}"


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
