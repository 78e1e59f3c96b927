"""Draw the donors of missing cells, by chained equations that do not overfit.

Each incomplete column in turn, the *target*, is regressed on the others. Without a penalty those
regressions write their own noise into the cells, and the next sweep learns from it. With a ridge on
everything, the outcome's effect is diluted. So the other columns are *shrunk*, and the outcome's
part is left *free*. The outcome enters in one of two ways:

- In a *direct* sweep, the outcome's terms are predictors, and the seen cells are regressed.
- In a *compatible* sweep they are not. All cells are regressed, as last drawn, and each candidate
  is weighted by the likelihood of the row's outcome. That is exact where a direct sweep is linear.

The first sweeps are direct. The rest are compatible, if there is a working model. See "Imputation"
in ``doc/theory.rst``.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from .._constants import (
    AUXILIARY_Z,
    CHANCE_OF_SHARED_VALUES,
    DIRECT_SWEEPS,
    FREE_TERM_PRECISION,
    LEAST_AUXILIARY_CORRELATION,
    MOST_AUXILIARY_COLUMNS,
    MOST_GROUP_DUMMIES,
    MOST_OUTCOME_CORRELATION,
    MOST_TURNS,
    MOSTLY_MISSING,
    NEAR_DONORS,
    ROWS_FOR_A_FREE_TERM,
)
from .._data.coding import Coding, find_strata
from .._data.factors import find_levels, level_codes, read_numbers
from .._data.formulas import column_products, variable_columns
from .._data.missing import MAX_IMPUTED_WIDTH, value_ranks
from .._data.study import (
    ClassOutcome,
    MeasuredOutcome,
    NominalOutcome,
    OrderedOutcome,
    Outcome,
    Study,
)
from .._data.weights import renumbered
from .._likelihood.likelihoods import Likelihood
from .._likelihood.partial_likelihood import make_risk_sets
from .._linalg import inverse_root
from .._model import Model
from .._typing import Floats, Indices, Mask
from .working_model import RowLikelihoods, WorkingModel


def draw_donors(
    equations: Equations, n_sweeps: int, rng: np.random.Generator
) -> dict[int, Indices]:
    """Run one chain. Return the donor of each missing cell, by its column's position in ``X``.

    It takes ``DIRECT_SWEEPS``, and then ``n_sweeps`` more. In the very first, a column is no
    predictor until it has been filled. So columns that are missing together start from draws that
    agree with each other, and with the outcome.
    """
    columns = equations.columns
    codes = {j: column.codes for j, column in columns.items() if not column.is_target}
    # Each row's donor. That is the row itself if its cell was seen, or has yet to be drawn.
    sources = {j: np.arange(len(column.codes)) for j, column in columns.items() if j not in codes}
    for sweep in range(DIRECT_SWEEPS + n_sweeps):
        is_compatible = sweep >= DIRECT_SWEEPS
        fit = equations.working.fit(codes, rng) if is_compatible and equations.working else None
        for j, source in sources.items():
            column = columns[j]
            effect = fit.effect_of(j, rng) if fit and column.units is None else None
            for rows in column.turns:
                codes[j] = column.codes[source]
                predictors = equations.predictors(j, codes, with_outcome=effect is None)
                if column.units is None:
                    likelihoods = effect.row_likelihoods(codes, rng) if effect else None
                    source[rows] = _draw_rows(column, source, rows, predictors, likelihoods, rng)
                else:
                    source[rows] = _draw_units(column, column.units, predictors, rng)
            codes[j] = column.codes[source]

    donors = {j: source[columns[j].is_missing] for j, source in sources.items()}
    return donors | {twin: donors[j] for twin, j in equations.twins.items()}


def _draw_rows(
    column: Column,
    source: Indices,
    rows: Indices,
    predictors: Predictors,
    likelihoods: RowLikelihoods | None,
    rng: np.random.Generator,
) -> Indices:
    """Return a new donor for each of some ``rows``. ``source`` has every row's present one."""
    pool = np.flatnonzero(column.informs if likelihoods else column.is_donor)
    responses = column.responses[source]
    means, scale = draw_regression(*predictors, responses, pool, rng)
    return source[match_donors(means / scale, responses / scale, pool, rows, likelihoods, rng)]


def _draw_units(
    column: Column, units: Groups, predictors: Predictors, rng: np.random.Generator
) -> Indices:
    """Return the donor of each missing cell of a column that is constant within some ``units``.

    A unit that has the value anywhere is its own donor. The others are drawn once, directly, from
    the totals of their free predictors and the means of their shrunk ones.
    """
    donor_of_unit = np.full(len(units.sizes), -1)
    donor_of_unit[units.of_row[column.is_donor]] = np.flatnonzero(column.is_donor)
    seen = np.flatnonzero(donor_of_unit >= 0)
    missing = np.flatnonzero(donor_of_unit < 0)
    if len(missing):
        responses = column.responses[donor_of_unit]
        totals = with_ones(standardised(units.members @ predictors.free))
        averages = units.members @ predictors.shrunk / units.sizes[:, None]
        means, scale = draw_regression(totals, averages, responses, seen, rng)
        matches = match_donors(means / scale, responses / scale, seen, missing, None, rng)
        donor_of_unit[missing] = donor_of_unit[matches]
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
    means: Floats,
    responses: Floats,
    seen: Indices,
    missing: Indices,
    likelihoods: RowLikelihoods | None,
    rng: np.random.Generator,
) -> Indices:
    """Give each ``missing`` row one of the ``seen`` rows whose predicted means are nearest its own.

    ``means`` and ``responses`` are in units of the residual standard deviation. A candidate's value
    was drawn about its own mean, which falls short of the wanted one by a ``gap``. So it is chosen
    in proportion to the ratio of the two normal densities, ``exp(gap @ residual - gap @ gap / 2)``.
    That ratio is capped at the root of the number of candidates, so that no outlier takes over.

    Each donor also has a weight from the Bayesian bootstrap. Without it, the imputations would take
    the law of the donors as known. Any ``likelihoods`` of the rows' outcomes are further weights.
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
        if likelihoods:
            log_chance += likelihoods.at(rows, donors[candidates])
        chosen = np.argmax(log_chance + rng.gumbel(size=log_chance.shape), axis=1)
        matches.append(donors[first + chosen])
    return np.concatenate(matches)


# --- What each column is regressed on


class Predictors(NamedTuple):
    free: Floats
    shrunk: Floats


@dataclass(frozen=True)
class Equations:
    """The columns, in the order in which they are imputed, and all else that informs them."""

    columns: dict[int, Column]  # by their positions in X
    twins: dict[int, int]  # each column that is drawn as part of another, and that other
    working: WorkingModel | None
    outcome: Floats  # (n, terms)
    design: Floats  # (n, terms): the ones, and any terms of the sampling weights
    interactions: list[tuple[int, ...]]  # the columns of each term that reads several
    dummies: Floats  # (n, groups): of any strata or clusters that are few
    groupings: list[Groups]  # the strata or clusters that are many
    auxiliary: list[int]  # the columns that the model does not use
    following_outcome: list[int]  # those of them that may be effects of the outcome

    def predictors(
        self, target: int, codes: dict[int, Floats], *, with_outcome: bool
    ) -> Predictors:
        """Return the target's predictors, given the ``codes`` of the columns that are filled."""
        column = self.columns[target]
        outcome = self.outcome if with_outcome else self.outcome[:, :0]
        free = [self.design, outcome]
        shrunk = [self.dummies, *(values for j, values in codes.items() if j != target)]

        # In an interaction, the outcome says more of the target at some values of its partners.
        modifiers = []
        for members in self.interactions:
            others = [j for j in members if j != target]
            if all(j in codes for j in others):
                product = reduce(column_products, [codes[j] for j in others])
                if target in members:
                    modifiers += [product, column_products(product, outcome)]
                else:
                    shrunk.append(product)
        n_free = sum(block.shape[1] for block in free + modifiers)
        if with_outcome and n_free * ROWS_FOR_A_FREE_TERM <= column.is_donor.sum():
            free += modifiers
        elif with_outcome:
            shrunk += modifiers

        # Many groups act through the means of each row's fellow members.
        own_row = np.hstack(shrunk)
        shrunk = [own_row]
        for groups in self.groupings:
            shrunk.append(groups.means_of_others(own_row))
            free.append(groups.means_of_others(outcome))
            if column.units is None:
                free.append(groups.means_of_others(codes[target]))
        return Predictors(np.hstack(free), np.hstack(shrunk) if self.groupings else own_row)


@dataclass(frozen=True)
class Column:
    """One column of ``X``, as numbers."""

    #: (n, width): standardised, and 0 where it is missing. They are what the model makes of this
    #: column alone, such as its dummies, its log or its spline's basis.
    codes: Floats
    is_missing: Mask
    informs: Mask  # whether the row informs the fit
    units: Groups | None  # the strata or clusters within which it is constant, if it is
    fellows: Groups | None  # the smallest of any groups that are many

    @cached_property
    def is_donor(self) -> Mask:
        return self.informs & ~self.is_missing

    @cached_property
    def turns(self) -> list[Indices]:
        """Split the missing rows into sets that are drawn in turn.

        The members of a small group predict each other. Drawn at once, they would only swap places.
        """
        missing = np.flatnonzero(self.is_missing)
        if self.fellows is None or self.units is not None:
            return [missing]
        groups = self.fellows.of_row[missing]
        turn = pd.Series(groups).groupby(groups).cumcount().to_numpy() % MOST_TURNS
        return [missing[turn == each] for each in range(turn.max() + 1)]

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
    few = [groups for groups in groupings if groups.max() < MOST_GROUP_DUMMIES]
    many = [Groups(groups) for groups in groupings if groups.max() >= MOST_GROUP_DUMMIES]

    codes = {j: _model_codes(frame, coding, j, informs) for j in used}
    width = sum(block.shape[1] for block in codes.values())
    if width > MAX_IMPUTED_WIDTH:
        raise ValueError(
            f"The model's columns are coded as {width:,} numbers, and imputation takes at most "
            f"{MAX_IMPUTED_WIDTH:,}. Use fewer or, only to predict, put SimpleImputer before the "
            "estimator in a pipeline."
        )

    twins = _twins(frame, is_missing, used)
    for twin, j in twins.items():
        codes[j] = np.hstack([codes[j], codes.pop(twin)])
    members = [sorted({twins.get(j, j) for j in term}) for term in coding.interactions]
    interactions = [tuple(term) for term in members if len(term) > 1]

    terms = standardised(outcome_terms(study.outcome))
    outcome = np.zeros((len(frame), terms.shape[1]))
    outcome[informs] = terms

    def as_columns(codes: dict[int, Floats]) -> dict[int, Column]:
        order = sorted(codes, key=lambda j: is_missing[:, j].sum())
        return {j: _column(codes[j], is_missing[:, j], informs, groupings, many) for j in order}

    # The model's own columns go first. Within each kind, the fewest missing cells go first.
    own = as_columns(codes)
    auxiliary = _informative(
        as_columns(_auxiliary_codes(frame, is_missing, study, used)), own, outcome
    )
    columns = own | auxiliary

    # Sampling may depend on a column's missing values, and in another way for each outcome.
    weight = standardised(study.given.omega[:, None])
    working = None
    likelihood = model.likelihood(study.outcome)
    if study.design.rank and _has_row_likelihoods(study, likelihood):
        model_terms = [*((j,) for j in columns), *interactions]
        working = WorkingModel(likelihood, model_terms, informs)
    dummies = [np.eye(groups.max() + 1)[groups] for groups in few]
    return Equations(
        columns=columns,
        twins=twins,
        working=working,
        outcome=outcome,
        design=with_ones(np.hstack([weight, column_products(weight, outcome)])),
        interactions=interactions,
        dummies=standardised(np.hstack([outcome[:, :0], *dummies])),
        groupings=many,
        auxiliary=list(auxiliary),
        following_outcome=_following_outcome(auxiliary, own, outcome),
    )


def _has_row_likelihoods(study: Study, likelihood: Likelihood) -> bool:
    """Tell whether the model gives each sampled row a likelihood of its own, in one predictor.

    With sampling weights it is the population's model, and not the sample's. With clusters it takes
    correlated rows as independent, unless those are its own strata or the pieces of a follow-up.
    For risk ratios, Poisson's likelihood is not that of an outcome of 0 or 1.
    """
    outcome = study.outcome
    is_risk = np.ptp(outcome.offset) == 0 and len(np.unique(outcome.d)) == 2
    if isinstance(outcome, NominalOutcome) or (likelihood.is_count and is_risk):
        return False
    sample = outcome.sample
    clusters_are_strata = study.coding.strata == (study.coding.cluster,)
    are_weighted_alike = np.ptp(sample.repeat_weight) == 0
    are_independent = sample.is_simple or (clusters_are_strata and are_weighted_alike)
    return bool(are_independent)


def _twins(frame: pd.DataFrame, is_missing: Mask, used: list[int]) -> dict[int, int]:
    """Map each incomplete column to any earlier one that lacks the same cells, and has its order.

    They are one measurement, as in two units, and so must share their donors.
    """
    first_of: dict[bytes, int] = {}
    twins = {}
    for j in used:
        if is_missing[:, j].any():
            ranks = value_ranks(frame.iloc[:, j], is_missing[:, j])
            either_way = min(ranks.tobytes(), (ranks.max() - ranks).tobytes())
            first = first_of.setdefault(is_missing[:, j].tobytes() + either_way, j)
            if first != j:
                twins[j] = first
    return twins


#: A column is constant if its range is under this share of its size.
_CONSTANT_TOLERANCE = 1e-13


def standardised(values: Floats) -> Floats:
    """Centre some columns, scale them, and drop the constant ones.

    A column of two values is scaled by half its range, or a rare level would be expected to have a
    huge effect. Any other is scaled by its standard deviation.
    """
    low = values.min(axis=0)
    high = values.max(axis=0)
    is_dummy = ((values == low) | (values == high)).all(axis=0)
    scale = np.where(is_dummy, (high - low) / 2, values.std(axis=0))
    varies = high - low > _CONSTANT_TOLERANCE * np.abs(high)
    return (values - values.mean(axis=0))[:, varies] / scale[varies]


def with_ones(values: Floats) -> Floats:
    return np.column_stack([np.ones(len(values)), values])


def _column(
    codes: Floats, is_missing: Mask, informs: Mask, groupings: list[Indices], many: list[Groups]
) -> Column:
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
                units = Groups(groups)
                break
    return Column(scaled, is_missing, informs, units, fellows=many[-1] if many else None)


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


#: Beyond this range, or one over it, a column's variance cannot be represented.
_LEAST_RANGE = 1e-100
#: The name of a column that numbers the rows, the people or their groups.
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|no|nr)$|^unnamed|^(p|pat|subj\w*)id$)|[a-z]I[dD]$")


def _auxiliary_codes(
    frame: pd.DataFrame, is_missing: Mask, study: Study, used: list[int]
) -> dict[int, Floats]:
    """Code the other columns that can inform the model's. If those are too many, take none.

    Ids, dates and free text cannot. Nor can a column that is mostly missing where it is needed, or
    one that was made from the outcome or from an incomplete column.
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
            if (
                np.isfinite(seen).all()
                and _LEAST_RANGE < np.ptp(seen) < 1 / _LEAST_RANGE
                and not _is_id(seen)
            ):
                codes[j] = block
    if sum(block.shape[1] for block in codes.values()) > MOST_AUXILIARY_COLUMNS:
        return {}

    ranks = {j: _ranks(frame, is_missing, j) for j in (*used, *codes)}
    targets = [ranks[j] for j in used if is_missing[:, j].any()]
    return {
        j: block
        for j, block in codes.items()
        if not _is_outcome(ranks[j][study.rows], study.outcome)
        and not any(_is_made_from(ranks[j], target) for target in targets)
    }


def _informative(
    others: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> dict[int, Column]:
    """Keep the ``others`` that tell of some incomplete column of the model, beyond what it has.

    The test is the partial correlation, given the outcome's terms and the model's ``own`` columns.
    A mere consequence of the outcome fails it. In the working model it would hide every effect.
    """
    if not others:
        return {}
    other_codes = np.hstack([column.codes for column in others.values()])
    owner = np.repeat(list(others), [column.codes.shape[1] for column in others.values()])
    kept: set[int] = set()
    for j, target in own.items():
        if not target.is_target:
            continue
        rows = target.is_donor
        given = with_ones(np.hstack([outcome, *(own[k].codes for k in own if k != j)]))[rows]
        if given.shape[1] > len(given) / 2:
            given = with_ones(outcome)[rows]
        correlations = _partial_correlations(other_codes[rows], target.responses[rows], given)
        kept |= set(owner[correlations > LEAST_AUXILIARY_CORRELATION].tolist())
    return {j: column for j, column in others.items() if j in kept}


def _following_outcome(
    others: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> list[int]:
    """List the ``others`` that go closely with the outcome, given the model's ``own`` columns.

    Such a column may be an effect of the outcome, as a cumulative dose is of the follow-up. The
    data cannot tell that from a strong cause.
    """
    given = with_ones(np.hstack([column.codes for column in own.values()]))
    rows = np.all([column.is_donor for column in own.values()], axis=0)
    if rows.sum() < 2 * given.shape[1]:
        rows = next(iter(own.values())).informs
    return [
        j
        for j, column in others.items()
        if _partial_correlations(column.codes[rows], outcome[rows], given[rows]).max()
        > MOST_OUTCOME_CORRELATION
    ]


def _partial_correlations(first: Floats, second: Floats, given: Floats) -> Floats:
    """Return the greatest partial correlation of each ``first`` column with any ``second`` one.

    It is a size, and is 0 if it could be chance.
    """
    both = np.hstack([first, second])
    residuals = both - given @ np.linalg.lstsq(given, both, rcond=None)[0]
    # A column that is wholly explained leaves only rounding, which must not be scaled up.
    residuals /= np.sqrt(np.sum(residuals**2, axis=0) + _RANK_TOLERANCE)
    of_first, of_second = np.hsplit(residuals, [first.shape[1]])
    correlations = np.abs(of_second.T @ of_first).max(axis=0, initial=0.0)
    by_chance = AUXILIARY_Z / np.sqrt(max(len(given) - given.shape[1], 1))
    return np.where(correlations > by_chance, correlations, 0.0)


def _is_id(values: Floats) -> bool:
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)


def _ranks(frame: pd.DataFrame, is_missing: Mask, j: int) -> Indices:
    """Return the ``value_ranks`` of a column, with -1 for a missing cell."""
    ranks = np.full(len(frame), -1)
    ranks[~is_missing[:, j]] = value_ranks(frame.iloc[:, j], is_missing[:, j])
    return ranks


def _is_outcome(ranks: Indices, outcome: Outcome) -> bool:
    """Tell whether a column gives away the events or the classes, or has the outcome's order."""
    for values in (outcome.d, outcome.time, outcome.y, getattr(outcome, "codes", None)):
        if values is not None and np.ptp(values) > 0 and _is_step_function(values, ranks):
            return True
    return False


def _is_made_from(ranks: Indices, target: Indices) -> bool:
    """Tell whether a column was made from the incomplete ``target``, and so would bias its draws.

    A filled copy, such as ``x.ffill()``, has the target's order wherever both were seen. Others,
    such as ``x > 5`` and ``x.isna()``, have one value in all the rows that lack the target, and
    among the rest that value marks at most a range of it.
    """
    both = (ranks >= 0) & (target >= 0)
    if _is_step_function(ranks[both], target[both]) and _is_step_function(
        target[both], ranks[both]
    ):
        return True

    is_lost = target < 0
    has_that_value = ranks == ranks[is_lost][0]
    is_by_chance = has_that_value.mean() ** (is_lost.sum() - 1) >= CHANCE_OF_SHARED_VALUES
    if is_by_chance or not has_that_value[is_lost].all():
        return False
    is_missing_too = ranks[is_lost][0] < 0
    return bool(is_missing_too) or _is_step_function(has_that_value[~is_lost], target[~is_lost])


def _is_step_function(values: Floats | Indices | Mask, ranks: Indices) -> bool:
    """Tell whether ``values`` follow from some ``ranks`` by a rule too simple to be chance.

    That is, they rise or fall with the ranks. Two values may instead mark one range of them.
    """
    order = np.lexsort((values, ranks))
    steps = np.diff(values[order].astype(np.float64))
    if steps[np.diff(ranks[order]) == 0].any():
        return False
    return bool((steps >= 0).all() or (steps <= 0).all() or np.count_nonzero(steps) <= 2)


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
