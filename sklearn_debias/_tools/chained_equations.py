"""Draw the donors of missing cells, by chained equations that do not overfit.

Each incomplete column in turn, the *target*, is regressed on the others. Without a penalty those
regressions write their own noise into the cells, and the next sweep learns from it. With a ridge on
everything, the outcome's effect is diluted. So the other columns are *shrunk*, and the outcome's
part is left *free*. The outcome enters in one of two ways:

- In a *direct* sweep, the outcome's terms are predictors, and the seen cells are regressed.
- In a *compatible* sweep they are not. All cells are regressed, as last drawn, and each candidate
  is weighted by the likelihood of the row's outcome. That gives the exact conditional law, while a
  direct sweep is right only to first order in the target's effect.

The first sweeps are direct. The rest are compatible, if there is a working model. See "Imputation"
in ``doc/theory.rst``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._constants import (
    DIRECT_SWEEPS,
    FREE_TERM_PRECISION,
    MOST_GROUP_DUMMIES,
    NEAR_DONORS,
    ROWS_FOR_A_FREE_TERM,
)
from .._data.coding import find_strata
from .._data.formulas import column_products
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
from .auxiliary_columns import Auxiliary, candidate_codes, choose_auxiliary
from .coded_columns import (
    Column,
    Groups,
    make_column,
    model_codes,
    standardised,
    term_codes,
    with_ones,
)
from .working_model import Effect, RowLikelihoods, WorkingModel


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
            # A column that is constant within its units is always drawn directly.
            effect = fit.effect_of(j, rng) if fit and columns[j].units is None else None
            _redraw(equations, j, source, codes, effect, rng)

    donors = {j: source[columns[j].is_missing] for j, source in sources.items()}
    return donors | {twin: donors[j] for twin, j in equations.twins.items()}


def _redraw(
    equations: Equations,
    target: int,
    source: Indices,
    codes: dict[int, Floats],
    effect: Effect | None,
    rng: np.random.Generator,
) -> None:
    """Give a column's missing cells new donors, and update ``source`` and ``codes`` in place.

    The draw is compatible if it is given the column's ``effect`` on the outcome, and else direct.
    The cells are drawn in the column's ``turns``, so that each turn sees the draws of the last.
    """
    column = equations.columns[target]
    codes[target] = column.codes[source]
    for rows in column.turns:
        predictors = equations.predictors(target, codes, with_outcome=effect is None)
        if column.units is None:
            likelihoods = effect.row_likelihoods(codes, rng) if effect else None
            source[rows] = _draw_rows(column, source, rows, predictors, likelihoods, rng)
        else:
            source[rows] = _draw_units(column, column.units, predictors, rng)
        codes[target] = column.codes[source]


def _draw_rows(
    column: Column,
    source: Indices,
    rows: Indices,
    predictors: Predictors,
    likelihoods: RowLikelihoods | None,
    rng: np.random.Generator,
) -> Indices:
    """Return a new donor for each of some ``rows``. ``source`` has every row's present one.

    In a compatible sweep the pool includes the imputed rows. A match with one takes its donor.
    """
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
    free: Floats, shrunk: Floats, responses: Floats, pool: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw a linear model of each response from its posterior, given the rows of the ``pool``.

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
    pool_free = free[pool]
    pool_shrunk = shrunk[pool]
    pool_responses = responses[pool]
    n_free = free.shape[1]
    n_responses = responses.shape[1]

    # 1. Take the free terms out of the cross products.
    root = inverse_root(pool_free.T @ pool_free + FREE_TERM_PRECISION * np.eye(n_free))
    free_with_shrunk = root @ (pool_free.T @ pool_shrunk)
    free_with_responses = root @ (pool_free.T @ pool_responses)
    gram = pool_shrunk.T @ pool_shrunk - free_with_shrunk.T @ free_with_shrunk
    cross_products = pool_shrunk.T @ pool_responses - free_with_shrunk.T @ free_with_responses
    total_squares = np.sum(pool_responses**2, axis=0) - np.sum(free_with_responses**2, axis=0)

    # 2. Draw each response's ridge. The greatest log density plus Gumbel noise is such a draw.
    eigenvalues, axes = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    along_axes = axes.T @ cross_products
    ridges = max(shrunk.shape[1], 1) * _RIDGES[:, None]
    residual_df = max(len(pool) - n_free, 1)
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
    pool: Indices,
    missing: Indices,
    likelihoods: RowLikelihoods | None,
    rng: np.random.Generator,
) -> Indices:
    """Give each ``missing`` row a row of the ``pool`` whose predicted means are near its own.

    ``means`` and ``responses`` are in units of the residual standard deviation. A candidate's value
    was drawn about its own mean, which falls short of the wanted one by a ``gap``. So it is chosen
    in proportion to the ratio of the two normal densities, ``exp(gap @ residual - gap @ gap / 2)``.
    That ratio is capped at the root of the number of candidates, so that no outlier takes over.

    Each donor also has a weight from the Bayesian bootstrap. Without it, the imputations would take
    the law of the donors as known. Any ``likelihoods`` of the rows' outcomes are further weights.

    A row that is in the pool is one of its own candidates. Its present value was picked with a
    chance in proportion to its Exp(1) weight, so given that pick the weight is Gamma(2), and a
    second Exp(1) draw is added to it. Without that, each step would drift from the likely
    candidates, and shrink a strong effect by 2%.
    """
    centred = means - means[pool].mean(axis=0)
    main_axis = np.linalg.eigh(centred[pool].T @ centred[pool])[1][:, -1]
    main_axis *= np.sign(main_axis[np.abs(main_axis).argmax()])  # which would be arbitrary
    score = centred @ main_axis + _JITTER * rng.standard_normal(len(means))

    donors = pool[np.argsort(score[pool])]
    n_candidates = min(NEAR_DONORS, len(donors))
    weights = rng.standard_exponential(len(donors))
    log_weights = np.log(weights)
    donor_means = means[donors]
    donor_residuals = responses[donors] - donor_means

    matches = []
    n_blocks = 1 + len(missing) * n_candidates * means.shape[1] // _BLOCK_CELLS
    for rows in np.array_split(missing, n_blocks):
        places = np.searchsorted(score[donors], score[rows])
        first = np.clip(places - n_candidates // 2, 0, len(donors) - n_candidates)
        candidates = first[:, None] + np.arange(n_candidates)
        gap = means[rows, None] - donor_means[candidates]
        log_ratio = np.sum(gap * (donor_residuals[candidates] - gap / 2), axis=2)
        log_chance = np.minimum(log_ratio, np.log(n_candidates) / 2) + log_weights[candidates]

        # A row's place among the donors is its own if it is in the pool.
        is_own = donors.take(places, mode="clip") == rows
        own = places[is_own]
        second_draws = rng.standard_exponential(len(own))
        log_chance[is_own, own - first[is_own]] += np.log1p(second_draws / weights[own])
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
    auxiliary: Auxiliary  # the columns that the model does not use

    def predictors(
        self, target: int, codes: dict[int, Floats], *, with_outcome: bool
    ) -> Predictors:
        """Return the target's predictors, given the ``codes`` of the columns that are filled."""
        column = self.columns[target]
        no_terms = np.empty((len(self.outcome), 0))
        outcome = self.outcome if with_outcome else no_terms
        free = [self.design, outcome]
        shrunk = [self.dummies, *(values for j, values in codes.items() if j != target)]

        # In an interaction, the outcome says more of the target at some values of its partners.
        modifiers = []
        for members in self.interactions:
            others = [j for j in members if j != target]
            if all(j in codes for j in others):
                product = term_codes(others, codes)
                if target not in members:
                    shrunk.append(product)
                elif with_outcome:
                    modifiers += [product, column_products(product, outcome)]
        n_free = sum(block.shape[1] for block in free + modifiers)
        if n_free * ROWS_FOR_A_FREE_TERM <= column.is_donor.sum():
            free += modifiers
        else:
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

    codes = {j: model_codes(frame, coding, j, informs) for j in used}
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
        return {j: make_column(codes[j], is_missing[:, j], informs, groupings, many) for j in order}

    # The model's own columns go first. Within each kind, the fewest missing cells go first.
    own = as_columns(codes)
    candidates = as_columns(candidate_codes(frame, is_missing, study, used))
    auxiliary = choose_auxiliary(candidates, own, outcome)
    columns = own | auxiliary.columns

    # Sampling may depend on a column's missing values, and in another way for each outcome.
    # A row of weight 0 was not sampled at all, so its weight must not pass for variation.
    omega = study.given.omega
    weight = standardised(np.where(omega > 0, omega, omega.max())[:, None])
    working = None
    likelihood = model.likelihood(study.outcome)
    if study.design.rank and _has_row_likelihoods(study, likelihood):
        model_terms = [*((j,) for j in columns), *interactions]
        working = WorkingModel(likelihood, model_terms, informs)
    dummies: Floats = np.empty((len(frame), 0))
    if few:
        dummies = np.hstack([np.eye(groups.max() + 1)[groups] for groups in few])
    return Equations(
        columns=columns,
        twins=twins,
        working=working,
        outcome=outcome,
        design=with_ones(np.hstack([weight, column_products(weight, outcome)])),
        interactions=interactions,
        dummies=standardised(dummies),
        groupings=many,
        auxiliary=auxiliary,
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
    return bool(sample.is_simple or (clusters_are_strata and are_weighted_alike))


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


def _groupings(study: Study) -> list[Indices]:
    """Number each row's stratum and its cluster, if there are any. The larger groups come first."""
    groupings = []
    if study.coding.strata:
        groupings.append(find_strata(study.coded, study.coding)[1])
    if study.given.cluster is not None and study.coding.strata != (study.coding.cluster,):
        groupings.append(renumbered(study.given.cluster))
    return sorted(groupings, key=np.max)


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
