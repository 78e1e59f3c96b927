"""Warnings about a fit that succeeded, but may not be what the user expects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc
from sklearn.exceptions import ConvergenceWarning

from .._constants import (
    EXTREME_ROW_SHARE,
    FEW_COLUMNS,
    FEW_LEVELS,
    FEWEST_LARGE_COUNTS,
    LARGE_COUNT,
    LEAST_DEGREES,
    LEAST_FILL,
    MATERIAL_INFLATION,
    MAX_PENALISED_THETA,
    MIN_STABILITY,
    MOST_PRIOR_SHARE,
    MOST_RIDGE_SHARE_OF_A_SANDWICH,
    MOST_TIE_MOVE,
    MOST_TRUSTED_THETA,
    MOST_UNCENTRED_SHARE,
    ROWS_FOR_A_STRATUM_WEIGHT,
    SHARE_IN_LARGE_COUNTS,
    TIED_COUNTS_P,
)
from .._data.design import Design
from .._data.row_shortage import number_alike
from .._data.study import Study
from .._data.time_outcomes import look_like_pieces
from .._likelihood.families import MAX_EXPONENT
from .._likelihood.maximum import RawFit
from .._likelihood.multinomial import ClassFit
from .._likelihood.partial_likelihood import PartialLikelihood
from .._text import listing
from .._typing import Floats, Indices, Mask
from .focus import is_uneven
from .problem import CorrectableModel, Correction, Settings
from .several_classes import ClassCorrection, SeveralClasses

_TOO_STRONG = (
    "The signal is too strong for its size to be estimated, so it was set to its bound, "
    f"{MAX_PENALISED_THETA:g}. The coefficients' signs and ratios are informative, but their "
    "common scale and their intervals are not. More rows or a smaller alpha may help; to predict, "
    "use calibrate=True."
)
_RESTS_ON_PRIOR = (
    "The signal is too strong for the data to bound its size, so a weak prior on it was used. The "
    "coefficients' signs, ratios and tests are informative, but their common scale and their "
    "intervals are not: the true effects may well be larger. Use more rows or fewer columns; to "
    "predict, use calibrate=True."
)
_VERY_STRONG = (
    "The signal is so strong that a penalised fit hardly bounds its size. It was corrected, and "
    "the coefficients' signs and ratios are informative. But the true effects may be well beyond "
    "their intervals, and the p-values of thin levels too small. Use more rows or fewer columns; "
    "to predict, use calibrate=True."
)
_UNEVEN = (
    "A few rows have much of the leverage, as with skewed or heavy-tailed columns, and Firth's "
    "regression could not stand in (separable data, a penalty, too many columns or rows, or "
    "focus=None). One common factor was applied, which can shrink real effects by a fifth or more, "
    "so that their intervals miss. Transform them, by a log for example."
)


def fit_warnings(
    model: CorrectableModel, correction: Correction | ClassCorrection
) -> Iterator[Warning]:
    """Yield the warnings on a correction that any model can have.

    The first four all say that the common scale is in doubt, so only the gravest is given.
    """
    raw = correction.raw
    design = raw.objective.design
    if correction.theta_at_bound:
        yield UserWarning(_TOO_STRONG)
    elif correction.prior_share > MOST_PRIOR_SHARE:
        yield UserWarning(_RESTS_ON_PRIOR)
    elif raw.objective.alpha and correction.theta > MOST_TRUSTED_THETA:
        yield UserWarning(_VERY_STRONG)
    elif isinstance(correction, Correction | SeveralClasses):
        is_unstable = correction.fit_statistics.stability < MIN_STABILITY
        if is_unstable and not raw.objective.outcome.exact.all():
            yield UserWarning(
                f"With alpha={raw.objective.alpha:.3g} the fit is so near separation that a few "
                "rows decide it. It was corrected, but the intervals are unreliable. Use a larger "
                "alpha."
            )

    if isinstance(correction, Correction):
        yield from _unlike_the_theory(correction)
        yield from correction.notes
    has_many = design.rank - len(correction.focus_indices) > FEW_COLUMNS
    if (
        model.jeffreys_suffices
        and has_many
        and is_uneven(design, raw.objective.outcome, raw.information, correction.focus_indices)
    ):
        yield UserWarning(_UNEVEN)


def ridge_warnings(raw: RawFit | ClassFit, settings: Settings) -> Iterator[Warning]:
    """Warn if a sandwich is taken at a fit that the user's own ridge has shrunk much.

    The ridge's mean effect on the scores is taken out of the sandwich, but it acts unevenly.
    """
    outcome = raw.objective.outcome
    mean_information = raw.information / outcome.omega.sum()
    ridge_share = settings.alpha / (settings.alpha + mean_information)
    if outcome.needs_sandwich and ridge_share > MOST_RIDGE_SHARE_OF_A_SANDWICH:
        yield UserWarning(
            f"With alpha={settings.alpha:.3g} the sandwich is taken at a fit that is much shrunk. "
            "It was used, but a strong effect's error may be a fifth too small, and that of an "
            'intercept or a mean several times too large. Use alpha="auto".'
        )


def _unlike_the_theory(correction: Correction) -> Iterator[Warning]:
    """Warn if a fit's one predictor is far from what the equations assume.

    They take the bulk as Gaussian, and as centred.
    """
    objective = correction.raw.objective
    outcome = objective.outcome
    bulk = correction.fit_statistics.eta
    is_material = correction.system is not None and abs(correction.k - 1) > MATERIAL_INFLATION
    if is_material and _is_dominated(bulk, outcome.sample.repeats):
        or_bootstrap = ", or use bootstrap" if outcome.competing is None else ""
        yield UserWarning(
            "Over half of the linear predictor's variance comes from 1% of the rows, those with "
            "the most extreme predictions. The correction assumes no such rows; it was applied, "
            "but may be wrong. Check for outliers and missing-value codes, transform skewed "
            f"columns{or_bootstrap}."
        )
    if objective.design.groups or objective.is_equivariant:  # centred, or the mean plays no part
        return
    if outcome.mean(bulk) ** 2 > MOST_UNCENTRED_SHARE * outcome.mean(correction.raw.point.eta**2):
        yield UserWarning(
            "With fit_intercept=False the correction assumes columns of mean zero, but the "
            "fitted predictor is far from centred. It was applied as if it were, and is only "
            "approximate. Use fit_intercept=True, or centre X."
        )


def _is_dominated(eta: Floats, repeats: Floats) -> bool:
    """Tell whether the most extreme ``EXTREME_ROW_SHARE`` of the rows hold half the variance."""
    squares = eta * eta
    n_extreme = round(repeats.sum() * EXTREME_ROW_SHARE)
    half_of_total = repeats @ squares / 2
    if n_extreme * squares.max() <= half_of_total:
        return False
    # Each stored row counts at least once, so the extreme ones are among the largest so many.
    first = max(len(eta) - n_extreme, 0)
    rows = np.argpartition(squares, min(first, len(eta) - 1))[first:]
    rows = rows[np.argsort(-squares[rows])]
    extreme_repeats = np.diff(np.minimum(np.cumsum(repeats[rows]), n_extreme), prepend=0.0)
    return bool(extreme_repeats @ squares[rows] > half_of_total)


def dropped_columns(design: Design, names: list[str]) -> Iterator[Warning]:
    """Warn of the constant and the aliased columns, by their cause."""
    or_strata = " or strata" if design.groups > 1 else ""
    combinations = [j for j in design.aliased if j not in design.absorbed]
    columns_by_cause = {
        "constant": list(design.constant),
        "constant within each stratum or set, as a matching variable is": list(design.absorbed),
        f"linear combinations of earlier columns{or_strata}": combinations,
    }
    causes = [
        f"{cause}: {listing((names[j] for j in columns), limit=50)}"
        for cause, columns in columns_by_cause.items()
        if columns
    ]
    if causes:
        yield UserWarning(
            f"Some columns of X add nothing to the others ({'; '.join(causes)}). They were "
            "dropped: their coefficients are 0, and NaN in summary(). Any effect that they have "
            "went to the columns that explain them. Remove them to silence "
            'this warning; for dummies, use OneHotEncoder(drop="first").'
        )


def thin_evidence(study: Study, degrees: Floats | None) -> Iterator[Warning]:
    """Warn if the independent units are fewer than they seem, or than the errors need.

    ``degrees`` are those of the kept columns, if the fit is robust.
    """
    outcome = study.outcome
    rank = study.design.rank
    clusters = outcome.sample.n_clusters
    if clusters is None:
        entry = outcome.entry
        if entry is not None and look_like_pieces(study.X, np.asarray(outcome.time), entry):
            yield UserWarning(
                "Many rows enter just when another leaves, so they look like pieces of one "
                "person's follow-up. Each was taken as a person, which leaves the coefficients "
                "too large, and for recurrent events the intervals too short. Put each person's "
                "id in a column of X, and name it as cluster."
            )
    elif clusters <= rank + 1:
        yield UserWarning(
            f"There are only {clusters} clusters for {rank} coefficients. Each interval allows for "
            "that, but they are rough and wide, and not all coefficients can be tested together. "
            "Use fewer columns, or with so few clusters make them a factor or strata instead."
        )
    elif degrees is not None and (degrees < LEAST_DEGREES).any():
        columns = study.design.kept[degrees < LEAST_DEGREES]
        yield UserWarning(
            f"The coefficients of {listing(study.coding.names[j] for j in columns)} rest on "
            "one or two clusters, whose own effects they cannot be told from. Their intervals "
            "were made very wide. If that is a level, merge it with another. If it is a skewed "
            "column or the end of a spline, transform the column."
        )


def unconverged(n_iter: int) -> Warning:
    return ConvergenceWarning(
        f"The likelihood solver had not converged after {n_iter} iterations. Its last iterate was "
        "corrected, and the results are unreliable. Increase max_iter."
    )


# --- What reading grouped times as tied ones costs the Cox model


#: A refitted jump has settled when a step changes it by less than this share.
_JUMP_TOLERANCE = 1e-6
_MAX_JUMP_STEPS = 50


def tie_warning(correction: Correction, advice: str) -> Iterator[Warning]:
    """Warn if the rule for ties moves a coefficient by over ``MOST_TIE_MOVE`` standard errors.

    ``advice`` ends the warning, and names a model that suits grouped times.
    """
    fit = correction.raw
    design = fit.objective.design
    likelihood = fit.objective.likelihood
    if not (design.rank and isinstance(likelihood, PartialLikelihood)):
        return
    moves = tie_moves(fit, likelihood)
    if not moves.any():
        return
    errors = np.linalg.norm(design.to_columns(fit.curvature.root.T), axis=1)
    errors *= np.sqrt(correction.fit_statistics.dispersion)
    largest_move = np.max(np.abs(design.to_columns(moves)) / errors)
    if largest_move > MOST_TIE_MOVE:
        events = likelihood.sets.events
        rule = "Efron's" if likelihood.efron else "Breslow's"
        try_efron = "" if likelihood.efron else ' ties="efron" costs less.'
        yield UserWarning(
            f"Many events are tied: {events.max() / events.sum():.0%} of them at one time. {rule} "
            f"rule was used, which here shrinks a coefficient by about {largest_move:.1f} standard "
            f"errors, so the intervals may miss.{try_efron} {advice}"
        )


def tie_moves(fit: RawFit, likelihood: PartialLikelihood) -> Floats:
    """Return how far one Newton step moves the parameters, if each tie is read as an interval.

    A row at risk there then fails with probability ``1 - exp(-mean)``, where ``mean`` is the jump
    times its risk, as in Prentice and Gloeckler's model. Its score in ``z`` is ``mean / (exp(mean)
    - 1)`` if it fails, and ``-mean`` if not. Each jump is refitted, so that those sum to 0.
    """
    is_tied = likelihood.tied > 1
    if not is_tied.any():
        return np.zeros_like(fit.point.params)
    outcome = fit.objective.outcome
    omega = outcome.omega
    sets = likelihood.sets
    z = fit.point.z - fit.point.z.max()
    hazard = likelihood.hazard(z)
    risk = np.maximum(np.exp(z), 1e-150)
    failing = np.flatnonzero(sets.at_event(is_tied.astype(np.float64)))
    step_of_failing = sets.last[failing]

    # Where no row survives a tie, the jump is infinite and says nothing of the coefficients.
    is_informative = is_tied & (sets.at_risk(outcome.sample.repeats) > likelihood.tied)
    total_risk = sets.at_risk(omega * risk)
    surviving_risk = total_risk - sets.failing(omega * risk)
    surviving_risk = np.maximum(surviving_risk, 1e-12 * total_risk + 1e-300)

    # Newton's method for each jump, which rises to the root from Breslow's estimate.
    jumps = sets.events / np.maximum(total_risk, 1e-300)
    for _ in range(_MAX_JUMP_STEPS):
        mean = np.clip(jumps[step_of_failing] * risk[failing], 1e-12, MAX_EXPONENT)
        scores = mean / np.expm1(mean)
        weighted_scores = omega[failing] * scores
        of_failing = np.bincount(step_of_failing, weighted_scores, len(is_tied))
        slope = np.bincount(step_of_failing, weighted_scores * (scores + mean), len(is_tied))
        change = is_informative * (of_failing - jumps * surviving_risk) / np.maximum(slope, 1e-300)
        if np.abs(change).max() < _JUMP_TOLERANCE:
            break
        jumps = jumps * (1 + change)
    jumps = jumps * is_informative

    # Each row's score under that model, less that under the rule for ties. All rows are first taken
    # to survive the ties, and then those that fail get their own terms.
    score_change = -risk * sets.exposure(is_tied * (jumps - hazard.jumps))
    score_change[failing] += scores * is_informative[step_of_failing] - 1
    score_change[failing] += risk[failing] * (jumps - hazard.spared)[step_of_failing]
    return fit.curvature.solve((omega * score_change) @ fit.objective.design.basis)


# --- Whole numbers in ``sample_weight`` that are probably not counts of identical rows


#: Rows are compared on at most so many columns.
_COLUMNS_COMPARED = 64
#: Copies may differ by this share of the columns' ranges, as after storage in single precision.
_COPY_ROUNDING = 1e-6


def count_warnings(study: Study, *, has_sets: bool = False) -> Iterator[Warning]:
    """Yield at most one warning on a study's counts. ``has_sets`` says its strata are matched."""
    outcome = study.outcome
    counts = outcome.sample.repeats
    if _has_copies_of_wide_rows(study):
        yield UserWarning(
            "The columns outnumber the different rows, and some rows stand several times with the "
            "same outcome, as copies or by a whole sample_weight. They were taken as independent "
            "people, so each one predicts its copy: noise then passes for signal, in predictions, "
            "discoveries and validation. Drop the copies, or name their ids as cluster. For "
            'weights, set weight_type="sampling".'
        )
        return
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


def _has_copies_of_wide_rows(study: Study) -> bool:
    """Tell whether a wide study repeats rows that have too many values to be equal by chance."""
    outcome = study.outcome
    varying = study.design.varying
    has_full_rank = study.design.rank == len(varying)  # which takes more rows than columns
    if has_full_rank or len(varying) <= FEW_LEVELS:
        return False
    # A few columns from all over X tell its rows apart, at little cost.
    stride = 1 + len(varying) // _COLUMNS_COMPARED
    cells = study.coded[:, varying[::stride]][study.rows]
    if number_alike(cells, _COPY_ROUNDING).max() >= len(varying):
        return False
    parts = (outcome.d, outcome.y, outcome.time, getattr(outcome, "codes", None))
    with_outcome = np.column_stack([cells, *(part for part in parts if part is not None)])
    pattern = number_alike(with_outcome, _COPY_ROUNDING)

    # Copies within one cluster are not taken as independent.
    sample = outcome.sample
    if sample.cluster is None:
        n_copies = np.bincount(pattern, sample.repeats)[pattern]
    else:
        n_copies = pd.Series(sample.cluster).groupby(pattern).transform("nunique").to_numpy()
    return any(len(np.unique(row)) > FEW_LEVELS for row in cells[n_copies > 1])


def _count_whole_sets(counts: Floats, sets: Indices) -> bool:
    """Tell whether the rows of each set share a count, which is over 1 in a set of several rows."""
    shared = np.zeros(sets.max() + 1)
    shared[sets] = counts
    has_several_rows = np.bincount(sets) > 1
    return bool((counts == shared[sets]).all() and (shared[has_several_rows] > 1).any())


def _are_mostly_large(counts: Floats) -> bool:
    """Tell whether there are enough large counts to judge, and they hold nearly everyone."""
    large = counts[counts >= LARGE_COUNT]
    return len(large) >= FEWEST_LARGE_COUNTS and large.sum() > SHARE_IN_LARGE_COUNTS * counts.sum()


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
