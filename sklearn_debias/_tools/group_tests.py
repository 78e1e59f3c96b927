"""Test that some coefficients are all 0: a chosen group, each term, or the whole model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from .._correction.several_classes import ClassCorrection, ClassFirth
from .._data.coding import Coding, as_list, resolve_integer_labels
from .._data.design import Design, make_design
from .._data.libraries import column_labels
from .._data.study import Study
from .._fit import estimate
from .._inference.covariance import covariances, pieces_of
from .._inference.estimates import ClassEstimates, infer
from .._inference.limits import combined_degrees
from .._inference.parameters import natural_parameters, solver_params
from .._inference.profile import Profile, null_root
from .._likelihood.maximum import Objective, RawFit
from .._likelihood.multinomial import ClassFit, maximise_classes
from .._linalg import invert_triangle
from .._models.base import result_of
from .._result import FitResult
from .._text import listing, progress, warn
from .._typing import Floats, Indices
from .pooling import is_list_of_fits, pooled_term_tests
from .replay import Replay, mismatch, replay, replayed, reread
from .wrappers import known_names, steps, unwrap

Row = tuple[float, int, float]


def likelihood_ratio_test(
    est: Any,
    X: Any,
    y: Any,
    features: str | int | Iterable[str | int],
    *,
    sample_weight: Any = None,
) -> LikelihoodRatioResult:
    """Test that a group of coefficients are all zero.

    With many covariates, twice the log likelihood ratio is too large by a factor that
    the RS equations give, and this test divides by it. A penalised fit is compared with
    a smaller one under the same penalty. That factor is estimated, so the p-value is from an
    F law, with the degrees of freedom of ``summary(details=True)``. The test is
    conservative for a group that is a large share of ``rank_``. Columns in
    ``focus_`` are tested by the penalised profile likelihood that ``summary`` uses.

    With ``cluster``, ``robust`` or sampling weights the likelihood ratio has no such law, and a
    robust test takes its place. That is Wald's or, if all the columns are in ``focus_``, the
    profile's over its design effect. The p-value is Hotelling's, which allows for few clusters.
    Without those settings, Fine and Gray's model divides the likelihood ratio by the tested
    coefficients' mean design effect: their variance by the sandwich, over that by the information.

    A multinomial fit is tested over all classes at once: by the penalised likelihood if it is
    Firth's, and otherwise by Wald's test on the corrected covariance.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which ``est`` was fitted.
    features : str, int or iterable of them
        Names or positions of the columns that reach the final estimator. A factor is
        tested whole; name one level as ``"site[b]"``. As in R's ``drop1``, the null
        model has all other columns, even those that the fit dropped as aliased. So a
        factor that is nested in another is tested within that one. With a formula, every term
        that holds the column is tested, its interactions too; see also :func:`term_tests`.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which ``est`` was fitted, if any.

    Returns
    -------
    result : object
        With the attributes ``statistic`` (rescaled), ``df``, ``p_value``, and ``method``,
        which is ``"likelihood ratio"``, ``"Wald"``, ``"robust Wald"``, ``"robust profile"`` or
        ``"robust likelihood ratio"``. If a formula brought in terms that you did not name, it goes
        on to list all that were tested.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression
    >>> from sklearn_debias import likelihood_ratio_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 60))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> result = likelihood_ratio_test(model, X, y, [0, 1])
    >>> result.df, result.p_value < 0.001
    (2, True)
    """
    reaching = unwrap(est, X)[1]
    features = _unambiguous(as_list(features), est, X, reaching)
    test, coding = tester_of(est, X, y, sample_weight)
    tested, further = coding.select(features), coding.holding(features)
    if not tested:
        raise ValueError(f"No coefficient of the model depends on {listing(features)}.")
    tested = sorted({*tested, *(j for term in further for j in term.span)})
    result = test(tested)
    terms = [term.name for term in coding.terms if {*term.span} & {*tested}]
    if further and len(terms) > 1:
        return replace(result, method=f"{result.method}, of the terms {listing(terms, limit=50)}")
    return result


def term_tests(estimator: Any, X: Any, y: Any, *, sample_weight: Any = None) -> pd.DataFrame:
    """Test each term of a model, and then all of them together.

    Each row is :func:`likelihood_ratio_test` of that term, and so a robust test if the fit is
    robust. Marginality is respected: a term that is part of an interaction is tested in the model
    without that interaction. These are the tests of R's ``drop1`` and, for such terms, the type II
    tests of ``car::Anova``. No row depends on a factor's reference level. The global
    test allows for the columns that it removes, where that function is conservative. With three or
    more classes, a term is tested over all of them at once.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Fits to
        several imputations get Wald's pooled test, known as D1, which ignores ``X`` and ``y``.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term of the formula
        or column of ``X``, and then ``(global)``. A term that others can replace has ``df`` 0 and
        NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, term_tests
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = X[:, 0] + rng.logistic(size=300) > 0
    >>> model = DebiasedLogisticRegression(formula="x0 * x1").fit(X, y)
    >>> (term_tests(model, X, y).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, 'x0:x1': False, '(global)': True}
    """
    if is_list_of_fits(estimator):
        return tabulated(*pooled_term_tests(estimator))
    test, coding = tester_of(estimator, X, y, sample_weight)
    terms = coding.terms
    rows = [
        _row(test, term.name, list(term.span), [j for i in term.above for j in terms[i].span])
        for term in terms
    ]
    rows.append(_row(test, "(global)", [j for term in terms for j in term.span], [], True))
    return tabulated(rows, [term.name for term in terms])


def _unambiguous(features: Any, est: Any, X: Any, reaching: Any) -> list[Any]:
    """Refuse what could mean one column of the user's frame, and another of the model's."""
    given = column_labels(X)
    if len(steps(est)) > 1 and given != column_labels(reaching):
        resolve_integer_labels(features, given, direct=False)
    features = resolve_integer_labels(features, column_labels(reaching), direct=True)
    if not features:
        raise ValueError("features is empty. Name at least one feature to test.")
    lost = [name for name in features if isinstance(name, str) and name in (given or ())]
    if lost and known_names(est) is None:
        raise ValueError(
            f"A step of the pipeline cannot name its output, so {listing(lost)} cannot be traced "
            "to the final estimator. Give positions among the columns that reach it, or give "
            "that step a get_feature_names_out method."
        )
    return features


def tester_of(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Tester, Coding]:
    """Repeat a fit. Return its tester, and its coding under any pipeline's names."""
    model, X, names = unwrap(estimator, X)
    fit_result = result_of(model).renamed(names)
    if isinstance(fit_result.corrected, ClassEstimates):
        tests = ClassTests(fit_result, fit_result.corrected, reread(estimator, X, y, sample_weight))
        if not tests.is_same_fit:
            raise mismatch(steps(estimator)[:-1])
        return tests, fit_result.coding
    full = replace(replay(estimator, X, y, sample_weight), fit_result=fit_result)
    return partial(group_test, full), fit_result.coding


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """A statistic on the chi-squared scale, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float
    method: str = "likelihood ratio"


#: It takes the arguments of ``group_test``, but for the first.
Tester = Callable[..., LikelihoodRatioResult]


def tabulated(rows: Sequence[Row], terms: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, [*terms, "(global)"], ["statistic", "df", "p_value"])


def _row(
    test: Tester, name: str, tested: list[int], without: list[int], is_global: bool = False
) -> Row:
    progress("Testing %s", name)
    try:
        result = test(tested, without, is_global=is_global)
    except NothingToTestError:
        return np.nan, 0, np.nan
    except TooFewClustersError as error:
        warn(f"The row {name!r} was left as NaN. {error}")
        return np.nan, error.count, np.nan
    return result.statistic, result.df, result.p_value


# --- With one predictor


def group_test(
    full: Replay, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
) -> LikelihoodRatioResult:
    """Test the coefficients at some positions, in the model ``without`` some others."""
    coding, full = full.fit_result.coding, with_aliased_back(full, [*tested, *without])
    kept, absent = (
        np.intersect1d(each, full.study.design.kept).astype(np.intp) for each in (tested, without)
    )
    if not (count := len(kept)):
        raise nothing_to_test([coding.names[j] for j in tested])
    every, method = np.union1d(kept, absent), "likelihood ratio"
    measure: Callable[[Replay, Indices], float] = partial(_rescaled_ratio, is_global=is_global)
    degrees = None
    is_profiled = bool(np.isin(every, full.fit_result.estimates.focus).all())
    # A moderated sandwich rescales the likelihood ratio. One column's profile has that in it.
    is_moderated = full.fit_result.estimates.model_covariance is not None
    if is_moderated and not (is_profiled and len(every) == 1):
        return _moderated_test(full, kept, absent, is_profiled=is_profiled, is_global=is_global)
    if full.raw.sandwich is not None:
        method, measure = (
            ("robust profile", _focus_statistic) if is_profiled else ("robust Wald", _wald)
        )
        if len(absent):  # whose covariance must be invertible too
            _degrees(full, every, absent[:0])
        degrees = _degrees(full, kept, absent)
    statistic = max(measure(full, every) - (measure(full, absent) if len(absent) else 0.0), 0.0)
    # A profile has no estimated scale, and the global likelihood ratio has allowed for it.
    is_scale_known = is_profiled or (is_global and degrees is None)
    scale_degrees = np.inf if is_scale_known else full.fit_result.estimates.scale_degrees
    return referred(statistic, count, method, degrees, scale_degrees)


def nothing_to_test(names: list[str]) -> NothingToTestError:
    return NothingToTestError(
        f"The fit has no coefficient for {listing(names)} that the other columns cannot replace "
        "(constant, aliased or strata), so there is nothing to test. Test the whole group of "
        "related columns."
    )


class NothingToTestError(ValueError):
    """Other columns can replace all of a group."""


def _rescaled_ratio(full: Replay, columns: Indices, *, is_global: bool) -> float:
    """Test the focus columns first, and the others in the model that lacks those."""
    special = np.intersect1d(columns, full.fit_result.estimates.focus)
    statistic, fits = _focus_statistic(full, special) if len(special) else 0.0, [full.raw]
    if len(special) < len(columns):
        objective, maximise = full.raw.objective, full.fit_result.settings.maximise
        for group in (special, columns)[not len(special) :]:
            smaller = replace(objective, design=objective.design.without(group))
            fits.append(maximise(smaller, start=_nearest(full.raw, smaller, group)))
        fall = max(2 * (fits[-2].point.value - fits[-1].point.value), 0.0)
        count = len(columns) - len(special)
        ratio = fall / _mean_dispersion(full, count)
        statistic += _drawn_in(full, ratio, count) if is_global else ratio
    if not all(fit.converged for fit in fits):
        raise ValueError(
            "The test needs fits that have converged. Increase max_iter, and fit again."
        )
    return statistic


def _focus_statistic(full: Replay, columns: Indices) -> float:
    estimates = full.fit_result.estimates
    tested = np.searchsorted(estimates.profiled, estimates.rows_of(columns))
    if len(tested) == 1:
        return float(null_root(estimates.profiles[tested])[0] ** 2)
    correction = full.corrected()
    block = estimates.covariance[np.ix_(estimates.profiled, estimates.profiled)]
    values = estimates.rows(estimates.values)[estimates.profiled]
    scale = full.fit_result.model.scale
    plain, rows = block, np.flatnonzero(estimates.shown)[estimates.profiled]
    if estimates.degrees is not None:
        plain = covariances(correction, estimates.values, scale).model[np.ix_(rows, rows)]
    return Profile(correction, values, plain, block, scale).deviance(tested)


def _nearest(full: RawFit, smaller: Objective, group: Indices) -> Floats | None:
    """Return a start for the model without ``group``, if dropping it changes the fit little."""
    design = full.objective.design
    places = np.searchsorted(design.kept, group)
    units = np.zeros((len(places), len(full.point.params)))
    units[:, : design.rank] = design.to_columns(np.eye(design.rank))[places]
    moves, values = full.curvature.solve(units), units @ full.point.params
    pulls = np.linalg.solve(moves @ units.T, values)
    params = full.point.params - pulls @ moves
    if (
        np.abs(full.objective.predictors(pulls @ moves)[1]).max() > 5
        or (smaller.shape(params) <= 0).any()
    ):
        return None
    return solver_params(smaller, natural_parameters(full.objective, params))


def _mean_dispersion(full: Replay, count: int) -> float:
    """Return the mean ``v**2 / tau`` as some of the bulk's columns go.

    Its inverse is taken as linear in their number, up to the model that has none.
    """
    objective = full.raw.objective
    bulk_rank = objective.design.rank - len(full.fit_result.estimates.focus)
    gone = np.arange(count) / max(bulk_rank, count)
    weight = objective.outcome.mean(full.raw.point.rows.weight)
    inverse = (1 - gone) / full.fit_result.dispersion + gone * (1 + objective.alpha / weight)
    return float(np.mean(1 / inverse))


def _drawn_in(full: Replay, ratio: float, count: int) -> float:
    """Allow for the error of the dispersion in the test of all columns, which has no F law."""
    # The dispersion's own error spreads a large statistic more than its law allows.
    spread = np.sqrt(1 + (count - 1) * _dispersion_variance(full.raw) / 2)
    return min(ratio, count + (ratio - count) / float(spread))


def _dispersion_variance(raw: RawFit) -> float:
    """Return the relative variance of the squared scores' sum, beyond what the fit pins down."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    psi = point.rows.score
    shape = objective.likelihood.shape_scores(point.z, objective.shape(point.params))
    pinned = [point.rows.weight, psi * point.eta, *(psi * objective.likelihood.columns), psi]
    pinned += [*shape]
    columns, squares = (
        np.transpose(each) * np.sqrt(sample.omega)[:, None] for each in (pinned, [psi**2])
    )
    left = squares - columns @ np.linalg.lstsq(columns, squares, rcond=None)[0]
    return float(np.sum(left**2)) / max(float(sample.omega @ psi**2) ** 2, 1e-300)


def _moderated_test(
    full: Replay, tested: Indices, absent: Indices, *, is_profiled: bool, is_global: bool
) -> LikelihoodRatioResult:
    """Divide the likelihood ratio by the mean design effect, as Rao and Scott (1981) do.

    No sandwich is inverted, so any number of coefficients can be tested together.
    """
    estimates, count = full.fit_result.estimates, len(tested)
    assert estimates.degrees is not None
    assert estimates.model_covariance is not None
    ratio = _rescaled_ratio(full.without_sandwich, np.union1d(tested, absent), is_global=is_global)
    if len(absent):
        ratio -= _rescaled_ratio(full.without_sandwich, absent, is_global=is_global)

    # The tested coefficients, as the model without the absent ones would estimate them.
    own, above = estimates.rows_of(tested), estimates.rows_of(absent)
    model = estimates.model_covariance
    weights = np.eye(len(model))[own]
    weights[:, above] = -np.linalg.solve(model[np.ix_(above, above)], model[np.ix_(above, own)]).T
    statistic = max(ratio, 0.0) / estimates.mean_design_effect(weights)

    # Satterthwaite's rule for the mean of that many variances.
    degrees = count**2 / float(np.sum(1 / estimates.degrees.of(weights, np.zeros(count))))
    if not (is_profiled or is_global):
        degrees = float(combined_degrees(degrees, estimates.scale_degrees))
    return referred(statistic, count, "robust likelihood ratio", None, degrees)


def referred(
    statistic: float, count: int, method: str, sandwich_degrees: float | None, scale_degrees: float
) -> LikelihoodRatioResult:
    """Refer a statistic on the chi-squared scale to its F law.

    That has the degrees of freedom of the fit's scale and, as in Hotelling's test, of any sandwich.
    """
    f_statistic, degrees = statistic / count, scale_degrees
    if sandwich_degrees is not None:
        left = enough(sandwich_degrees, count) - count + 1
        f_statistic *= left / sandwich_degrees
        degrees = float(combined_degrees(left, scale_degrees))
    chance = chdtrc(count, statistic) if np.isinf(degrees) else fdtrc(count, degrees, f_statistic)
    return LikelihoodRatioResult(statistic, count, float(chance), method)


def enough(degrees: float, count: int) -> float:
    if degrees <= count - 1:
        raise TooFewClustersError(count, degrees)
    return degrees


class TooFewClustersError(ValueError):
    """A group has more coefficients than the clusters can test."""

    def __init__(self, count: int, degrees: float) -> None:
        super().__init__(count, degrees)
        self.count, self._degrees = count, degrees

    def __str__(self) -> str:
        return (
            f"These {self.count} coefficients rest on about {self._degrees + 1:.0f} clusters or "
            "rows, which is too few to test them together. Test fewer at a time."
        )


def _wald(full: Replay, columns: Indices) -> float:
    estimates = full.fit_result.estimates
    rows, values = estimates.rows_of(columns), estimates.values.coef[columns]
    return float(values @ np.linalg.solve(estimates.covariance[np.ix_(rows, rows)], values))


def _degrees(full: Replay, tested: Indices, absent: Indices) -> float:
    """Return the degrees of freedom of some coefficients' sandwich, given that others are 0."""
    estimates, design, count = full.fit_result.estimates, full.study.design, len(tested)
    assert full.raw.sandwich is not None
    assert estimates.degrees is not None
    if count == 1 and not len(absent):
        return float(estimates.degrees.own[estimates.rows_of(tested)[0]])
    whitened_rows = design.to_columns(full.raw.curvature.factor.T[: design.rank])
    axes = np.linalg.qr(whitened_rows[np.searchsorted(design.kept, np.append(absent, tested))].T)[0]
    return enough(full.raw.sandwich.joint_degrees(axes[:, len(absent) :]), count)


# --- Choosing anew which aliased columns to keep, so that a test has the right null model


def with_aliased_back(full: Replay, tested: list[int]) -> Replay:
    """Restate the fit, with the untested aliased columns in place of tested ones if they can."""
    study, fit_result, old = full.study, full.fit_result, full.study.design
    if not len(np.setdiff1d(old.aliased, tested)):
        return full

    def design_of(order: Indices, hidden: Indices) -> Design:
        return make_design(
            study.X[:, order],
            [study.coding.names[j] for j in order],
            old.row_counts,
            intercept=bool(old.groups),
            strata=study.outcome.strata,
            hidden=np.flatnonzero(np.isin(order, hidden)).tolist(),
        )

    columns = np.arange(study.X.shape[1])
    order = np.argsort(np.isin(columns, tested), kind="stable")
    replaced = np.intersect1d(order[design_of(order, old.hidden).aliased], tested)
    if not len(np.intersect1d(replaced, old.kept)):
        return full
    design = design_of(columns, np.union1d(old.hidden, replaced))

    def restated(focus_indices: Indices) -> Indices:
        """Return the new places of some columns, and of those that return in their stead."""
        leaving = focus_indices[np.isin(old.kept[focus_indices], replaced)]
        back = np.setdiff1d(design.kept, old.kept)
        back = back[old.explains(study.X[:, back])[leaving].any(axis=0)]
        return np.flatnonzero(np.isin(design.kept, [*old.kept[focus_indices], *back]))

    objective = replace(full.raw.objective, design=design)
    again = replayed(
        fit_result, replace(study, design=design), fit_result.settings.maximise(objective)
    )
    estimates = infer(again.corrected(restated(full.focus_indices)), fit_result.model.scale)
    return replace(again, fit_result=replace(fit_result, corrected=estimates))


# --- With three or more classes


class ClassTests:
    """The tests of one multinomial fit: by the penalised likelihood if it is Firth's, or Wald's."""

    def __init__(self, fit_result: FitResult, estimates: ClassEstimates, study: Study) -> None:
        self._study = study
        self._names = fit_result.coding.names
        self._estimates = estimates = estimates.without_rare_classes()
        # The fit is repeated at its own penalty, which an earlier release may have chosen.
        settings = replace(fit_result.settings, alpha=fit_result.figures.alpha)
        repeated = estimate(fit_result.model, study, settings, settings.maximise)
        self._correction = cast(ClassCorrection, repeated.correction)
        self._pieces = pieces_of(self._correction)
        gap = estimates.rows(repeated.estimates.raw) - estimates.rows(estimates.raw)
        self.is_same_fit = not (np.abs(gap) > 0.05 * np.sqrt(estimates.variance)).any()

    def __call__(
        self, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
    ) -> LikelihoodRatioResult:
        """Test the coefficients at some positions, in the model ``without`` some others."""
        every, absent = self._constraints([*tested, *without]), self._constraints(without)
        if not (count := len(every) - len(absent)):
            raise nothing_to_test([self._names[j] for j in tested])
        sandwich = self._pieces and self._pieces.sandwich
        degrees = None
        if sandwich:
            factor = self._correction.raw.factor
            wide, narrow = (np.linalg.qr(factor @ each.T)[0] for each in (every, absent))
            enough(sandwich.joint_degrees(wide), len(every))  # or the covariance is singular
            # The whitened directions that the tested constraints add to the others.
            axes = np.linalg.svd(wide - narrow @ (narrow.T @ wide), full_matrices=False)[0]
            degrees = sandwich.joint_degrees(axes[:, :count])
        measure: Callable[[Floats], float] = self._wald
        method = "robust Wald" if sandwich else "Wald"
        if isinstance(self._correction, ClassFirth) and not sandwich:
            measure = partial(self._ratio, self._correction.maximum)
            method = "likelihood ratio"
        statistic = max(measure(every) - (measure(absent) if len(absent) else 0.0), 0.0)
        return referred(statistic, count, method, degrees, self._estimates.scale_degrees)

    def _constraints(self, excluded: Sequence[int]) -> Floats:
        """Return rows that are 0 at the parameters which all the other columns can give."""
        design, (m, width) = self._study.design, self._correction.raw.point.params.shape
        others = np.setdiff1d(design.varying, excluded).astype(np.intp)
        whitened = (
            design.row_counts * (self._study.X[:, others] - design.mean[others]).T
        ) @ design.basis
        whitened = whitened @ design.root.T
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
        lost = null_space(np.vstack([whitened, np.zeros(design.rank)]), rcond=1e-6).T
        rows = np.pad(lost @ invert_triangle(design.root).T, [(0, 0), (0, width - design.rank)])
        return np.kron(np.eye(m), rows)

    def _wald(self, constraints: Floats) -> float:
        """Return Wald's statistic, from the estimates and the covariance that were reported."""
        design, estimates = self._study.design, self._estimates
        # Every predictor has the same constraints, so they hold against the reference class too.
        count = len(self._correction.raw.point.params)
        on_basis = constraints[: len(constraints) // count, : design.rank]
        on_columns = on_basis @ design.weights_of(np.arange(design.rank))
        weights = np.kron(np.eye(count), on_columns)
        rows = estimates.every_row_of(design.kept)
        values = weights @ estimates.rows(estimates.values)[rows]
        covariance = weights @ estimates.covariance[np.ix_(rows, rows)] @ weights.T
        return float(values @ np.linalg.lstsq(covariance, values, rcond=1e-12)[0])

    def _ratio(self, firth: ClassFit, constraints: Floats) -> float:
        # In whitened units, so that the columns' scales cost no digits.
        free = firth.factor.T @ null_space(np.linalg.qr(firth.factor @ constraints.T)[0].T)
        smaller = maximise_classes(firth.objective, 1e-5, 500, firth.objective.start(), free)
        return 2 * (firth.point.value - smaller.point.value)
