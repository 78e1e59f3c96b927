import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData


def imputations(X, outcome, count=20, sweeps=5, rng=None):
    """Yield copies of X, with each missing cell drawn from those that were seen."""
    factors = {name: X[name].astype("category") for name in X.select_dtypes(exclude="number")}
    numbers = [X.select_dtypes("number"), outcome]
    for name, factor in factors.items():
        # A factor is a chain of questions: is it the first level? If not, the second?
        codes, is_whole = factor.cat.codes, factor.notna().all()
        for j in range(len(factor.cat.categories) - 1):
            numbers.append((codes == j).where((codes >= j) | is_whole).rename((name, j)))
    table = pd.concat(numbers, axis=1).astype(float)
    plain = table.set_axis([f"v{j}" for j in range(table.shape[1])], axis=1)
    mice = MICEData(plain, rng=np.random.default_rng(rng))
    source = [name[0] if isinstance(name, tuple) else name for name in table]
    for column, own in zip(plain, source, strict=True):
        others = plain.columns[[each != own for each in source]]
        mice.set_imputer(column, " + ".join(others))
    mice.update_all(sweeps)
    for _ in range(count):
        mice.update_all(sweeps)
        filled = mice.data.set_axis(table.columns, axis=1).set_axis(X.index)
        for name, factor in factors.items():
            answers = [filled[(name, j)] for j in range(len(factor.cat.categories) - 1)]
            first_yes = np.argmax([*answers, np.ones(len(X))], axis=0)
            filled[name] = pd.Categorical.from_codes(first_yes, dtype=factor.dtype)
        yield filled[list(X)].copy()
