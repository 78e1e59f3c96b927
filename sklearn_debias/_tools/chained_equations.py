"""Draw the donors of missing cells, by chained equations that do not overfit.

Each incomplete column in turn, the *target*, is regressed on the others. Without a penalty those
regressions write their own noise into the cells, and the next sweep learns from it. With a ridge on
everything, the outcome's effect is diluted. So the other columns are *shrunk*, and the outcome is
*free*. It enters as each row's score in a working model that lacks the target. See "Imputation" in
``doc/theory.rst``.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from .._constants import (
    CHANCE_OF_SHARED_VALUES,
    FREE_TERM_PRECISION,
    MOST_AUXILIARY_COLUMNS,
    MOST_GROUP_DUMMIES,
    MOSTLY_MISSING,
    NEAR_DONORS,
    ROWS_FOR_A_FREE_TERM,
)
from .._data.coding import Coding, find_strata
from .._data.factors import find_levels, level_codes, read_numbers
from .._data.formulas import column_products, variable_columns
from .._data.missing import MAX_IMPUTED_WIDTH
from .._data.study import (
    ClassOutcome,
    MeasuredOutcome,
    NominalOutcome,
    OrderedOutcome,
    Outcome,
    Study,
)
from .._data.weights import renumbered
from .._likelihood.partial_likelihood import make_risk_sets
from .._linalg import inverse_root
from .._model import Model
from .._typing import Floats, Indices, Mask
from .working_model import WorkingModel, working_likelihoods


def draw_donors(
    equations: Equations, n_sweeps: int, rng: np.random.Generator
) -> dict[int, Indices]:
    """Run one chain. Return the donor of each missing cell, by its column's position in ``X``.

    In the first sweep a column is no predictor until it has been filled. So columns that are
    missing together start from draws that agree with each other, and with the outcome.
    """
    columns = equations.columns
    codes = {j: column.codes.copy() for j, column in columns.items() if not column.is_target}
    targets = [j for j, column in columns.items() if column.is_target]
    unfilled = {j: columns[j].codes for j in targets}  # with each missing cell at the mean
    donors = {}
    for _ in range(n_sweeps):
        fits = equations.working.fit(unfilled | codes)
        for j in targets:
            column = columns[j]
            scores = equations.working.scores_without(j, fits, unfilled | codes)
            free, shrunk = equations.predictors(j, codes, scores if fits else equations.outcome)
            donors[j] = _draw_column(column, free, shrunk, rng)
            codes[j] = column.codes.copy()
            codes[j][column.is_missing] = column.codes[donors[j]]
    return donors


def _draw_column(column: Column, free: Floats, shrunk: Floats, rng: np.random.Generator) -> Indices:
    """Return the donor of each missing cell of one column, given its predictors in each row."""
    units = column.units
    if units is None:
        seen = np.flatnonzero(column.is_donor)
        means, scale = draw_regression(free, shrunk, column.responses, seen, rng)
        missing = np.flatnonzero(column.is_missing)
        return match_donors(means / scale, column.responses / scale, seen, missing, rng)

    # The rows of a unit share one value. A unit that has it anywhere is its own donor. The others
    # are drawn once, from the totals of their outcomes' terms and the means of their other columns.
    donor_of_unit = units.donor.copy()
    seen = np.flatnonzero(units.donor >= 0)
    missing = np.flatnonzero(units.donor < 0)
    if len(missing):
        responses = column.responses[units.donor]
        totals = with_ones(standardised(units.members @ free))
        averages = units.members @ shrunk / units.sizes[:, None]
        means, scale = draw_regression(totals, averages, responses, seen, rng)
        matches = match_donors(means / scale, responses / scale, seen, missing, rng)
        donor_of_unit[missing] = units.donor[matches]
    return donor_of_unit[units.of_row[column.is_missing]]


# --- One regression, and one match


#: The ridges that are tried, as multiples of the number of shrunk columns. Under the ridge ``r``,
#: those columns are expected to explain the share ``1 / (1 + r)`` of the variance.
_RIDGES = np.logspace(-5, 3, 33)
#: The log of a uniform prior on that share, as a density in ``log(r)``.
_LOG_PRIOR = np.log(_RIDGES / (1 + _RIDGES) ** 2)
#: The residual sum of squares of a standardised response is at least this.
_LEAST_SQUARES = 1e-8
#: Each predicted mean gets noise of this size, which puts tied rows in a random order.
_JITTER = 1e-6
#: The candidates of a block of cells take about this many numbers.
_BLOCK_CELLS = 2**20


def draw_regression(
    free: Floats, shrunk: Floats, responses: Floats, seen: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw a linear model of each response from its posterior, given the rows that were ``seen``.

    A shrunk coefficient's prior is normal, with the residual variance over the ridge. The ridge is
    drawn first, by its marginal likelihood, then that variance, and then the coefficients. One
    eigendecomposition serves every ridge.

    Returns
    -------
    means : ndarray of shape (n, responses)
        The mean of every row under the drawn coefficients.
    scale : ndarray of shape (responses,)
        The drawn standard deviation about those means.
    """
    seen_free = free[seen]
    seen_shrunk = shrunk[seen]
    seen_responses = responses[seen]
    n_free = free.shape[1]
    n_responses = responses.shape[1]

    # 1. Take the free terms out of the cross products.
    root = inverse_root(seen_free.T @ seen_free + FREE_TERM_PRECISION * np.eye(n_free))
    free_with_shrunk = root @ (seen_free.T @ seen_shrunk)
    free_with_responses = root @ (seen_free.T @ seen_responses)
    gram = seen_shrunk.T @ seen_shrunk - free_with_shrunk.T @ free_with_shrunk
    cross_products = seen_shrunk.T @ seen_responses - free_with_shrunk.T @ free_with_responses
    total_squares = np.sum(seen_responses**2, axis=0) - np.sum(free_with_responses**2, axis=0)

    # 2. Draw each response's ridge. The greatest log density plus Gumbel noise is such a draw.
    eigenvalues, axes = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    along_axes = axes.T @ cross_products
    ridges = max(shrunk.shape[1], 1) * _RIDGES[:, None]
    residual_df = max(len(seen) - n_free, 1)
    squares = total_squares - (1 / (eigenvalues + ridges)) @ along_axes**2  # (ridges, responses)
    squares = np.maximum(squares, _LEAST_SQUARES)
    log_determinants = np.log1p(eigenvalues / ridges).sum(axis=1)
    log_density = (_LOG_PRIOR - log_determinants / 2)[:, None] - residual_df * np.log(squares) / 2
    chosen = np.argmax(log_density + rng.gumbel(size=log_density.shape), axis=0)

    # 3. Draw the variance and the coefficients. The noise is drawn before it is rotated, so that
    # the result does not depend on which axes were found for tied eigenvalues.
    chosen_squares = squares[chosen, np.arange(n_responses)]
    scale = np.sqrt(chosen_squares / rng.chisquare(residual_df, n_responses))
    precision = eigenvalues[:, None] + ridges[chosen, 0]
    noise = axes.T @ rng.standard_normal(along_axes.shape)
    shrunk_coef = axes @ (along_axes / precision + scale * noise / np.sqrt(precision))
    free_noise = scale * rng.standard_normal((n_free, n_responses))
    free_coef = root.T @ (free_with_responses - free_with_shrunk @ shrunk_coef + free_noise)
    return free @ free_coef + shrunk @ shrunk_coef, scale


def match_donors(
    means: Floats, responses: Floats, seen: Indices, missing: Indices, rng: np.random.Generator
) -> Indices:
    """Give each ``missing`` row one of the ``seen`` rows whose predicted means are nearest its own.

    ``means`` and ``responses`` are in units of the residual standard deviation. A candidate's value
    was drawn about its own mean, which falls short of the wanted one by a ``gap``. So it is chosen
    in proportion to the ratio of the two normal densities, ``exp(gap @ residual - gap @ gap / 2)``.
    That ratio is capped at the root of the number of candidates, so that no outlier takes over.

    Each donor also has a weight from the Bayesian bootstrap. Without it, the imputations would take
    the law of the donors as known.
    """
    centred = means - means[seen].mean(axis=0)
    main_axis = np.linalg.eigh(centred[seen].T @ centred[seen])[1][:, -1]
    main_axis *= np.sign(main_axis[np.abs(main_axis).argmax()])  # which would be arbitrary
    score = centred @ main_axis + _JITTER * rng.standard_normal(len(means))

    donors = seen[np.argsort(score[seen])]
    n_candidates = min(NEAR_DONORS, len(donors))
    log_weights = np.log(rng.standard_exponential(len(donors)))
    donor_means = means[donors]
    donor_residuals = responses[donors] - donor_means

    matches = []
    n_blocks = 1 + len(missing) * n_candidates * means.shape[1] // _BLOCK_CELLS
    for rows in np.array_split(missing, n_blocks):
        first = np.searchsorted(score[donors], score[rows]) - n_candidates // 2
        first = np.clip(first, 0, len(donors) - n_candidates)
        candidates = first[:, None] + np.arange(n_candidates)
        gap = means[rows, None] - donor_means[candidates]
        log_ratio = np.sum(gap * (donor_residuals[candidates] - gap / 2), axis=2)
        log_chance = np.minimum(log_ratio, np.log(n_candidates) / 2) + log_weights[candidates]
        chosen = np.argmax(log_chance + rng.gumbel(size=log_chance.shape), axis=1)
        matches.append(donors[first + chosen])
    return np.concatenate(matches)


# --- What each column is regressed on


@dataclass(frozen=True)
class Equations:
    """The columns, in the order in which they are imputed, and all else that informs them."""

    columns: dict[int, Column]  # by their positions in X
    working: WorkingModel
    outcome: Floats  # (n, terms)
    design: Floats  # (n, terms): the ones, and any terms of the sampling weights
    interactions: list[tuple[int, ...]]  # the columns of each term that reads several
    dummies: Floats  # (n, groups): of any strata or clusters that are few
    groupings: list[Groups]  # the strata or clusters that are many
    auxiliary: list[int]  # the columns that the model does not use

    def predictors(
        self, target: int, codes: dict[int, Floats], scores: Floats
    ) -> tuple[Floats, Floats]:
        """Return the target's free and shrunk predictors.

        ``codes`` are those of the filled columns, and ``scores`` the working model's.
        """
        scores = standardised(scores)
        other_columns = [values for j, values in codes.items() if j != target]
        free = [self.design, scores]
        shrunk = [self.dummies, *other_columns, self.outcome]

        # In an interaction, the outcome says more of the target at some values of its partners.
        modifiers = []
        for members in self.interactions:
            others = [j for j in members if j != target]
            if all(j in codes for j in others):
                product = reduce(column_products, [codes[j] for j in others])
                if target in members:
                    modifiers += [product, column_products(product, scores)]
                else:
                    shrunk.append(product)
        n_free = sum(block.shape[1] for block in free + modifiers)
        are_few = n_free * ROWS_FOR_A_FREE_TERM <= self.columns[target].is_donor.sum()
        if are_few:
            free += modifiers
        else:
            shrunk += modifiers

        # Many groups act through the means of each row's fellow members.
        own_row = np.hstack(shrunk)
        shrunk = [own_row]
        for groups in self.groupings:
            shrunk.append(groups.means_of_others(own_row))
            free.append(groups.means_of_others(self.outcome))
            column = self.columns[target]
            if column.units is None:
                free.append(groups.means_of_others(codes.get(target, column.codes)))
        return np.hstack(free), np.hstack(shrunk) if self.groupings else own_row


@dataclass(frozen=True)
class Column:
    """One column of ``X``, as numbers."""

    #: (n, width): standardised, and 0 where it is missing. They are what the model makes of this
    #: column alone, such as its dummies, its log or its spline's basis.
    codes: Floats
    is_missing: Mask
    is_donor: Mask  # whether it was seen, in a row that informs the fit
    units: Groups | None  # the strata or clusters within which it is constant, if it is

    @cached_property
    def is_target(self) -> bool:
        return bool(self.is_missing.any())

    @cached_property
    def responses(self) -> Floats:
        """Return combinations of the codes that are uncorrelated, and have a variance of 1."""
        seen = self.codes[self.is_donor]
        variances, axes = np.linalg.eigh(seen.T @ seen / len(seen))
        varies = variances > _RANK_TOLERANCE * variances[-1]
        if not varies.any():
            return np.zeros((len(self.codes), 1))
        return self.codes @ axes[:, varies] / np.sqrt(variances[varies])


#: A combination of a column's codes is constant if it has this share of the greatest variance.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Groups:
    """Strata, matched sets or clusters."""

    of_row: Indices
    #: For a column that is constant within them, a row of each in which it was seen, or -1.
    donor: Indices

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.of_row)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Return the matrix that sums the rows of each group."""
        n = len(self.of_row)
        return sparse.csr_array((np.ones(n), (self.of_row, np.arange(n))))

    def means_of_others(self, values: Floats) -> Floats:
        """Sum centred values over the rest of each row's group, and divide by the group's size.

        That is their mean, drawn towards 0 as if the row itself were typical.
        """
        totals = self.members @ values
        return (totals[self.of_row] - values) / self.sizes[self.of_row, None]


def make_equations(
    frame: pd.DataFrame, is_missing: Mask, study: Study, used: list[int], model: Model
) -> Equations:
    """Code all that the imputer sees.

    ``frame`` has a seen value in each missing cell of the ``used`` columns, and ``study`` was read
    from it. Only the rows that inform the fit inform the regressions, or give their cells.
    """
    coding = study.coding
    informs = study.used
    groupings = _groupings(study)

    codes = {j: _model_codes(frame, coding, j, informs) for j in used}
    auxiliary = _auxiliary_codes(frame, is_missing, study, used)
    width = sum(block.shape[1] for block in codes.values())
    if width > MAX_IMPUTED_WIDTH:
        raise ValueError(
            f"The model's columns are coded as {width:,} numbers, and imputation takes at most "
            f"{MAX_IMPUTED_WIDTH:,}. Use fewer or, only to predict, put SimpleImputer before the "
            "estimator in a pipeline."
        )

    # The model's own columns go first, and then those with the fewest missing cells.
    codes |= auxiliary
    order = sorted(codes, key=lambda j: (j in auxiliary, is_missing[:, j].sum()))
    columns = {j: _column(codes[j], is_missing[:, j], informs, groupings) for j in order}

    terms = standardised(outcome_terms(study.outcome))
    outcome = np.zeros((len(frame), terms.shape[1]))
    outcome[informs] = terms
    # Sampling may depend on a column's missing values, and in another way for each outcome.
    weight = standardised(study.given.omega[:, None])
    few = [groups for groups in groupings if groups.max() < MOST_GROUP_DUMMIES]
    many = [groups for groups in groupings if groups.max() >= MOST_GROUP_DUMMIES]
    dummies = [np.eye(groups.max() + 1)[groups] for groups in few]
    model_terms = [*((j,) for j in used), *coding.interactions]
    return Equations(
        columns=columns,
        working=WorkingModel(working_likelihoods(model, study.outcome), model_terms, informs),
        outcome=outcome,
        design=with_ones(np.hstack([weight, column_products(weight, outcome)])),
        interactions=coding.interactions,
        dummies=standardised(np.hstack([outcome[:, :0], *dummies])),
        groupings=[Groups(groups, donor=groups[:0]) for groups in many],
        auxiliary=list(auxiliary),
    )


def standardised(values: Floats) -> Floats:
    """Centre some columns, scale them, and drop the constant ones.

    A column of two values is scaled by half its range, or a rare level would be expected to have a
    huge effect. Any other is scaled by its standard deviation.
    """
    low = values.min(axis=0)
    high = values.max(axis=0)
    is_dummy = ((values == low) | (values == high)).all(axis=0)
    scale = np.where(is_dummy, (high - low) / 2, values.std(axis=0))
    varies = high - low > _RANK_TOLERANCE**1.5 * np.abs(high)
    return (values - values.mean(axis=0))[:, varies] / scale[varies]


def with_ones(values: Floats) -> Floats:
    return np.column_stack([np.ones(len(values)), values])


def _column(codes: Floats, is_missing: Mask, informs: Mask, groupings: list[Indices]) -> Column:
    """Standardise a column's codes over its donors, and see whether it belongs to some groups."""
    is_donor = informs & ~is_missing
    of_donors = standardised(codes[is_donor])
    scaled = np.zeros((len(codes), max(of_donors.shape[1], 1)))
    scaled[is_donor, : of_donors.shape[1]] = of_donors

    units = None
    if is_missing.any():
        _, value_of_donor = np.unique(codes[is_donor], axis=0, return_inverse=True)
        for groups in groupings:
            if _is_constant_within(value_of_donor.ravel(), groups[is_donor]):
                donor = np.full(groups.max() + 1, -1)
                donor[groups[is_donor]] = np.flatnonzero(is_donor)
                units = Groups(groups, donor)
                break
    return Column(scaled, is_missing, is_donor, units)


def _is_constant_within(values: Indices, groups: Indices) -> bool:
    """Tell whether each group has one value, where chance would hardly give that."""
    value_of_group = np.zeros(groups.max() + 1, dtype=np.intp)
    value_of_group[groups] = values
    if (values != value_of_group[groups]).any():
        return False
    shares = np.bincount(values) / len(values)
    group_sizes = np.bincount(groups)
    sizes, counts = np.unique(group_sizes[group_sizes > 1], return_counts=True)
    # Independent rows of a group of m all agree with the chance sum(shares**m).
    chances = np.array([np.sum(shares**size) for size in sizes])
    return bool(np.prod(chances**counts) < CHANCE_OF_SHARED_VALUES)


def _groupings(study: Study) -> list[Indices]:
    """Number each row's stratum and its cluster, if there are any. The larger groups come first."""
    groupings = []
    if study.coding.strata:
        groupings.append(find_strata(study.coded, study.coding)[1])
    if study.given.cluster is not None and study.coding.strata != (study.coding.cluster,):
        groupings.append(renumbered(study.given.cluster))
    return sorted(groupings, key=np.max)


def _model_codes(frame: pd.DataFrame, coding: Coding, j: int, informs: Mask) -> Floats:
    """Code a column as the model does, with a dummy for every level of a factor."""
    formula = coding.formula
    if formula is None:
        return _plain_codes(frame.iloc[:, j], coding.columns[j], coding.levels.get(j), informs)
    readers = [variable for variable in formula.variables if j in variable.sources]
    alone = [variable for variable in readers if len(variable.sources) == 1]
    blocks = [variable_columns(formula, variable, frame) for variable in alone]
    if len(alone) < len(readers):
        blocks.append(
            _plain_codes(frame.iloc[:, j], coding.columns[j], formula.levels.get(j), informs)
        )
    return np.hstack([block[:, 1:] if _is_one_dummy(block) else block for block in blocks])


def _is_one_dummy(block: Floats) -> bool:
    return block.shape[1] == 2 and bool((block.sum(axis=1) == 1).all())


def _plain_codes(column: pd.Series, name: str, levels: list[str] | None, rows: Mask) -> Floats:
    """Code some ``rows`` of a column as one number or as dummies. The other rows get 0."""
    if levels:
        dummies: Floats = np.eye(len(levels))[level_codes(column[rows], name, levels)]
        of_rows = dummies[:, 1:] if _is_one_dummy(dummies) else dummies
    else:
        of_rows = read_numbers(column[rows], name)[:, None]
    codes = np.zeros((len(column), of_rows.shape[1]))
    codes[rows] = of_rows
    return codes


#: The name of a column that numbers the rows, the people or their groups.
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|no|nr)$|^unnamed|^(p|pat|subj\w*)id$)|[a-z]I[dD]$")


def _auxiliary_codes(
    frame: pd.DataFrame, is_missing: Mask, study: Study, used: list[int]
) -> dict[int, Floats]:
    """Code the other columns that can inform the model's. If those are too many, take none.

    Ids, dates and free text cannot. Nor can a column that is mostly missing where it is needed.
    """
    coding = study.coding
    is_incomplete = is_missing[:, used].any(axis=1)
    codes = {}
    for j, name in enumerate(coding.columns):
        if j in used or j in coding.apart or _ID_NAME.search(name):
            continue
        is_seen = study.used & ~is_missing[:, j]
        if not is_seen.any() or is_missing[is_incomplete, j].mean() > MOSTLY_MISSING:
            continue
        column = frame.iloc[:, j]
        with suppress(ValueError, TypeError):  # which says that it is no factor, and no number
            block = _plain_codes(column, name, find_levels(column[is_seen], name), is_seen)
            seen = block[is_seen]
            is_id = (seen % 1 == 0).all() and len(np.unique(seen)) == len(seen)
            if np.isfinite(block).all() and np.ptp(seen) > 0 and not is_id:
                codes[j] = block
    width = sum(block.shape[1] for block in codes.values())
    return codes if width <= MOST_AUXILIARY_COLUMNS else {}


# --- The outcome's terms


def outcome_terms(outcome: Outcome) -> Floats:
    """Return the functions of each row's outcome that tell of its predictor, shape (n, terms).

    They span, or nearly span, the row's score in the model that has no columns.
    """
    if isinstance(outcome, NominalOutcome):
        return outcome.indicators
    if isinstance(outcome, OrderedOutcome):
        midrank = rankdata(outcome.codes) / len(outcome.codes) - 0.5
        return np.column_stack([midrank, midrank**2])
    if isinstance(outcome, ClassOutcome):
        return outcome.d[:, None]
    if isinstance(outcome, MeasuredOutcome):
        middle = np.asarray(outcome.y) - outcome.finite_width / 2
        return np.column_stack([middle, outcome.d, outcome.bounded_above])
    if outcome.time is not None:
        return _time_terms(outcome, outcome.time)
    # A small count tells of the log rate linearly, and a large one by its log.
    log_exposure = outcome.offset + np.zeros(len(outcome.d))
    return np.column_stack([outcome.d, np.log1p(outcome.d), np.exp(log_exposure), log_exposure])


def _time_terms(outcome: Outcome, time: Floats) -> Floats:
    """Return each kind of event's indicator, and its cumulative hazard by Nelson and Aalen.

    Those are the terms of White and Royston (2009). The log of the hazard serves where the
    predictor is strong, or acts on the log time. An event in an interval is put at its middle.
    """
    if outcome.width is not None:
        time = time * (1 + np.exp(-outcome.width)) / 2

    def hazard_of(is_event: Mask) -> Floats:
        sets = make_risk_sets(time, is_event, outcome.omega, outcome.entry, outcome.strata)
        return sets.exposure(sets.events / sets.at_risk(outcome.omega))

    hazard = hazard_of(outcome.d > 0)
    log_hazard = np.log(hazard + 1 / len(hazard))
    terms = [outcome.d, hazard, log_hazard, outcome.bounded_above]
    if outcome.competing is not None and outcome.competing.any():
        terms += [outcome.competing.astype(np.float64), hazard_of(outcome.competing)]
    return np.column_stack(terms)
