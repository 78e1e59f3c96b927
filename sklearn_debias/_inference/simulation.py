"""Draw new outcomes from a model, on the rows and follow-up of an observed study."""

import numpy as np

from .._families import Family
from .._input.outcome import Outcome
from .._rs.censoring import reverse_kaplan_meier
from .._typing import Floats


def simulate(
    family: Family, risk: Floats, rho: float, observed: Outcome, rng: np.random.Generator
) -> Outcome:
    """Draw from the model in which ``z = risk + rho * y``.

    A censored row keeps its censoring time. Any other row draws one from the censoring
    law, given that it was no earlier than the row's event. This keeps much of any
    dependence of censoring on the covariates.
    """
    tiny = np.finfo(np.float64).tiny
    noise = family.quantile(rng.uniform(tiny, 1.0, len(risk)))
    if observed.y is None:
        return Outcome((noise < risk).astype(np.float64))
    law = reverse_kaplan_meier(observed.y, observed.d)
    passed = 1 - law.survival(observed.y) * rng.uniform(0.0, 1.0, len(risk))
    drawn = np.append(law.y, np.inf)[np.searchsorted(np.cumsum(law.mass), passed)]
    limit = np.where(observed.d == 1, drawn, observed.y)
    y = (noise - risk) / rho
    return Outcome((y <= limit).astype(np.float64), np.minimum(y, limit), observed.centre)
