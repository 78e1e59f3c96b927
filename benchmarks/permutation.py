"""Whose standard errors are right on textbook data: ours, or those of R's Cox model?

A shuffled copy of a real column has no effect, so its estimates show the true standard error.
"""

from dataclasses import dataclass, field

import numpy as np
from lifelines.datasets import load_gbsg2, load_rossi
from sksurv.datasets import load_veterans_lung_cancer, load_whas500

from datasets import dummies
from scenarios import arguments, cell, print_table, replicate
from sklearn_debias import DebiasedCoxPH, survival_target


@dataclass(frozen=True)
class Shuffled:
    """A study, with a shuffled copy of one of its columns as a last one."""

    name: str
    X: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def __str__(self):
        return self.name


def cases():
    for name, load in [("veteran", load_veterans_lung_cancer), ("whas500", load_whas500)]:
        X, y = load()
        yield Shuffled(name, dummies(X), y)
    for name, X, time, event in [
        ("gbsg2", load_gbsg2(), "time", "cens"),
        ("rossi", load_rossi(), "week", "arrest"),
    ]:
        y = survival_target(time=X.pop(time), event=X.pop(event))
        yield Shuffled(name, dummies(X), y)


def trial(case, rng):
    common = np.flatnonzero(np.abs(case.X - case.X.mean(axis=0)).max(axis=0) < 5 * case.X.std(0))
    noise = rng.permutation(case.X[:, rng.choice(common)])
    est = DebiasedCoxPH().fit(np.c_[case.X, noise], case.y)
    ours, theirs = (est.summary(raw=raw).iloc[-1] for raw in (False, True))
    return {"ours": ours.z, "R": theirs.z, "ratio": ours.std_error / theirs.std_error}


def main():
    args, rows = arguments(__doc__, replicates=4000).parse_args(), []
    for case in cases():
        found = replicate(trial, case, args.replicates)
        row = {"study": case.name, "our error / R's": cell(found["ratio"], error=False)}
        row |= {f"spread of z, {who}": f"{found[who].std():.2f}" for who in ("ours", "R")}
        rows.append(
            row
            | {f"rejected, {who}": cell(1.0 * (abs(found[who]) > 1.96)) for who in ("ours", "R")}
        )
    print_table("Shuffled columns", rows, args.save and f"{args.save}/permutation.csv")


if __name__ == "__main__":
    main()
