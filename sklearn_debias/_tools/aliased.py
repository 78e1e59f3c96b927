"""Choose anew which of some aliased columns to keep, so that a test has the right null model."""

from dataclasses import replace

import numpy as np

from .._correction.solution import solve_rows
from .._inference.estimates import infer
from .._input.design import Design, make_design
from .._typing import Indices
from .replay import Replay, replayed


def with_aliased_back(full: Replay, tested: list[int]) -> Replay:
    """Restate the fit, with the untested aliased columns in place of tested ones if they can."""
    study, record, old = full.study, full.record, full.study.design
    if not len(np.setdiff1d(old.aliased, tested)):
        return full

    def design_of(order: Indices, hidden: Indices) -> Design:
        return make_design(
            study.X[:, order],
            [study.coding.names[j] for j in order],
            old.members,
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

    def restated(places: Indices) -> Indices:
        """Return the new places of some columns, and of those that return in their stead."""
        leaving = places[np.isin(old.kept[places], replaced)]
        back = np.setdiff1d(design.kept, old.kept)
        back = back[[np.isin(old.explaining(study.X[:, j]), leaving).any() for j in back]]
        return np.flatnonzero(np.isin(design.kept, [*old.kept[places], *back]))

    study, recipe = replace(study, design=design), record.recipe
    objective = replace(full.raw.objective, design=design)
    again = replayed(record, study, recipe.maximiser(objective))
    found = solve_rows(again.raw, restated(full.places), study.grouping, automatic=False)
    return replace(again, record=replace(record, estimates=infer(found, log_time=recipe.log_time)))
