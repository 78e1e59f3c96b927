"""Warn of whole numbers in ``sample_weight`` that are probably not counts of identical rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from .._constants import (
    FEWEST_LARGE_COUNTS,
    LARGE_COUNT,
    LEAST_FILL,
    ROWS_FOR_A_STRATUM_WEIGHT,
    SHARE_IN_LARGE_COUNTS,
    TIED_COUNTS_P,
)
from .._typing import Floats, Indices, Mask
from .study import Study


def count_warnings(study: Study, *, has_sets: bool = False) -> Iterator[Warning]:
    """Yield at most one warning on a study's counts. ``has_sets`` says its strata are matched."""
    outcome = study.outcome
    counts = outcome.sample.repeats
    if counts.max() <= 1:
        return
    if has_sets and study.coding.strata and _count_whole_sets(counts, outcome.stratum):
        yield UserWarning(
            "All the rows of each matched set have the same count in sample_weight, as in a table "
            "of pairs. But a count stands for so many members of the same set, and not for so many "
            "sets, so they were fitted as a few large sets, which can distort the ratios badly. "
            "For so many sets, repeat the rows and number the copies: rows = np.repeat(np.arange("
            "len(X)), counts); copy = np.concatenate([np.arange(c) for c in counts]). Then add "
            '"copy" to strata, and fit X.iloc[rows].assign(copy=copy) to np.asarray(y)[rows] with '
            'no weights. For survey weights, set weight_type="sampling".'
        )
    elif _are_mostly_large(counts):
        # The coded column of cluster ids need not hold them.
        ids = [] if study.coding.cluster is None else study.coding.spans[study.coding.cluster]
        is_stratum = study.coding.cluster in study.coding.strata
        X = study.X if is_stratum else np.delete(study.X, ids, axis=1)
        yield from survey_warnings(X, getattr(outcome, "codes", outcome.d), outcome.time, counts)


def _count_whole_sets(counts: Floats, sets: Indices) -> bool:
    """Tell whether the rows of each set share a count, which is over 1 in a set of several rows."""
    shared = np.zeros(sets.max() + 1)
    shared[sets] = counts
    has_several_rows = np.bincount(sets) > 1
    return bool((counts == shared[sets]).all() and (shared[has_several_rows] > 1).any())


def survey_warnings(
    X: Floats | pd.DataFrame, y: Floats | Indices, time: Floats | None, counts: Floats
) -> Iterator[Warning]:
    """Warn if some positive counts look like sampling weights.

    ``y`` has each row's class or count or, beside a ``time``, whether it had the event. See
    "Frequency weights" in ``doc/data.rst``.
    """
    if not _are_mostly_large(counts):
        return
    patterns = np.zeros(len(counts), dtype=np.intp)
    if X.shape[1]:
        patterns = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(X), index=False))[0]
    rows = pd.DataFrame({"pattern": patterns, "y": y, "time": 0.0 if time is None else time})
    if _lacks_cells(rows, counts):
        reason = "counts so large would fill a table of the outcomes, and these rows do not"
    elif rows.duplicated().any() and _are_too_alike(counts[counts >= LARGE_COUNT]):
        reason = "counts so large would vary by chance, and these take only a few values"
    else:
        return
    yield UserWarning(
        f"sample_weight looks like sampling weights: {reason}. It was read as counts, so that "
        f"{len(counts):,} rows stand for {counts.sum():,.0f} independent ones. If they do not, the "
        'intervals and p-values are far too small. For survey weights set weight_type="sampling". '
        "If they are counts, the fit is right."
    )


def _are_mostly_large(counts: Floats) -> bool:
    """Tell whether there are enough large counts to judge, and they hold nearly everyone."""
    large = counts[counts >= LARGE_COUNT]
    return len(large) >= FEWEST_LARGE_COUNTS and large.sum() > SHARE_IN_LARGE_COUNTS * counts.sum()


def _lacks_cells(rows: pd.DataFrame, counts: Floats) -> bool:
    """Tell whether the rows are too incomplete to be a table with these counts.

    The chance that a new person falls in an empty cell is about the share of people who are alone
    in theirs (Good, 1953). So a table of large counts has hardly any empty cell, and each pattern
    of covariates has a row for each outcome. A survey's rows are single people, and have no such
    structure.

    We judge by the people who lack the commonest outcome, since a rare outcome is absent from many
    patterns of a true table too.
    """
    patterns = rows["pattern"].to_numpy()
    outcomes = rows.groupby(["time", "y"]).ngroup().to_numpy()
    cells = rows.groupby(["pattern", "time", "y"]).size().groupby("pattern")
    has_one_outcome = cells.size().to_numpy() == 1
    if rows["time"].nunique() > 1:
        is_ragged = _are_off_the_grid(patterns, rows["time"].to_numpy())
    else:
        # A table that was made with further columns repeats each outcome equally often. Among
        # few patterns, one or two with an impossible cell could hold most of the people.
        least_fill = LEAST_FILL if cells.ngroups < FEWEST_LARGE_COUNTS else 1.0
        is_ragged = (cells.min() < least_fill * cells.max()).to_numpy()[patterns]
    is_small = counts < LARGE_COUNT
    has_small_count = np.bincount(patterns, is_small) > 0
    is_incomplete = has_one_outcome[patterns] | (is_ragged & ~has_small_count[patterns])

    is_rarer = outcomes != np.bincount(outcomes, counts).argmax()
    unexplained = is_rarer & is_incomplete
    if has_one_outcome.all():
        return True
    # Where a risk nears 0 or 1, a true table has empty cells, but small ones lead up to them.
    nearly_empty = is_small & ~has_one_outcome[patterns]
    if unexplained.sum() < max(FEWEST_LARGE_COUNTS / 2, nearly_empty.sum()):
        return False
    return bool(counts[unexplained].sum() > counts[is_rarer].sum() / 2)


def _are_off_the_grid(patterns: Indices, time: Floats) -> Mask:
    """Mark the rows whose time no other pattern has, or whose pattern skips many of the others'.

    A life table has one grid of times, though follow-up may end earlier for some patterns.
    """
    places = np.unique(time, return_inverse=True)[1]
    own_places = pd.Series(places).groupby(patterns)
    spanned = own_places.max() - own_places.min() + 1
    skips_times = (own_places.nunique() < LEAST_FILL * spanned).to_numpy()
    sharing_patterns = pd.Series(patterns).groupby(places).nunique().to_numpy()
    is_unshared = (sharing_patterns == 1) & (patterns.max() > 0)
    return skips_times[patterns] | is_unshared[places]


def _are_too_alike(counts: Floats) -> bool:
    """Tell whether some large counts repeat a few values, as the weights of a survey's strata do.

    Whatever its mean, a Poisson count equals ``m`` with a chance under ``1 / sqrt(2 pi m)``, by
    Stirling's formula. That bounds the chance of so many repeats.
    """
    values = np.unique(counts)
    if len(counts) < ROWS_FOR_A_STRATUM_WEIGHT * len(values):
        return False
    chance_of_repeat = min(float(np.sum(1 / np.sqrt(2 * np.pi * values))), 1.0)
    repeats = len(counts) - len(values)
    return bool(bdtrc(repeats - 1, len(counts), chance_of_repeat) < TIED_COUNTS_P)
