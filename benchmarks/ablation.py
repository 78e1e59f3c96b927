"""Turn each small-sample term and each special rule off in turn, where it is meant to matter."""

import inspect
import re
import textwrap
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pkgutil import resolve_name

import numpy as np

from cases import CASES
from scenarios import arguments, mean_and_error, print_table, replicate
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
    """A change of one function's source, so that the package needs no flags for it."""

    function: str
    old: str
    new: str
    study: str

    @contextmanager
    def off(self):
        function = inspect.unwrap(resolve_name(f"sklearn_debias.{self.function}"))
        function = getattr(function, "__func__", function)
        source, code = textwrap.dedent(inspect.getsource(function)), function.__code__
        assert source.count(self.old) == 1, f"{self.function} has changed"
        module = compile(source.replace(self.old, self.new), self.function, "exec")
        function.__code__ = next(each for each in module.co_consts if inspect.iscode(each))
        try:
            yield
        finally:
            function.__code__ = code


EVALUATE = "_correction.equations.system:evaluate"
MEASURE = "_correction.fit_statistics:measure_fit"
FIELDS = "_correction.methods.roots:Root.fields"
FOCUS_NOISE = "_correction.methods.roots:with_focus_noise"
SOLVE = "_correction.methods.row_equations:RowEquations.solve"
CHOICE = "_correction.choice:"
SWITCHES = {
    "information ratio": Switch(EVALUATE, "ratio = plain +", "ratio = 1 or plain +", "wrong model"),
    "score of the slope": Switch(EVALUATE, "2 * noisy * slope", "0.0", "t3 logistic"),
    "noise of the focus": Switch(EVALUATE, "FOCUS_WEIGHT *", "0 *", "support2"),
    "floor on the noise": Switch(
        MEASURE, "max(1 - penalised / _SLIGHT_PENALTY,", "max(0,", "nearly the outcome"
    ),
    "floor on k": Switch(FIELDS, "<= FEW_COLUMNS", "< 0", "small weibull"),
    "skew of 1/k": Switch(SOLVE, "if is_solved", "if False", "tiny wide"),
    "negative signal": Switch(
        SOLVE,
        "if has_focus and fit",
        "if False and fit",
        "wide single",
    ),
    "shape's degrees of freedom": Switch(
        "_correction.equations.true_models:ShapedTrueModel.shape_terms",
        "(1 - spent)",
        "1",
        "small weibull",
    ),
    "sandwich of the equations": Switch(
        "_correction.equations.equations_sandwich:sandwich_weight",
        "return weight *",
        "return 0 *",
        "near boundary",
    ),
    "Cox focus: attrition": Switch(
        "_correction.equations.true_models:HazardTrueModel.penalty",
        "len(lean) * lean",
        "0 * lean",
        "all in focus",
    ),
    "Cox focus: baseline": Switch(FOCUS_NOISE, "+= blurred *", "+= 0 *", "one skewed"),
    "focus dispersion": Switch(FOCUS_NOISE, "> FEW_COLUMNS", "< 0", "support2"),
    "even penalty": Switch(
        CHOICE + "_with_even_penalty",
        "if problem.model",
        "if True or problem.model",
        "skewed cox",
    ),
    "fading noise in profiles": Switch(
        "_inference.profile:Profile._fade", "(noise > wald)", "False", "overwhelming"
    ),
    "Firth for few columns": Switch(
        CHOICE + "_takes_all", "information < AMPLE_INFORMATION", "False", "small logistic"
    ),
    "Firth for uneven leverage": Switch(
        CHOICE + "_takes_all", "fits_firth(design, outcome.strata)", "False", "skewed logistic"
    ),
    "Firth beside thin levels": Switch(
        CHOICE + "_takes_all", "model.is_inflated_by_thin_levels", "False", "many levels"
    ),
    "sparse terms": Switch(
        "_correction.focus:_sparse_cells", "if is_small or", "if False and", "support2"
    ),
    "dominant terms": Switch("_correction.focus:dominant_terms", "(is_large or", "(", "huge dummy"),
    "heavy tails": Switch(
        "_correction.focus:dominant_terms", "(is_heavy and heavy)", "False", "skewed weibull"
    ),
    "model of censoring": Switch(
        CHOICE + "_after_tests", "if censoring and", "if False and", "wide diffuse"
    ),
    "terms that drive censoring": Switch(
        CHOICE + "_after_tests", "if censoring else", "if False else", "wide entry"
    ),
    "stability": Switch(CHOICE + "correct", "< MIN_STABILITY", "< -9", "near boundary"),
    "exact solution": Switch(
        CHOICE + "choose_method", "if objective.outcome.exact.all()", "if False", "uncensored"
    ),
    "overdispersion": Switch(
        "_correction.effective_size:at_effective_sample_size",
        "if not need:",
        "if not sample.robust:",
        "overdispersed",
    ),
    "floor on the sandwich": Switch(
        "_likelihood.robust.sandwich:_floored", "0.0, 1.0)", "0.0, 0.0)", "null clusters"
    ),
    "lone clusters": Switch(
        "_likelihood.robust.sandwich:_clustering", "alone])", "0 * alone])", "lone cluster"
    ),
}


def trial(switch, case, rng):
    est, data, truth, units = case.draw(rng)
    with switch.off() if switch else nullcontext():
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
def run(switch, study, replicates):
    return replicate(partial(trial, switch), CASES[study], replicates)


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
        on, off = (run(each, switch.study, args.replicates) for each in (None, switch))
        words = "; ".join(changes(on, off)) or "no change (!)"
        rows.append({"without": name, "study": str(CASES[switch.study]), "what is lost": words})
    print_table("Ablation", rows, args.save and f"{args.save}/ablation.csv")


if __name__ == "__main__":
    main()
