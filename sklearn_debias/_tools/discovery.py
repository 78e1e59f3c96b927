"""A selector that finds which columns matter, with a controlled false discovery rate, and its plot.

``near_twins.py`` groups the columns, ``sparse_fit.py`` fits them all, and ``cavity_tests.py`` tests
each. This file joins those steps. See ``doc/discovery.rst``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import ndtr
from scipy.stats import false_discovery_control
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import ClassifierTags, Tags, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._constants import (
    AMPLE_GROUPS_FOR_COMPONENTS,
    HIDDEN_CAUSE_Z,
    LEAST_DISCOVERY_CLUSTERS,
    NOISE_FREE_SIGNAL,
    ROWS_FOR_AN_ADJUSTED_COLUMN,
)
from .._data.coding import as_list, centre_within, find_strata, resolve_integer_labels
from .._data.factors import MissingCellsError
from .._data.frames import check_names
from .._data.libraries import check_column_order, column_labels, in_narwhals, label_texts
from .._data.missing import as_table
from .._data.study import NominalOutcome, Study
from .._model import Model
from .._models.base import (
    DebiasedEstimator,
    PortableEstimator,
    check_settings,
    is_column_list,
    is_number,
    model_of,
    read_study,
    split_format,
)
from .._prediction.calibration import at_design_effect
from .._prediction.shrinkage import RowMode, ScaledColumns, replace_wild_cells, scale_columns
from .._result import joined, software_sentence
from .._text import counted, progress, warn
from .._typing import NONE, Floats, Indices, Mask
from .._version import __version__
from .cavity_tests import cavity_z
from .near_twins import group_columns
from .plotting import FONT_SIZE, POINTS_PER_INCH, escape_dollars, import_pyplot
from .sparse_fit import determines_outcome, leading_components, sparse_fit
from .wrappers import steps

#: The grouping takes time as the square of the columns, and a fit needs several copies of ``X``.
_MAX_COLUMNS = 100_000
_MAX_CELLS = 50_000_000
#: An adjusted column with at most so many different numbers may hold codes.
_FEW_CODES = 12
#: Statistics that agree to so many decimals are tied, as those of duplicated columns are.
_TIED_DECIMALS = 6
#: A column of length 1 is wholly explained if its residual is shorter than this.
_LEAST_RESIDUAL = 1e-6
#: Added to a divisor that may be 0.
_TINY = 1e-300


class DebiasedSelectFdr(SelectorMixin, MetaEstimatorMixin, PortableEstimator):
    """Find the columns that matter, even among thousands, with a controlled false discovery rate.

    Near twins cannot be told apart, so they are grouped first, from ``X`` alone. A *discovery* is a
    group of which some member is linked to the outcome, given all the columns outside that group.
    The tests come from one fit of all the columns, under a prior that adapts to sparsity.

    No theorem says that the rate holds. The evidence is simulation: see
    :ref:`its tables <evidence-discovery>`.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package, which gives the model. Its strata, clusters, exposure, weights
        and ``robust`` are honoured. Its ``alpha``, ``focus``, ``calibrate`` and stopping rule play
        no part. It must have an intercept and no formula, and classes must be two or ordered.
    fdr : float, default=0.1
        The expected share of the discoveries that may be false, between 0 and 1.
    adjust_for : list of str or int, default=None
        The names or positions of columns that are always in the model, such as clinical ones. They
        are neither shrunk nor tested, and ``transform`` keeps them.
    group_correlation : float, default=0.7
        Groups are joined while the mean size of the correlations between them is at least this.
        A higher value gives finer groups, but the rate may then fail.

    Attributes
    ----------
    groups_ : ndarray of int of shape (n_features,)
        Each column's group, numbered from 0. It is -1 for a column that was not tested: one that is
        adjusted for, holds strata, clusters or exposure, or is constant given the strata and the
        columns that are adjusted for.
    pvalues_, qvalues_ : ndarray of shape (n_features,)
        Those of each column's group, or NaN. A q-value is the least ``fdr`` that selects the group.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, DebiasedSelectFdr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 1000))
    >>> y = 1.5 * X[:, 3] - 1.5 * X[:, 7] + rng.logistic(size=200) > 0
    >>> selector = DebiasedSelectFdr(DebiasedLogisticRegression()).fit(X, y)
    >>> sorted(selector.summary()["leading"].head(2))
    ['x3', 'x7']
    """

    def __init__(
        self,
        estimator: Any,
        *,
        fdr: float = 0.1,
        adjust_for: Any = None,
        group_correlation: float = 0.7,
    ) -> None:
        self.estimator = estimator
        self.fdr = fdr
        self.adjust_for = adjust_for
        self.group_correlation = group_correlation

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Group the columns, and test each group. If this raises, the selector is left unfitted.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            The columns, in any units, with no missing cell. In a frame, text and categorical
            columns are factors. There may be up to 100,000 columns and 50,000,000 cells.
        y : array-like of length n_samples
            The outcome, as the estimator takes it.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or sampling weights, as the estimator takes them.

        Returns
        -------
        self : object
            The fitted selector.
        """
        self._forget_fit()
        self._check_settings()
        model, study = self._read(X, y, sample_weight)
        labels = column_labels(X)
        named = [] if self.adjust_for is None else as_list(self.adjust_for)
        named = resolve_integer_labels(named, labels, direct=True)
        adjusted = sorted({study.coding.column(feature) for feature in named})
        evidence = _find_evidence(model, study, adjusted, float(self.group_correlation))
        notes = [
            *model.data_warnings(study),
            *_code_warnings(study, adjusted),
            *_rate_warnings(study, evidence, self.fdr),
        ]
        for note in notes:
            warn(note)

        check_names(self, X if labels else as_table(X), labels, is_training=True)
        self.groups_ = evidence.groups
        # The entry that is appended is the one that an untested column looks up.
        self.pvalues_ = np.append(evidence.p_values, np.nan)[evidence.groups]
        self.qvalues_ = np.append(evidence.q_values, np.nan)[evidence.groups]
        # The rest is plain values too, so a pickle needs no private class.
        self._z_ = evidence.z
        self._levels_ = evidence.levels
        self._names_ = list(study.coding.columns)
        self._labels_ = label_texts(labels)
        self._always_kept_ = sorted({*adjusted, *study.coding.apart})
        self._methods_ = " ".join(
            _method_sentences(model, study, adjusted, evidence, self.group_correlation)
        )
        self._version_ = __version__
        return self

    def _check_settings(self) -> None:
        if not isinstance(self.estimator, DebiasedEstimator):
            raise TypeError(
                "DebiasedSelectFdr takes a regression estimator of sklearn_debias, such as "
                f"DebiasedCoxPH(); got {type(self.estimator).__name__}. Put any imputer or "
                "transformer before the selector, in a pipeline."
            )
        check_settings(self.estimator)
        self._rate()
        is_valid = is_number(self.group_correlation, 0) and 0 < self.group_correlation <= 1
        self._require("group_correlation", is_valid, "a number above 0, and at most 1")
        is_valid = self.adjust_for is None or is_column_list(as_list(self.adjust_for))
        self._require("adjust_for", is_valid, "None, or a list of column names or positions")

        if self.estimator.formula is not None:
            raise ValueError(
                "DebiasedSelectFdr tests the columns of X as they are, and takes no formula. Make "
                "any transform or spline a column of X, and name the clinical ones in adjust_for."
            )
        if not getattr(self.estimator, "fit_intercept", True):
            raise ValueError(
                "DebiasedSelectFdr needs fit_intercept=True, or any column with a mean could stand "
                "in for the intercept."
            )

    def _rate(self) -> float:
        """Return ``fdr``, which may have been set since the fit."""
        self._require("fdr", is_number(self.fdr, 0) and 0 < self.fdr < 1, "between 0 and 1")
        return float(self.fdr)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Model, Study]:
        """Read the study as the estimator would, and refuse one that cannot be searched."""
        if len(getattr(X, "shape", ())) == 2:
            _check_size(*X.shape)
        # Nothing is calibrated. The setting only lifts the limit on the columns.
        estimator = clone(self.estimator).set_params(calibrate=True)
        try:
            study = read_study(estimator, X, y, sample_weight, knots={})
        except MissingCellsError as error:
            raise ValueError(
                f"{error.cause} Fill them without y before the selector: for example, by "
                "SimpleImputer on the numbers in a ColumnTransformer. Keep any factor a factor, "
                "and give its missing cells a level of their own."
            ) from None
        _check_size(*study.coded.shape)  # which factors may have widened
        if isinstance(study.outcome, NominalOutcome):
            raise ValueError(
                "Only binary classification is supported. DebiasedSelectFdr has no test for three "
                "or more unordered classes. Compare two at a time or, if they are ordered, use "
                "DebiasedOrdinalRegression."
            )
        return model_of(estimator), study

    # --- Selecting

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        is_kept: Mask = self.qvalues_ <= self._rate()
        is_kept[self._always_kept_] = True
        return is_kept

    def transform(self, X: Any) -> Any:
        """Keep every member of each discovery, and the columns that the model always needs.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Rows with the columns of ``fit``.

        Returns
        -------
        table of shape (n_samples, n_selected)
            A frame stays a frame, so that a later step finds its factors and its strata. With no
            discovery it may have no column.
        """
        kept = self.get_support(indices=True)
        labels = column_labels(X)
        if labels is None:
            X = validate_data(self, X, reset=False, dtype=None, accept_sparse="csr")
            return X[:, kept]
        check_names(self, X, labels, is_training=False)
        check_column_order(labels, self._labels_)
        if isinstance(X, pd.DataFrame):
            return X.take(kept, axis=1)
        return in_narwhals(X).select([labels[j] for j in kept]).to_native()

    # --- Reporting

    def summary(self) -> pd.DataFrame:
        """Tabulate the groups, best first. It gives no effect sizes: see :doc:`/discovery`.

        Returns
        -------
        DataFrame
            A row for each group, indexed by its number in ``groups_``. ``leading`` is the member
            with the most evidence, and ``members`` has all of them, in that order. ``direction``
            is 1 or -1, the sign that the leading column would have in the estimator's ``coef_``.
            If any factor was tested, ``level`` names the one whose direction that is, against the
            rest. Then come ``p_value``, ``q_value`` and ``selected``.
        """
        check_is_fitted(self)
        columns = pd.DataFrame(
            {
                "group": self.groups_,
                "leading": self._names_,
                "direction": np.where(self._z_ < 0, -1, 1),
                "level": [self._levels_.get(j, "") for j in range(len(self.groups_))],
                "p_value": self.pvalues_,
                "q_value": self.qvalues_,
                "selected": self.qvalues_ <= self._rate(),
                "evidence": np.abs(self._z_).round(_TIED_DECIMALS),
            }
        )
        tested = columns[self.groups_ >= 0]
        ranked = tested.sort_values(["evidence", "leading"], ascending=[False, True])
        table = ranked.drop_duplicates("group").set_index("group").drop(columns="evidence")
        table.insert(1, "members", ranked.groupby("group")["leading"].agg(tuple))
        if not self._levels_:
            table = table.drop(columns="level")
        return table.sort_values("p_value", kind="stable")

    def describe(self) -> str:
        """Write a paragraph on this search, for the methods section of a paper.

        Returns
        -------
        str
            The model and the data, how the columns were grouped and tested, how many groups were
            found, and what the control of the rate rests on.
        """
        check_is_fitted(self)
        n_found = len(np.unique(self.groups_[self.qvalues_ <= self._rate()]))
        return (
            f"{self._methods_} Benjamini and Hochberg's (1995) rule, at a false discovery rate of "
            f"{self._rate():g}, selected {counted(n_found, 'group')}. No theorem covers this "
            "procedure: the evidence that it holds that rate is from simulation. "
            f"{software_sentence(self._version_)}"
        )

    # --- scikit-learn's tags, and the pickle

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        if isinstance(self.estimator, DebiasedEstimator):
            of_estimator = get_tags(self.estimator)
            tags.target_tags = of_estimator.target_tags
            if of_estimator.classifier_tags:
                tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, _ = split_format(state)
        super().__setstate__(state)


def _check_size(n_rows: int, n_columns: int) -> None:
    if n_columns > _MAX_COLUMNS or int(n_rows) * int(n_columns) > _MAX_CELLS:
        raise ValueError(
            f"X has {n_rows:,} rows by {n_columns:,} columns, with any factors as dummies. "
            f"DebiasedSelectFdr takes at most {_MAX_COLUMNS:,} columns and {_MAX_CELLS:,} cells. "
            "Drop some columns without looking at y, such as those that vary least."
        )


# --- The steps of a search


@dataclass(frozen=True)
class _Evidence:
    groups: Indices  # of each column of X, or -1
    p_values: Floats  # of each group
    z: Floats  # of each column of X, signed as ``coef_`` is. A factor has its greatest level's.
    levels: dict[int, str]  # that level, by the factor's position in X
    component_z: Floats  # of each principal component in the fit
    signal: float  # the variance of the markers' part of the fitted predictor

    @property
    def q_values(self) -> Floats:
        """Return Benjamini and Hochberg's adjusted p-value for each group."""
        return false_discovery_control(self.p_values)

    @property
    def has_hidden_cause(self) -> bool:
        return bool((np.abs(self.component_z) > HIDDEN_CAUSE_Z).any())


@dataclass(frozen=True)
class _Markers:
    """The scaled columns that are tested. Each field has one entry for each, in the fit's order."""

    places: Indices  # among the scaled columns
    sources: list[_Source]
    groups: Indices

    def __len__(self) -> int:
        return len(self.places)

    def members(self) -> list[Indices]:
        """List the markers of each group."""
        group_ends = np.cumsum(np.bincount(self.groups))
        return np.split(np.argsort(self.groups), group_ends[:-1])


def _find_evidence(model: Model, study: Study, adjusted: list[int], cut: float) -> _Evidence:
    """Group and test the columns of ``X`` that vary, but for the ``adjusted`` ones.

    ``adjusted`` has positions in ``X``. ``cut`` is the correlation that joins columns in a group.
    """
    # 1. Scale the columns, and tell the adjusted ones from the rest.
    scaled = scale_columns(study)
    sources = _sources(study, scaled)
    varies = scaled.values.any(axis=0)  # within any strata
    is_adjusted = varies & np.isin([source.column for source in sources], adjusted)
    adjusted_sources = list(compress(sources, is_adjusted))
    _check_adjusted(model, study, adjusted_sources, scaled.values[:, is_adjusted])

    # 2. Group the rest.
    markers = _grouped_markers(study, sources, varies & ~is_adjusted, adjusted_sources, cut)
    if not len(markers):
        return _evidence_by_column(study, markers, z=NONE, component_z=NONE, signal=0.0)
    members = markers.members()

    # 3. Fit the markers, their leading components and the adjusted columns, in that order.
    progress("Fitting %d groups", len(members))
    likelihood = model.likelihood(study.outcome)
    null_scores = RowMode.start(likelihood, scaled.values).rows.score
    likelihood = at_design_effect(likelihood, scaled, null_scores)
    columns = scaled.values.take(markers.places, axis=1)
    components = leading_components(columns, study.design, markers.groups)
    columns = np.hstack([columns, components, scaled.values[:, is_adjusted]])
    del scaled  # which is as large as X
    mode, sites = sparse_fit(likelihood, columns, len(markers), components.shape[1])
    signal = float(np.var(columns[:, : len(markers)] @ mode.coef[: len(markers)]))

    # 4. Test each marker given the other groups, and each component as a group of its own.
    progress("Testing %d groups", len(members))
    component_groups = [np.array([len(markers) + k]) for k in range(components.shape[1])]
    all_z = cavity_z(mode, sites, members + component_groups)
    z, component_z = np.split(all_z, [len(markers)])
    # A coefficient's unit is negative for log times and measurements, which fall as eta rises.
    z *= np.sign(model.scale.unit(shape=np.ones(1)))
    return _evidence_by_column(study, markers, z, component_z, signal)


def _grouped_markers(
    study: Study, sources: list[_Source], is_candidate: Mask, adjusted: list[_Source], cut: float
) -> _Markers:
    """Keep the candidates that the ``adjusted`` columns do not wholly explain, and group them.

    ``sources`` and ``is_candidate`` have an entry for each scaled column.
    """
    candidates = list(compress(sources, is_candidate))
    progress("Grouping %d columns", len(candidates))
    residuals, is_left = _unexplained(study, candidates, adjusted)
    places = np.flatnonzero(is_candidate)[is_left]
    kept = list(compress(candidates, is_left))
    if not kept:
        return _Markers(places, kept, groups=np.zeros(0, dtype=np.intp))
    columns_of_X = np.array([source.column for source in kept], dtype=np.intp)
    return _Markers(places, kept, group_columns(residuals, columns_of_X, cut))


def _evidence_by_column(
    study: Study, markers: _Markers, z: Floats, component_z: Floats, signal: float
) -> _Evidence:
    """Join the markers' statistics ``z`` within groups, and carry them to the columns of ``X``."""
    groups = np.full(len(study.coding.columns), -1)
    z_of_column = np.full(len(groups), np.nan)
    levels = {}
    for marker in np.argsort(np.abs(z)):  # so that a factor's greatest level is written last
        source = markers.sources[marker]
        groups[source.column] = markers.groups[marker]
        z_of_column[source.column] = z[marker]
        if source.level is not None:
            levels[source.column] = source.level
    return _Evidence(groups, _simes(z, markers.groups), z_of_column, levels, component_z, signal)


def _simes(z: Floats, groups: Indices) -> Floats:
    """Return each group's p-value by Simes's rule: the least of its members' ``p * m / rank``."""
    p_values = pd.Series(2 * ndtr(-np.abs(z)))
    by_group = p_values.groupby(groups)
    scaled = p_values * by_group.transform("size") / by_group.rank(method="first")
    return scaled.groupby(groups).min().to_numpy()


class _Source(NamedTuple):
    """Where a scaled column comes from."""

    column: int  # of X
    level: str | None  # if it is a dummy
    position: int | None  # in the coded array. A reference level has none.


def _sources(study: Study, scaled: ScaledColumns) -> list[_Source]:
    coding = study.coding
    column_at = np.repeat(np.arange(len(coding.spans)), [len(span) for span in coding.spans])
    sources = []
    for position in scaled.varying.tolist():
        j = int(column_at[position])
        # The first level has no dummy.
        place = position - coding.spans[j].start + 1
        level = coding.levels[j][place] if j in coding.levels else None
        sources.append(_Source(j, level, position))
    for span in scaled.factors:
        j = int(column_at[span.start])
        sources.append(_Source(j, coding.levels[j][0], None))
    return sources


def _unexplained(
    study: Study, markers: list[_Source], adjusted: list[_Source]
) -> tuple[Floats, Mask]:
    """Return the markers' residuals on the strata and the ``adjusted`` columns, as tests see them.

    A known batch would otherwise make twins of all the columns that it moves. Every row of positive
    weight is used: which rows inform the fit can depend on ``y``, and the groups must not.

    Returns
    -------
    residuals : ndarray of shape (rows, markers that have any)
        Each row is multiplied by the root of its weight.
    is_left : ndarray of shape (markers,)
        Whether a marker has any residual.
    """
    rows = np.flatnonzero(study.given.omega > 0)
    weights = study.given.omega[rows]
    strata = np.zeros(len(rows), dtype=np.intp)
    if study.coding.strata:
        strata = find_strata(study.coded, study.coding)[1][rows]

    def centred(sources: list[_Source]) -> Floats:
        values = _as_coded(study, sources, rows)
        replace_wild_cells(values, weights)
        centre_within(values, strata, weights)
        values *= np.sqrt(weights)[:, None]
        values /= np.sqrt(np.einsum("ij,ij->j", values, values) + _TINY)
        return values

    residuals = centred(markers)
    if adjusted:
        basis = orth(centred(adjusted), rcond=_LEAST_RESIDUAL)
        residuals -= basis @ (basis.T @ residuals)
    is_left = np.einsum("ij,ij->j", residuals, residuals) > _LEAST_RESIDUAL**2
    return residuals.compress(is_left, axis=1), is_left


def _as_coded(study: Study, sources: list[_Source], rows: Indices) -> Floats:
    """Return a copy of some ``rows`` of some columns, before they were scaled."""
    # A reference level takes column 0 as a placeholder, which the loop overwrites.
    positions = np.array([source.position or 0 for source in sources], dtype=np.intp)
    values = study.coded[np.ix_(rows, positions)]
    for place, source in enumerate(sources):
        if source.position is None:
            dummies = study.coded[:, study.coding.spans[source.column]][rows]
            values[:, place] = 1 - dummies.sum(axis=1)
    return values


def _check_adjusted(model: Model, study: Study, adjusted: list[_Source], scaled: Floats) -> None:
    """Refuse unshrunk columns that are too many for the rows, or leave nothing to explain."""
    n_coefficients = sum(source.position is not None for source in adjusted)
    if n_coefficients * ROWS_FOR_AN_ADJUSTED_COLUMN > study.outcome.size:
        raise ValueError(
            f"adjust_for has {n_coefficients:,} coefficients for {study.outcome.size:,.0f} rows. "
            f"They are not shrunk, so each needs {ROWS_FOR_AN_ADJUSTED_COLUMN} rows. Name fewer: "
            "the other columns are in the model too."
        )
    if determines_outcome(model.likelihood(study.outcome), scaled):
        raise ValueError(
            "The columns of adjust_for determine the outcome, as a batch does that holds only "
            "cases or only controls. So no marker can add to them. If such a batch is the cause, "
            "these data cannot tell its effect on the markers from the outcome's."
        )


def _code_warnings(study: Study, adjusted: list[int]) -> Iterator[Warning]:
    """Warn of adjusted columns that were read as numbers, but may be the codes of batches.

    Those have a few different values, or else most of the whole numbers from 0 or 1 on. One more
    value may be a mean that filled missing cells.
    """
    coding = study.coding
    for j in adjusted:
        if j in coding.levels or coding.spans[j].start in coding.hidden:
            continue
        values = np.unique(study.coded[study.given.omega > 0, coding.spans[j].start])
        n_whole = int(np.count_nonzero(values % 1 == 0))
        n_codes = max(n_whole, len(values) - 1)
        has_few_values = n_codes <= _FEW_CODES
        is_numbering = n_codes == n_whole and values[0] in (0, 1) and values[-1] < 2 * n_codes
        if len(values) > 2 and (has_few_values or is_numbering):
            yield UserWarning(
                f"Column {coding.columns[j]!r} of adjust_for has only {len(values)} different "
                "numbers, and entered as one linear term. If they are codes, as of a batch, its "
                "markers may be found falsely. Make it an unordered category, and see that no "
                "earlier step of a pipeline turns it back into numbers."
            )


def _rate_warnings(study: Study, evidence: _Evidence, fdr: float) -> Iterator[Warning]:
    """Warn of the cases in which the rate may be exceeded."""
    n_clusters = study.given.n_clusters
    if n_clusters and n_clusters < LEAST_DISCOVERY_CLUSTERS:
        yield UserWarning(
            f"With only {n_clusters} clusters, the tests cannot measure how alike their rows are. "
            "They were made, but the rate may be exceeded. Name that column in adjust_for instead "
            "of cluster, which compares rows only within each."
        )
    if study.outcome.time is not None and study.outcome.has_tiny_strata:
        yield UserWarning(
            "The strata average few events. The tests were made, but in pairs of times up to "
            "twice the rate has been seen. Halve fdr, or merge the strata."
        )
    if evidence.signal > NOISE_FREE_SIGNAL:
        yield UserWarning(
            "The columns give the outcome almost exactly. The tests were made, but with so little "
            "noise a mere correlate of a real column may be found too. Check whether y, or what it "
            "was computed from, is in X."
        )
    # A component measures a hidden cause only roughly, so that cause's markers still add to it.
    if evidence.has_hidden_cause and (evidence.q_values <= fdr).any():
        yield UserWarning(
            "A pattern that many columns share is linked to the outcome. It may be a batch, a "
            "subtype, or many weak effects. The tests allow for it, but a discovery may still be "
            "a mere marker of that pattern, and the rate may be exceeded. If its cause is on "
            "record, name that column in adjust_for."
        )


def _method_sentences(
    model: Model, study: Study, adjusted: list[int], evidence: _Evidence, cut: float
) -> Iterator[str]:
    """Yield the sentences of ``describe()`` that do not depend on the rate."""
    coding = study.coding
    sample = study.given
    tested = counted(int(np.count_nonzero(evidence.groups >= 0)), "column")
    rows = counted(round(sample.repeats.sum()), "row")
    yield f"We tested {tested} in a {model.long_name} model of {rows}."
    if adjusted:
        names = []
        for j in adjusted:
            name = coding.columns[j]
            names.append(f"{name} (a factor)" if j in coding.levels else name)
        yield f"It was adjusted for {joined(names)}, unshrunk, with any numbers as linear terms."
    if coding.strata:
        yield f"It was stratified by {joined([coding.columns[j] for j in coding.strata])}."
    if study.outcome.time is not None and study.outcome.has_tiny_strata:
        yield "The strata averaged so few events that the rate may have been up to twice as high."
    if coding.exposure is not None:
        yield f"The log of {coding.columns[coding.exposure]} was an offset."
    if sample.n_clusters:
        yield f"The tests allowed for {counted(sample.n_clusters, 'cluster')} of rows."
    if not np.array_equal(sample.omega, sample.repeats):
        yield "The rows had sampling weights."
    yield from model.data_sentences(study)
    yield from _search_sentences(evidence, cut)


def _search_sentences(evidence: _Evidence, cut: float) -> Iterator[str]:
    """Yield the sentences on how the columns were grouped, fitted and tested."""
    yield (
        f"Without the outcome, the columns were put in {counted(len(evidence.p_values), 'group')} "
        f"by average linkage, cut at a correlation of {cut:g} in size."
    )
    yield (
        "All were fitted together by expectation propagation, under a ridge or a spike-and-slab "
        "prior, as chosen by leave-one-out likelihood."
    )
    if len(evidence.component_z):
        components = counted(len(evidence.component_z), "leading principal component")
        yield f"The model also had {components}, for hidden causes such as a batch."
    if evidence.has_hidden_cause:
        yield "Such a component was linked to the outcome, so a group had to add to it to be found."
    if len(evidence.p_values) < AMPLE_GROUPS_FOR_COMPONENTS:
        yield (
            f"With under {AMPLE_GROUPS_FOR_COMPONENTS} groups, an unrecorded cause of both the "
            "columns and the outcome could give false discoveries."
        )
    yield (
        "Each column had a score test given all those outside its group, and a group's p-values "
        "were joined by Simes's (1986) rule."
    )


# --- The display


_FIGURE_SIZE = (7.0, 2.8)  # in inches
_THRESHOLD_LINE = {"color": "0.3", "linestyle": "--", "linewidth": 0.8}
#: So many of the best discoveries are labelled.
_MOST_LABELS = 20
#: A p-value is drawn as at least this, since it may have underflowed to 0.
_LEAST_P_VALUE = 1e-300
#: Beyond so many points they are drawn as an image, which keeps a PDF small.
_MOST_VECTOR_POINTS = 2000


class DiscoveryDisplay:
    """The evidence for each column, in the order of ``X``, with the threshold of discovery.

    Each column is drawn at its group's p-value. The leading columns of the best 20 discoveries are
    labelled, as far as there is room. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    table : DataFrame
        A row for each column of ``X``, indexed by its name, with the columns ``p_value``,
        ``selected`` and ``leading``. The last two are booleans.
    threshold : float
        The p-value up to which a group is a discovery.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.
    """

    def __init__(self, table: pd.DataFrame, threshold: float) -> None:
        self.table = table
        self.threshold = threshold

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the evidence of a fitted selector.

        Parameters
        ----------
        estimator : estimator
            A fitted :class:`DebiasedSelectFdr`, or a pipeline or a search that has one.
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's page.

        Returns
        -------
        DiscoveryDisplay
            The drawn display.
        """
        selectors = [step for step in steps(estimator) if isinstance(step, DebiasedSelectFdr)]
        if not selectors:
            raise TypeError(
                "DiscoveryDisplay needs a fitted DebiasedSelectFdr, or a pipeline that has one; "
                f"got {type(estimator).__name__}."
            )
        selector = selectors[-1]
        groups = selector.summary()
        names = pd.Index(selector._names_)
        columns = {
            "p_value": selector.pvalues_,
            "selected": selector.qvalues_ <= selector.fdr,
            "leading": names.isin(groups["leading"]),
        }
        # With no discovery, this is the p-value that a first one would have needed.
        threshold = selector.fdr * max(groups["selected"].sum(), 1) / max(len(groups), 1)
        return cls(pd.DataFrame(columns, index=names), float(threshold)).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's page.

        Returns
        -------
        DiscoveryDisplay
            This display.
        """
        if ax is None:
            _, ax = import_pyplot().subplots(figsize=_FIGURE_SIZE, layout="constrained")
        points = self.table.assign(
            position=np.arange(len(self.table)),
            height=-np.log10(self.table["p_value"].clip(lower=_LEAST_P_VALUE)),
        )
        others = points[~points["selected"]]
        found = points[points["selected"]]
        is_crowded = len(others) > _MOST_VECTOR_POINTS
        ax.scatter(others["position"], others["height"], s=5, color="0.65", rasterized=is_crowded)
        ax.scatter(found["position"], found["height"], s=16, color="C3", label="Discovery")
        line = -np.log10(self.threshold)
        ax.axhline(line, **_THRESHOLD_LINE, label="Threshold")

        ax.set_ylim(0, _HEADROOM * np.nanmax([line, *points["height"]]))
        _label(ax, found[found["leading"]].nlargest(_MOST_LABELS, "height"))
        ax.set_xlabel("Position of the column in X", fontsize=FONT_SIZE)
        ax.set_ylabel(r"$-\log_{10}$ of its group's p-value", fontsize=FONT_SIZE)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.tick_params(labelsize=FONT_SIZE)
        ax.spines[["right", "top"]].set_visible(False)
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2}
        ax.legend(**above, frameon=False, fontsize=FONT_SIZE)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


#: The y axis reaches this many times the highest point, which leaves room for its label.
_HEADROOM = 1.2
#: A character of a label is about this share of the font's size wide, and a line this share high.
_CHARACTER_WIDTH = 0.6
_LINE_HEIGHT = 1.2
#: A label starts so many points to the side of its column.
_GAP = 6


def _label(ax: Any, points: pd.DataFrame) -> None:
    """Write each point's name on the nearest free line of text, in the order of the ``points``.

    A label that finds no free line within the axes is left out.
    """
    ax.autoscale_view()
    to_points = POINTS_PER_INCH / ax.figure.dpi
    middle = np.mean(ax.get_xlim())
    line_height = _LINE_HEIGHT * FONT_SIZE
    lines = np.arange(ax.bbox.y0 * to_points, ax.bbox.y1 * to_points - line_height, line_height)
    taken: list[tuple[float, float, float]] = []  # each label's left, right and line, in points
    for name, point in points.iterrows():
        at = point["position"], point["height"]
        x, y = ax.transData.transform(at) * to_points
        width = _CHARACTER_WIDTH * FONT_SIZE * len(str(name))
        runs_left = point["position"] > middle  # so that it stays within the axes
        left = x - _GAP - width if runs_left else x + _GAP
        in_use = [line for start, stop, line in taken if left < stop and start < left + width]
        free = np.setdiff1d(lines, in_use)
        if not len(free):
            continue
        line = free[np.abs(free - y).argmin()]
        taken.append((left, left + width, line))

        is_far = abs(line - y) > line_height
        label = ax.annotate(
            escape_dollars(str(name)),
            at,
            xytext=(-_GAP if runs_left else _GAP, line - y),
            textcoords="offset points",
            ha="right" if runs_left else "left",
            va="bottom",
            fontsize=FONT_SIZE,
            arrowprops={"arrowstyle": "-", "color": "0.6", "lw": 0.5} if is_far else None,
        )
        label.set_in_layout(False)
