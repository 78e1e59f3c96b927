"""Array types, and the vocabulary that every layer shares.

The symbols are those of ``doc/theory.rst``, but for the three that are listed below. ``n`` counts
the rows and ``p`` the columns that are kept. For one row, ``d`` is the class, the count or the
event indicator, ``y`` is the centred log time, and::

    eta = x @ gamma                 with x centred
    z   = eta + phi + rho * y       (``rho * y`` only in a parametric model of times)

``alpha`` is always the ridge penalty, ``zeta`` is ``p / n``, and ``theta`` is the standard
deviation of the true ``eta``. The *nuisance* parameters are the intercept ``phi`` and the shape
``rho``.

Where the manual differs
------------------------
p
    The manual's is the rank of the bulk alone, ``FitStatistics.rank``, beside ``q`` focus columns.
    So the ``p`` above is its ``p + q``, and ``zeta`` differs likewise.
theta
    The manual's is of the true bulk alone, as in ``signal`` below. ``theta_`` includes the focus.
omega
    The manual's is the weight of the equations' sandwich, which the code calls ``sandwich_weight``.
    An ``omega`` in the code is a row's weight, which the manual's sums leave unwritten.

Rows
----
omega, row_counts, repeats
    The weight of a row's log likelihood; its part in the sample size; and the observed rows that it
    stands for. For frequency weights all three are equal.
person
    The start-stop rows that are pieces of one follow-up. Any other row is a person too.
score, weight
    The first derivative of a row's log likelihood in ``z``, and minus the second. The latter is
    the working weight of iteratively reweighted least squares.
psi
    The score less the ridge's, ``score - alpha * eta``.

Columns
-------
kept, place
    The columns that are neither constant nor aliased, and an index among those. Each of
    ``focus_indices`` is a place. A *position* is an index among all the coefficients.
basis
    Of a design: the centred kept columns or, if those are nearly collinear, a whitened mixture of
    them. Of K classes: K - 1 orthonormal contrasts, each of which sums to 0.
groups
    Of a design: how many means were removed from each column. That is 0 with no intercept or
    baseline, and otherwise 1, or one for each stratum.
shown
    Of estimates: a mask of the parameters that ``summary()`` has a row for. It leaves out the
    *hidden* columns, which only hold strata, clusters or exposure, and in some models the shape.
term
    The columns that code one variable: a single one, a factor's, or dummies that share no row.
focus
    The terms that are estimated each on its own, with Jeffreys' penalty and profile limits.
    ``delta`` holds their coefficients.
bulk
    What is left of ``eta`` after its regression on the focus columns.

The correction
--------------
raw fit
    Maximum likelihood, or the penalised fit that stands in for it, before any correction.
k, shrinkage
    The factor by which the raw fit inflates the bulk, and ``1 / k``.
tau
    How far a unit of a row's score moves its own predictor.
noise, signal
    The two parts of the variance of a new row's raw predictor: ``v**2`` and ``(k * theta)**2``.
dispersion
    ``v**2 / tau``, the factor by which the information understates the noise.
unseen
    The part of a row's true predictor that a fit without that row cannot predict.
pull
    ``tau * psi``: how far a row has moved its own predictor.
side, rise
    The right side of equation (7), which is the manual's ``F``, and its slope ``F'`` in
    ``log(1 / k)``.
overlap
    The main term of that side: the sum of each row's pull times its true score, over ``k``. The
    sum is the part that is *shown*, and the term in ``D - D_hat`` makes it *whole*.
skew
    The factor (8), by which the root overstates ``1 / k`` on average, and which multiplies ``k``.

Matrices
--------
error
    A matrix whose product with its transpose is a covariance.
root
    Of an information or a Gram matrix ``H``: a lower triangular ``R`` with ``R.T @ R = inv(H)``.
whitened
    In the coordinates where the information is the identity.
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
