"""Array types, and the vocabulary that every layer shares.

``n`` counts rows and ``p`` counts the columns that are kept. For one row, ``d`` is
the class or event indicator, ``y`` the centred log time, and::

    eta = x @ gamma                 with x centred
    z   = eta + phi + rho * y       (no ``rho * y`` in the logistic model)

``alpha`` is always the penalty, ``zeta`` is ``p / n``, and ``theta`` is the standard
deviation of the true ``eta``. The *nuisance* parameters are ``phi`` and ``rho``.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = slice | Indices
