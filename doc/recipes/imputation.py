import warnings

import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData


def questions(factor):
    """Code a factor as a chain of questions: is it the first level? If not, the second?"""
    codes, is_whole = factor.codes, factor.notna().all()
    asked = range(len(factor.categories) - 1)
    return [np.where((codes >= j) | is_whole, codes == j, np.nan) for j in asked]


class ResampledDonors(MICEData):
    """Match within a bootstrap sample. With perturbed coefficients, tests reject too seldom."""

    def update(self, column):
        seen = self.ix_obs[column]
        self.ix_obs[column] = self.rng.choice(seen, len(seen))
        with warnings.catch_warnings():  # a sample may lack a rare level, which does no harm
            warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
            self.perturb_params(column)  # which fits the regression
        self.params[column] = self.results[column].params
        self.impute(column)
        self.ix_obs[column] = seen


def imputations(X, outcome, count=20, sweeps=5, rng=None):
    """Yield copies of X, with each missing cell drawn from those that were seen."""
    rng, factors, numbers, sources = np.random.default_rng(rng), {}, [], []
    for j, (name, cells) in enumerate([*X.items(), *pd.DataFrame(outcome).items()]):
        if cells.dtype.kind in "biuf":
            own = [cells.to_numpy(float, na_value=np.nan)] * (cells.nunique() > 1)
        elif cells.nunique() > 30:
            raise ValueError(f"{name!r} looks like an id or a date. Drop it, or make it a number.")
        else:
            factors[j] = pd.Categorical(cells).remove_unused_categories()
            own = questions(factors[j])
        numbers, sources = numbers + own, sources + [j] * len(own)
    table, sources = pd.DataFrame(np.transpose(numbers)).add_prefix("v"), np.array(sources)
    units = 2 ** np.round(np.log2(table.std()))  # powers of 2 lose no digit
    for _ in range(count):
        # The noise picks at random among rows that look exactly alike.
        mice = ResampledDonors((table / units).assign(noise=rng.normal(size=len(X))), rng=rng)
        for column in table.columns[table.isna().any()]:
            others = table.columns[sources != sources[table.columns.get_loc(column)]]
            # One matrix term is several times faster than a term for each column.
            mice.set_imputer(column, f"np.column_stack([noise, {', '.join(others)}])", k_pmm=5)
        mice.update_all(sweeps)
        drawn, filled = (mice.data[table.columns] * units).to_numpy(), X.copy()
        for j in np.flatnonzero(X.isna().any()):
            own = drawn[:, sources == j]
            if j in factors:
                own = factors[j].categories[np.c_[own, np.ones(len(X))].argmax(axis=1)]
            seen = X.iloc[:, j].dropna().iloc[0]
            filled.iloc[:, j] = np.ravel(own) if own.size else seen
        yield filled
