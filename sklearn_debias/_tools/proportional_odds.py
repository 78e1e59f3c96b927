"""The test that a column of an ordinal model has one odds ratio at every cut of the scale.

See "The test of proportional odds" in ``doc/intervals.rst``. With K classes there are m = K - 1
*cuts*, and a row has a cumulative logit at each. The *free model* gives every cut an intercept and
slopes of its own. A vector of its parameters has those of one cut after another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.special import chdtrc, expit

from .._constants import LEAST_ROWS_OF_A_TESTED_CLASS, MOST_TESTED_CLASSES
from .._data.study import OrderedOutcome, Study
from .._data.weights import Sample
from .._likelihood.maximum import RawFit
from .._linalg import block_gram
from .._models.base import result_of
from .._models.ordinal import OrdinalModel, class_log_probabilities
from .._prediction.shrinkage import best_nuisance
from .._text import listing, warn
from .._typing import Floats, Indices, Mask
from .group_tests import NO_TEST, Row, rao_scott_test, table_of_tests
from .pooling import copies_of, pooled_chi_squares
from .replay import Replay, replay_named
from .wrappers import unwrap

#: The free model may have so many parameters. Its information then takes 200 MB.
_MOST_PARAMETERS = 5000
#: A direction with less information than this share of what a usual one has is left out.
_RANK_TOLERANCE = 1e-9
#: The rows are taken in blocks of about so many cells.
_BLOCK_CELLS = 2**21


def proportional_odds_test(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None
) -> pd.DataFrame:
    """Test whether each term of an ordinal model has one odds ratio at every cut of the scale.

    This is the score test that goes with the likelihood ratio of ``nominal_test``, in R's ordinal.
    It allows for overfitting, for small classes, and for clusters and sampling weights.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`DebiasedOrdinalRegression`, or a pipeline or search that ends in one. The
        tests of several imputations are pooled by the rule known as D2.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term and then
        ``(global)``. With K classes, each coefficient has K - 2 degrees of freedom. A dropped term
        has ``df`` 0 and NaN. The p-value allows for the statistic's own variance, and so is not
        quite that of chi-square on ``df``: report the p-value alone.

    Notes
    -----
    In ``a * b``, the interaction is tested with the odds ratios of ``a`` and ``b`` left free, so
    that no reference level or centre plays a part. R's test of it depends on those. So does
    ours, for a product or power that is made by hand, as in ``I(a * b)``.

    A class of under 5 rows is first merged with a neighbour, as are the smallest ones if there are
    over 12, with a warning. Proportional odds hold for the merged classes if they do for all.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedOrdinalRegression, proportional_odds_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.integers(0, 2, size=(400, 2))
    >>> latent = X[:, 1] + (1 + X[:, 0]) * rng.logistic(size=400)  # x0 widens the noise
    >>> y = np.digitize(latent, [-1, 0.5, 2])
    >>> model = DebiasedOrdinalRegression().fit(X, y)
    >>> (proportional_odds_test(model, X, y).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, '(global)': True}
    """
    copies = copies_of(estimator, X, y, sample_weight)
    model = result_of(unwrap(copies.fits[0])[0]).model
    if not isinstance(model, OrdinalModel):
        raise ValueError(
            "The test of proportional odds needs a fit of DebiasedOrdinalRegression, and this is "
            f"{model.long_name}."
        )

    by_fit = []
    codes = None
    for arguments in copies.arguments():
        replayed = replay_named(*arguments)
        if codes is None:  # all imputations have the same outcome
            codes = _merged_classes(replayed.study)
        by_fit.append(_term_tests(replayed, codes))
    rows = by_fit[0]
    if len(by_fit) > 1:
        rows = [pooled_chi_squares(tests) for tests in zip(*by_fit, strict=True)]
    return table_of_tests(rows, [term.name for term in replayed.fit_result.coding.terms])


def _merged_classes(study: Study) -> Indices:
    """Return each row's class, shape (n,), once the small classes have been merged.

    The smallest class joins the smaller of its neighbours, until all are large enough and few
    enough to test. The merged classes keep the order of the scale, and are numbered from 0.
    """
    outcome = cast(OrderedOutcome, study.outcome)
    given_sizes = np.bincount(outcome.codes, outcome.sample.repeats)
    sizes = given_sizes
    merged = np.arange(len(sizes))
    while len(sizes) > 2 and (
        sizes.min() < LEAST_ROWS_OF_A_TESTED_CLASS or len(sizes) > MOST_TESTED_CLASSES
    ):
        is_kept = ~_weakest_cuts(sizes)
        merged = np.append(0, is_kept.cumsum())[merged]
        sizes = np.bincount(merged, given_sizes)

    if len(sizes) < 3:
        raise ValueError(
            f"The test needs three classes of at least {LEAST_ROWS_OF_A_TESTED_CLASS} rows each. "
            "With two there is a single cut, and so no assumption to test."
        )
    if len(sizes) < len(given_sizes):
        below_cuts = np.asarray(study.classes)[np.flatnonzero(np.diff(merged))].tolist()
        warn(
            f"Some of the {len(given_sizes)} classes have too few rows, or they are too many, for "
            f"a test of every cut. Neighbours were merged into {len(sizes)}, and only the cuts "
            f"above {listing(below_cuts, MOST_TESTED_CLASSES)} were tested. To choose the cuts, "
            "merge the classes yourself, and refit."
        )
    return merged[outcome.codes]


def _weakest_cuts(sizes: Floats | Indices) -> Mask:
    """Mark the cut between the smallest class and the smaller of its neighbours, shape (m,).

    Among ties it is the cut farthest from the median. If two are equally far, both are marked, so
    that reversing the scale changes nothing.
    """
    smaller_sides = np.minimum(sizes[:-1], sizes[1:])
    larger_sides = np.maximum(sizes[:-1], sizes[1:])
    from_median = np.abs(sizes.cumsum()[:-1] - sizes.sum() / 2)
    ranks = list(zip(smaller_sides, larger_sides, -from_median, strict=True))
    weakest = min(ranks)
    return np.array([rank == weakest for rank in ranks])


def _term_tests(replayed: Replay, codes: Indices) -> list[Row]:
    """Return a score test for each term of one fit, and then one for all of them.

    The scores are those of a model with odds ratios for every cut, taken at a fit of proportional
    odds. ``codes``, shape (n,), holds each row's merged class.
    """
    design = replayed.study.design
    terms = replayed.fit_result.coding.terms
    if not design.rank:
        return [NO_TEST] * (len(terms) + 1)
    n_parameters = codes.max() * (design.rank + 1)
    if n_parameters > _MOST_PARAMETERS:
        raise ValueError(
            f"Odds ratios for every cut would be {n_parameters:,} parameters, and the test takes "
            f"at most {_MOST_PARAMETERS:,}. Merge some classes, and refit."
        )

    # The columns are made orthonormal, so that their units and correlations cost no digits.
    orthonormal = design.basis @ design.root.T
    sample = replayed.study.outcome.sample
    model = _FreeModel(
        columns=np.column_stack([orthonormal, np.full(len(codes), sample.omega.sum() ** -0.5)]),
        codes=codes,
        sample=sample,
        cuts=_null_fit(replayed.raw, codes),
        zeta=design.zeta,
    )

    def axes_of(positions: list[int]) -> Floats:
        places = np.array(design.places_of(positions), dtype=np.intp)
        coordinates = (design.row_counts * orthonormal.T) @ design.columns(places)
        return np.linalg.qr(coordinates)[0]

    rows = []
    for index, term in enumerate(terms):
        # A term's ``above`` lists the interactions that contain it.
        margins = [j for other in terms if index in other.above for j in other.span]
        rows.append(model.test(axes_of(list(term.span)), axes_of(margins)))
    rows.append(model.test(np.eye(design.rank), axes_of([])))
    return rows


# --- The model of proportional odds at which the scores are taken


@dataclass(frozen=True)
class _Cuts:
    """Each row's logit at the lowest cut, shape (n,), and the m - 1 gaps between the cuts."""

    lowest_logit: Floats
    gaps: Floats

    @cached_property
    def logits(self) -> Floats:
        """Return the cumulative logits, shape (n, m)."""
        return self.lowest_logit[:, None] - np.append(0.0, self.gaps.cumsum())

    @cached_property
    def chances(self) -> Floats:
        """Return the classes' probabilities, shape (n, K)."""
        return np.exp(class_log_probabilities(self.lowest_logit, self.gaps))

    @cached_property
    def scores(self) -> Floats:
        """Return the score in the m logits that each row would have in each class, (n, K, m).

        A class's probability depends only on the cut below it, and on the one above.
        """
        n, m = self.logits.shape
        widths = np.r_[np.inf, self.gaps, np.inf]  # of each class
        gap_slopes = np.exp(-widths) / -np.expm1(-widths)
        cuts = np.arange(m)
        scores = np.zeros((n, m + 1, m))
        scores[:, cuts + 1, cuts] = expit(-self.logits) + gap_slopes[1:]
        scores[:, cuts, cuts] = -expit(self.logits) - gap_slopes[:-1]
        return scores

    @cached_property
    def information(self) -> Floats:
        """Return each row's expected information in its logits, shape (n, m, m)."""
        weighted = self.scores * self.chances[:, :, None]
        return np.swapaxes(weighted, 1, 2) @ self.scores


def _null_fit(raw: RawFit, codes: Indices) -> _Cuts:
    """Fit the thresholds to the raw predictor, without any penalty and for any merged classes."""
    outcome = cast(OrderedOutcome, raw.objective.outcome)
    merged = replace(outcome, codes=codes, d=(codes > 0).astype(np.float64))
    likelihood = replace(raw.objective.likelihood, outcome=merged)
    nuisance, _ = best_nuisance(likelihood, raw.point.eta, likelihood.start())
    # The nuisance is minus the lowest threshold, and then the gaps between the thresholds.
    return _Cuts(raw.point.eta + nuisance[0], nuisance[1:])


# --- The score test


@dataclass(frozen=True)
class _FreeModel:
    """The scores and the information of the free model, at a fit of proportional odds."""

    columns: Floats  # (n, p + 1), orthonormal, with the intercept's last
    codes: Indices
    sample: Sample
    cuts: _Cuts
    zeta: float

    def _summed(self, information: Floats) -> Floats:
        """Carry the rows' information in their logits to the parameters."""
        return block_gram(self.columns, self.sample.omega[:, None, None] * information)

    @cached_property
    def _departures(self) -> tuple[Floats, Floats]:
        """Return the directions that depart from proportional odds, and their scores' covariance.

        There is one for each contrast of the cuts and each column, in that order. Each is taken
        less its regression on the parameters that were fitted: the thresholds and common slopes.
        """
        m = self.cuts.logits.shape[1]
        slopes, intercept = np.split(np.eye(self.columns.shape[1]), [-1], axis=1)
        tested = np.kron(helmert(m).T, slopes)
        fitted = np.hstack([np.kron(np.ones((m, 1)), slopes), np.kron(np.eye(m), intercept)])

        information = self._summed(self.cuts.information)
        with_fitted = fitted.T @ information
        regression = np.linalg.lstsq(with_fitted @ fitted, with_fitted @ tested, rcond=None)[0]
        directions = tested - fitted @ regression

        # The part of a row's score that moves all its logits alike is a residual in its predictor.
        # Overfitting makes that vary more than the information says, by 1 / (1 - zeta). With the
        # row's information W, that part's is outer(W @ 1, W @ 1) / (1 @ W @ 1).
        with_predictor = self.cuts.information.sum(axis=2)
        of_predictor = np.maximum(with_predictor.sum(axis=1), 1e-300)
        shared = with_predictor[:, :, None] * (with_predictor / of_predictor[:, None])[:, None]
        information += self._summed(shared) * self.zeta / (1 - self.zeta)
        return directions, directions.T @ information @ directions

    def test(self, axes: Floats, free_axes: Floats) -> Row:
        """Test the span of some columns, while that of some others has free odds ratios.

        Each is given by orthonormal axes among the columns, of the shape (p, columns).
        """
        directions = self._whitened_directions(axes, free_axes)
        df = directions.shape[1]
        if not df:
            return NO_TEST
        rows = self._row_moments(directions)
        statistic = float(np.sum((self.sample.omega @ rows.scores) ** 2))
        if not self.sample.is_simple:
            row_information = np.sum(self.cuts.chances * rows.squares, axis=1)
            return rao_scott_test(statistic, self.sample, rows.scores, row_information)

        # Satterthwaite's law is the multiple of a chi-square that has the statistic's variance. The
        # scale is the manual's c.
        excess = self._variances_of_squares(rows.squares) - rows.gaussian_variances
        scale = 1 + float(self.sample.omega @ excess) / (2 * df)
        return statistic, df, float(chdtrc(df / scale, statistic / scale))

    def _whitened_directions(self, axes: Floats, free_axes: Floats) -> Floats:
        """Return the tested directions, (parameters, df), whose scores are independent N(0, 1)."""
        directions, covariance = self._departures
        contrasts = np.eye(self.cuts.logits.shape[1] - 1)
        tested = np.kron(contrasts, axes)
        free = np.kron(contrasts, free_axes)
        with_free = free.T @ covariance
        tested -= free @ np.linalg.lstsq(with_free @ free, with_free @ tested, rcond=None)[0]

        values, rotation = np.linalg.eigh(tested.T @ covariance @ tested)
        is_informed = values > _RANK_TOLERANCE * np.trace(covariance) / len(covariance)
        return directions @ (tested @ rotation[:, is_informed] / np.sqrt(values[is_informed]))

    def _row_moments(self, directions: Floats) -> _RowMoments:
        """Work out each row's score along some directions, in each class that it might have had."""
        n, m = self.cuts.logits.shape
        df = directions.shape[1]
        scores = np.empty((n, df))
        squares = np.empty((n, m + 1))
        gaussian_variances = np.empty(n)
        n_blocks = 1 + n * (m + 1) * df // _BLOCK_CELLS
        for rows in np.array_split(np.arange(n), n_blocks):
            logit_moves = np.swapaxes(self.columns[rows] @ directions.reshape(m, -1, df), 0, 1)
            by_class = self.cuts.scores[rows] @ logit_moves  # (rows, K, df)
            scores[rows] = by_class[np.arange(len(rows)), self.codes[rows]]
            products = by_class @ np.swapaxes(by_class, 1, 2)
            squares[rows] = np.diagonal(products, axis1=1, axis2=2)
            chances = self.cuts.chances[rows]
            pair_chances = chances[:, :, None] * chances[:, None, :]
            gaussian_variances[rows] = 2 * np.sum(pair_chances * products**2, axis=(1, 2))
        return _RowMoments(scores, squares, gaussian_variances)

    def _variances_of_squares(self, squares: Floats) -> Floats:
        """Return the variance of each row's squared score, given its value in each class, (n, K).

        That is the row's own term in the statistic. It varies more than a Gaussian score's would in
        a sparse column, and less among equal classes. The thresholds fix each class's size, so only
        the variation within the classes counts.
        """
        omega = self.sample.omega
        chances = self.cuts.chances
        centred = squares - omega @ (chances * squares) / (omega @ chances)
        return np.sum(chances * centred**2, axis=1) - np.sum(chances * centred, axis=1) ** 2


class _RowMoments(NamedTuple):
    """Each row's whitened score ``u``, whose covariance is ``A``."""

    scores: Floats  # (n, df): in the row's own class
    squares: Floats  # (n, K): ``u @ u`` in each class
    gaussian_variances: Floats  # (n,): the variance of ``u @ u`` if u were Gaussian, 2 tr(A @ A)
