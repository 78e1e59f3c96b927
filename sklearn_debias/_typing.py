"""Array types, and the vocabulary that every layer shares.

``n`` counts rows and ``p`` counts the columns that are kept. For one row, ``d`` is
the class, the count or the event indicator, ``y`` the centred log time, and::

    eta = x @ gamma                 with x centred
    z   = eta + phi + rho * y       (``rho * y`` only in a parametric model of times)

``alpha`` is always the penalty, ``zeta`` is ``p / n``, and ``theta`` is the standard
deviation of the true ``eta``. The *nuisance* parameters are ``phi`` and ``rho``.

omega
    The weight of a row's log likelihood. Its *members* are its part in the sample size, and its
    *repeats* the observed rows that it stands for. For frequency weights all three are equal.
person
    The start-stop rows that are pieces of one follow-up. Any other row is one too.
kept
    The columns that are neither constant nor aliased. A *place* is an index among them, as each of
    ``focus_indices`` is.
term
    The columns that code one variable: a single one, a factor's, or dummies that share no row.
focus
    The terms that are estimated each on its own, with Jeffreys' penalty and profile limits.
    ``delta`` holds their coefficients.
bulk
    What is left of ``eta`` after its regression on the focus columns. One factor, ``k``,
    corrects it.
error
    As a matrix, one whose product with its transpose is a covariance.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = slice | Indices

#: The values of parameters that a model lacks.
NONE: Floats = np.zeros(0)
