"""Read times that end in one of several causes."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._text import listing, rows_where, warn
from ..frames.factors import as_meant, label_of
from ..frames.libraries import to_pandas
from .survival_data import SurvivalData
from .times import columns_of, field_names, read_survival, timed_data

#: Labels that stand for a cause of 0, in any case.
CENSORED = ("0", "censor", "censored", "censoring", "alive", "none", "no event", "event-free")
_LIKE_CENSORING = re.compile(r"lost|censor|withdr|drop|follow|alive|moved|emigr", re.IGNORECASE)


def cause_codes(causes: NDArray[Any]) -> NDArray[Any]:
    """Return whole numbers, or else text. Censoring is 0 or "0"."""
    if (missing := pd.isna(causes)).any():
        raise ValueError(f"y has missing causes at {rows_where(missing)}. Censoring is cause 0.")
    if causes.dtype.kind in "biuf":
        if (bad := ~np.isfinite(causes) | (causes < 0) | (np.round(1.0 * causes) != causes)).any():
            raise ValueError(
                f"Causes must be labels, or whole numbers with 0 for censoring; see "
                f"{rows_where(bad)}."
            )
        return causes.astype(np.int64)
    codes, distinct = pd.factorize(causes)
    labels = [label_of(as_meant(each)) for each in distinct]
    labels = ["0" if label.strip().lower() in CENSORED else label for label in labels]
    if unclear := [label for label in labels if _LIKE_CENSORING.search(label)]:
        warn(
            f"{listing(unclear)} was read as a competing event, and not as censoring. If those "
            "people could still have the event, recode it as 0."
        )
    is_numeric = all(label.isdecimal() for label in labels)
    return np.array(labels, dtype=np.int64 if is_numeric else np.str_)[codes]


def read_competing(y: Any, cause: Any, *, required: bool = True) -> SurvivalData:
    """Read times whose event is this ``cause``. In any other form of ``y`` the one cause is 1."""
    if set(field_names(y := to_pandas(y))) == {"time", "cause"}:
        time, causes = columns_of(time=y["time"], cause=y["cause"])
        causes = cause_codes(causes)
    else:
        data = read_survival(y)
        if data.entry is not None or data.has_intervals:
            raise ValueError(
                "Fine and Gray's model takes neither delayed entry nor intervals here. Fit "
                "cause-specific hazards instead, with DebiasedCoxPH or a parametric model."
            )
        if required and not data.plain:
            warn(
                "y has a single kind of event, so nothing competes, and this is the Cox model. If "
                "other causes were coded as censoring, give them with competing_target."
            )
        time, causes = data.time, data.event.astype(np.int64)
    wanted = label_of(as_meant(cause))
    zero, own = (
        ("0", wanted)
        if causes.dtype.kind == "U"
        else (0, int(wanted) if wanted.isdecimal() else -1)
    )
    is_event, is_seen = causes == own, causes != zero
    is_foreign = own == -1 or (causes.dtype.kind == "U" and wanted.isdecimal())
    if ((required or is_foreign) and not is_event.any()) or own == zero:
        raise ValueError(
            f"y has no event of the cause {cause!r}. Its causes are "
            f"{listing(np.unique(causes[is_seen]).tolist()) or 'none'}; name one as cause."
        )
    return replace(timed_data(time, is_event), competing=is_seen & ~is_event)
