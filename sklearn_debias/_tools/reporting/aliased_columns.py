"""Choose anew which of some aliased columns to keep, so that a test has the right null model."""

from dataclasses import replace

import numpy as np

from ..._inference.estimates import infer
from ..._input.columns.design import Design, make_design
from ..._typing import Indices
from ..replay import Replay, replayed


def with_aliased_back(full: Replay, tested: list[int]) -> Replay:
    """Restate the fit, with the untested aliased columns in place of tested ones if they can."""
    study, fit_result, old = full.study, full.fit_result, full.study.design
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
