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

#: The range that each measure must stay in. ``nuisance`` is the coverage of intercept and shape.
TARGETS = {
    "slope": (0.95, 1.05),
    "real": (0.92, 1),
    "null": (0.935, 0.97),
    "nuisance": (0.92, 1),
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
    studies: str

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
    "information ratio": Switch(
        EVALUATE, "ratio = plain +", "ratio = 1 or plain +", "small cox; flchain; small weibull"
    ),
    "score of the slope": Switch(
        EVALUATE, "2 * noisy * slope", "0.0", "separable; strong weibull; support2"
    ),
    "noise of the focus": Switch(
        EVALUATE, "_FOCUS_WEIGHT *", "0 *", "support2; skewed cox; skewed weibull"
    ),
    "uneven leverage": Switch(
        MEASURE, "if is_material and", "if False and", "support2; t3 cox; skewed weibull; dialysis"
    ),
    "floor on the noise": Switch(
        MEASURE, "max(1 - penalised / _SLIGHT_PENALTY,", "max(0,", "small cox; two arms; rare cox"
    ),
    "floor on k": Switch(FIELDS, "max(k, 1.0)", "k", "small cox; weak cox; rare cox; weak wide"),
    "floor on time ratios": Switch(
        FIELDS, "<= FEW_COLUMNS", "< 0", "small lognormal; rare lognormal; small weibull"
    ),
    "skew of 1/k": Switch(SOLVE, "if is_solved", "if False", "separable; near boundary; tiny wide"),
    "negative signal": Switch(
        SOLVE, "if has_focus and fit", "if False and fit", "one dummy; one skewed; lone effect"
    ),
    "shape's degrees of freedom": Switch(
        "_correction.equations.true_models:ShapedTrueModel.shape_terms",
        "(1 - spent)",
        "1",
        "small weibull; small lognormal; skewed weibull",
    ),
    "sandwich of the equations": Switch(
        "_correction.methods.row_equations:_sandwich_weight",
        "return sandwich_weight *",
        "return 0 *",
        "separable; near boundary; strong weibull",
    ),
    "Cox focus: attrition": Switch(
        "_correction.equations.true_models:HazardTrueModel.penalty",
        "len(lean) * lean",
        "0 * lean",
        "skewed cox; dialysis; all in focus",
    ),
    "Cox focus: baseline": Switch(
        FOCUS_NOISE, "+= blurred *", "+= 0 *", "skewed cox; one skewed; all in focus"
    ),
    "focus dispersion": Switch(
        FOCUS_NOISE, "> FEW_COLUMNS", "< 0", "skewed cox; skewed weibull; all in focus"
    ),
    "even penalty": Switch(
        CHOICE + "_with_even_penalty",
        "if problem.model",
        "if True or problem.model",
        "skewed cox; skewed weibull",
    ),
    "fading noise in profiles": Switch(
        "_inference.profile:Profile._fade", "(noise > wald)", "False", "huge dummy; one dummy"
    ),
    "Firth for few columns": Switch(
        CHOICE + "_takes_all", "information < AMPLE_INFORMATION", "False", "small logistic"
    ),
    "Firth for uneven leverage": Switch(
        CHOICE + "_takes_all", "fits_firth(objective.design)", "False", "skewed logistic"
    ),
    "Firth beside thin levels": Switch(
        CHOICE + "_takes_all", "model.is_inflated_by_thin_levels", "False", "dialysis; many levels"
    ),
    "sparse terms": Switch(
        "_correction.focus:_sparse_cells", "if is_small or", "if False and", "one dummy; support2"
    ),
    "dominant terms": Switch(
        "_correction.focus:dominant_terms", "(is_large or", "(", "huge dummy; lone effect"
    ),
    "heavy tails": Switch(
        "_correction.focus:dominant_terms", "(is_heavy and heavy)", "False", "skewed weibull"
    ),
    "model of censoring": Switch(
        CHOICE + "_after_tests", "if censoring and", "if False and", "diffuse; dropout"
    ),
    "terms that drive censoring": Switch(
        CHOICE + "_after_tests", "if censoring else", "if False else", "dropout; entry"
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
            return dict.fromkeys([*TARGETS, "score", "error"], np.nan)
    truth = truth.reindex(table.index[table["estimate"].notna()])
    table, is_coef = table.loc[truth.index], ~truth.index.str.startswith("(")
    covered = ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).astype(float)
    found = table[is_coef][["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    true, units = truth[is_coef].to_numpy(), units.reindex(truth.index[is_coef]).to_numpy()
    return {
        "slope": (units**2 * true) @ found[0] / (np.sum((units * true) ** 2) or np.nan),
        "real": covered[is_coef & (truth != 0)].mean(),
        "null": covered[truth == 0].mean(),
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
        yield failed / len(on["score"]) * 100, f"{failed} more fits fail"
    for name, (low, high) in TARGETS.items():
        (before, _), (after, _) = mean_and_error(on[name]), mean_and_error(off[name])
        moved = max(low - after, after - high) - max(low - before, before - high, 0)
        if moved > 0 and abs(after - before) > 2 * mean_and_error(off[name] - on[name])[1]:
            yield 100 + moved, f"{name} {before:.3f} to {after:.3f}"
    for name in ("score", "error"):
        gain, error = np.divide(mean_and_error(off[name] - on[name]), np.nanmean(on[name]))
        if 1 + gain > WORSE and gain > 2 * error:
            yield gain, f"{name} {gain:+.0%}"


def main():
    args, rows = arguments(__doc__, replicates=500).parse_args(), []
    for name, switch in (pair for pair in SWITCHES.items() if re.search(args.only, pair[0])):
        found = []
        for study in switch.studies.split("; "):
            on, off = (run(each, study, args.replicates) for each in (None, switch))
            if worse := sorted(changes(on, off), reverse=True):
                found.append((worse[0][0], str(CASES[study]), "; ".join(x for _, x in worse)))
        _, study, words = max(found, default=(0, switch.studies, "no change (!)"))
        rows.append({"without": name, "study": study, "what is lost": words})
        print(*rows[-1].values(), sep=" | ", flush=True)
    print_table("Ablation", rows, args.save and f"{args.save}/ablation.csv")


if __name__ == "__main__":
    main()
