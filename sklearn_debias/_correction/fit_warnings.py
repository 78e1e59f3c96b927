"""Warnings about a fit that succeeded, but may not be what the user expects."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._constants import (
    FEW_COLUMNS,
    LEAST_DEGREES,
    MAX_PENALISED_THETA,
    MIN_STABILITY,
    MOST_PRIOR_SHARE,
)
from .._input.columns.design import Design
from .._input.study import Study
from .._input.targets.pieces import look_like_pieces
from .._text import listing
from .._typing import Floats
from .correctable_model import CorrectableModel
from .focus import is_uneven
from .methods.correction import Correction
from .multinomial.class_correction import ClassCorrection, SeveralClasses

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
_UNEVEN = (
    "A few rows have much of the leverage, as with skewed or heavy-tailed columns, and Firth's "
    "regression could not stand in (separable data, a penalty, too many columns or rows, or "
    "focus=None). One common factor was applied, which can shrink real effects by a fifth or more, "
    "so that their intervals miss. Transform them, by a log for example."
)


def dropped_columns(design: Design, names: list[str]) -> Iterator[Warning]:
    causes = [
        f"{cause}: {listing((names[j] for j in columns), limit=50)}"
        for cause, columns in [
            ("constant", design.constant),
            ("constant within each stratum or set, as a matching variable is", design.absorbed),
            (
                f"linear combinations of earlier columns{' or strata' * (design.groups > 1)}",
                [j for j in design.aliased if j not in design.absorbed],
            ),
        ]
        if len(columns)
    ]
    if causes:
        yield UserWarning(
            f"Some columns of X add nothing to the others ({'; '.join(causes)}). They were "
            "dropped: their coefficients are 0, and NaN in summary(). Any effect that they have "
            "went to the columns that explain them. Remove them to silence "
            'this warning; for dummies, use OneHotEncoder(drop="first").'
        )


def fit_warnings(
    model: CorrectableModel, correction: Correction | ClassCorrection
) -> Iterator[Warning]:
    """Yield the warnings on a correction that any model can have."""
    raw, design = correction.raw, correction.raw.objective.design
    if correction.theta_at_bound:
        yield UserWarning(_TOO_STRONG)
    elif correction.prior_share > MOST_PRIOR_SHARE:
        yield UserWarning(_RESTS_ON_PRIOR)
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


def _unlike_the_theory(correction: Correction) -> Iterator[Warning]:
    """Warn if a fit's one predictor is far from what the equations assume."""
    objective, eta = correction.raw.objective, correction.raw.point.eta
    is_material = correction.system is not None and abs(correction.k - 1) > 0.02
    if is_material and _is_dominated(
        correction.fit_statistics.eta, objective.outcome.sample.repeats
    ):
        yield UserWarning(
            "Over half of the linear predictor's variance comes from 1% of the rows, those with "
            "the most extreme predictions. The correction assumes no such rows; it was applied, "
            "but may be wrong. Check for outliers and missing-value codes, transform skewed "
            f"columns{', or use bootstrap' if objective.outcome.competing is None else ''}."
        )
    mean = objective.outcome.mean
    if not objective.design.groups and mean(correction.fit_statistics.eta) ** 2 > 0.25 * mean(
        eta**2
    ):
        yield UserWarning(
            "With fit_intercept=False the correction assumes columns of mean zero, but the "
            "fitted predictor is far from centred. It was applied as if it were, and is only "
            "approximate. Use fit_intercept=True, or centre X."
        )


def thin_evidence(study: Study, degrees: Floats | None) -> Iterator[Warning]:
    """Warn if the independent units are fewer than they seem, or than the errors need.

    ``degrees`` are those of the kept columns, if the fit is robust.
    """
    outcome, rank, clusters = study.outcome, study.design.rank, study.outcome.sample.clusters
    if clusters is None:
        time, entry = np.asarray(outcome.time), outcome.entry
        if entry is not None and look_like_pieces(study.X, time, entry):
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
    elif degrees is not None and len(columns := study.design.kept[degrees < LEAST_DEGREES]):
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


def _is_dominated(eta: Floats, repeats: Floats) -> bool:
    """Tell whether the top 1% of rows hold half the variance; Gaussian ones hold 8%."""
    square, top = eta * eta, round(repeats.sum() / 100)
    half = repeats @ square / 2
    if top * square.max() <= half:
        return False
    # Each row counts at least once, so the top rows are among this many.
    first = max(len(eta) - top, 0)
    rows = np.argpartition(square, min(first, len(eta) - 1))[first:]
    rows = rows[np.argsort(-square[rows])]
    taken = np.diff(np.minimum(np.cumsum(repeats[rows]), top), prepend=0.0)
    return bool(taken @ square[rows] > half)
