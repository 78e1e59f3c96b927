"""Turn each small-sample term and each special rule off in turn, where it is meant to matter."""

import re
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from unittest.mock import patch

import numpy as np

from cases import CASES
from scenarios import arguments, mean_and_error, print_table, replicate
from sklearn_debias._correction.true_models import HazardTrueModel, ShapedTrueModel
from textbook import interval_score

#: The range that each measure must stay in. ``real``, ``null``, ``first`` and ``nuisance`` are
#: coverages: of real and null effects, of the first column, and of the intercept and shape.
TARGETS = {
    "slope": (0.95, 1.05),
    "real": (0.92, 1),
    "null": (0.935, 0.97),
    "all": (0.935, 1),
    "first": (0.92, 1),
    "nuisance": (0.92, 1),
    "intercept's bias": (-0.05, 0.05),
    "shape's ratio": (0.97, 1.03),
    "p < 0.001": (0, 0.003),
}
#: An interval score or a squared error counts as worse if it grows by this much.
WORSE = 1.03


@dataclass(frozen=True)
class Switch:
    """A stand-in for the one function or constant of the package that holds a term."""

    target: str
    stand_in: object
    study: str

    def off(self):
        return patch(f"sklearn_debias.{self.target}", self.stand_in)


def always(value):
    return lambda *arguments: value


def argument(place):
    """Return a function that hands back one of its arguments unchanged."""
    return lambda *arguments: arguments[place]


def shape_terms_of_all_events(self, shape, spent, original=ShapedTrueModel.shape_terms):
    return original(self, shape, 0 * spent)


def penalty_without_lean(*arguments, original=HazardTrueModel.penalty):
    return replace(original(*arguments), bias_score=0.0)


EQUATION = "_correction.inflation."
ROWS = "_correction.row_equations."
TRUTH = "_correction.true_models."
CHOICE = "_correction.choice."
FOCUS = "_correction.focus."
SANDWICH = "_likelihood.sandwich."
SWITCHES = {
    "information ratio": Switch(
        EQUATION + "InflationEquation.steadying", argument(2), "wrong model"
    ),
    "score of the slope": Switch(EQUATION + "InflationEquation.score_weight", 0.0, "t3 logistic"),
    "noise of the focus": Switch(EQUATION + "FOCUS_WEIGHT", 0.0, "support2"),
    "floor on the noise": Switch(
        "_correction.fit_statistics._textbook_floor", always(0.0), "nearly the outcome"
    ),
    "floor on k": Switch(ROWS + "_least_inflation", always(0.0), "small weibull"),
    "skew of 1/k": Switch(ROWS + "_without_skew", argument(1), "tiny wide"),
    "negative signal": Switch(ROWS + "_continued_to_negative_signal", argument(1), "wide single"),
    "shape's degrees of freedom": Switch(
        TRUTH + "ShapedTrueModel.shape_terms", shape_terms_of_all_events, "small weibull"
    ),
    "sandwich of the equations": Switch(ROWS + "sandwich_weight", always(0.0), "near boundary"),
    "Cox focus: attrition": Switch(
        TRUTH + "HazardTrueModel.penalty", penalty_without_lean, "all in focus"
    ),
    "Cox focus: baseline": Switch(
        TRUTH + "HazardTrueModel.baseline_variance", always(0.0), "one skewed"
    ),
    "focus dispersion": Switch(ROWS + "_focus_dispersion", always(1.0), "support2"),
    "even penalty": Switch(CHOICE + "_with_even_penalty", argument(0), "skewed cox"),
    "fading noise in profiles": Switch(
        "_inference.profile.Profile._fade", always(None), "overwhelming"
    ),
    "Firth for few columns": Switch("_model.Model.firth_information", 0.0, "small logistic"),
    "Firth for uneven leverage": Switch(CHOICE + "fits_firth", always(False), "skewed logistic"),
    "Firth beside thin levels": Switch(
        "_models.cox.CoxModel.is_inflated_by_thin_levels", False, "many levels"
    ),
    "sparse terms": Switch(FOCUS + "_sparse_cells", always([]), "support2"),
    "dominant terms": Switch(FOCUS + "DOMINANT_SHARE", np.inf, "huge dummy"),
    "heavy tails": Switch(FOCUS + "HEAVY_SHAPE", np.inf, "skewed weibull"),
    "model of censoring": Switch(TRUTH + "Censoring.may_follow", always(False), "wide diffuse"),
    "terms that drive censoring": Switch(CHOICE + "driving_terms", always([]), "wide entry"),
    "stability": Switch(CHOICE + "MIN_STABILITY", -np.inf, "near boundary"),
    "exact solution": Switch(CHOICE + "_has_exact_solution", always(False), "uncensored"),
    "overdispersion": Switch(
        "_correction.effective_size._overdispersion", always(0.0), "overdispersed"
    ),
    "floor on the sandwich": Switch(SANDWICH + "_floored", argument(2), "null clusters"),
    "lone clusters": Switch(SANDWICH + "LONE_CLUSTER", np.inf, "lone cluster"),
}


def trial(without, case, rng):
    est, data, truth, units = case.draw(rng)
    with SWITCHES[without].off() if without else nullcontext():
        try:
            table = est.fit(*data).summary()
        except (ValueError, RuntimeWarning):
            return dict.fromkeys([*TARGETS, "missed", "score", "error"], np.nan)
    truth = truth.reindex(table.index[table["estimate"].notna()])
    table, is_coef = table.loc[truth.index], ~truth.index.str.startswith("(")
    covered = ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).astype(float)
    found = table[is_coef][["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    true, units = truth[is_coef].to_numpy(), units.reindex(truth.index[is_coef]).to_numpy()
    return {
        "slope": (units**2 * true) @ found[0] / (np.sum((units * true) ** 2) or np.nan),
        "real": covered[is_coef & (truth != 0)].mean(),
        "null": covered[truth == 0].mean(),
        "all": covered[is_coef].mean(),
        "first": covered[is_coef].iloc[0],
        "intercept's bias": (table["estimate"] - truth).get("(intercept)", np.nan),
        "shape's ratio": (table["estimate"] / truth).get("(rho)", np.nan),
        "missed": table["p_value"][is_coef].iloc[0] > 0.05 if true[0] else np.nan,
        "nuisance": covered[~is_coef & truth.notna()].mean(),
        "p < 0.001": (table["p_value"][truth == 0] < 0.001).mean(),
        "score": np.mean(units * interval_score(found, true)),
        "error": np.mean((units * (found[0] - true)) ** 2),
    }


@cache
def run(without, study, replicates):
    return replicate(partial(trial, without), CASES[study], replicates)


def changes(on, off):
    """Yield each measure that a switch takes out of its target, or clearly makes worse."""
    if failed := int(np.isnan(off["score"]).sum() - np.isnan(on["score"]).sum()):
        yield f"{failed} more fits fail"
    for name, (low, high) in TARGETS.items():
        (before, error), (after, _) = mean_and_error(on[name]), mean_and_error(off[name])
        is_worse = max(low - after, after - high) > max(low - before, before - high, 0)
        if name == "slope":  # or an estimate that showed no bias gains one
            is_worse |= abs(before - 1) < 3 * error < abs(after - 1)
        if is_worse and abs(after - before) > 2 * mean_and_error(off[name] - on[name])[1]:
            yield f"{name} {before:.3f} to {after:.3f}"
    lost, error = mean_and_error(off["missed"] - on["missed"])
    if lost > max(0.03, 2 * error):
        before, after = (1 - np.nanmean(each["missed"]) for each in (on, off))
        yield f"power {before:.2f} to {after:.2f}"
    for name in ("score", "error"):
        gain, error = np.divide(mean_and_error(off[name] - on[name]), np.nanmean(on[name]))
        if 1 + gain > WORSE and gain > 2 * error:
            yield f"{name} {gain:+.0%}"


def main():
    args, rows = arguments(__doc__, replicates=300).parse_args(), []
    for name, switch in (pair for pair in SWITCHES.items() if re.search(args.only, pair[0])):
        on, off = (run(each, switch.study, args.replicates) for each in (None, name))
        words = "; ".join(changes(on, off)) or "no change (!)"
        rows.append({"without": name, "study": str(CASES[switch.study]), "what is lost": words})
    print_table("Ablation", rows, args.save and f"{args.save}/ablation.csv")


if __name__ == "__main__":
    main()
