"""The linear relations that made a fit drop columns, and the rows that break them.

The data cannot estimate the predictor of such a row: it depends on which column was dropped.
"""

import numpy as np

from ..._typing import Floats, Indices, Mask


def broken(X: Floats, origin: Floats, relations: Floats, constant: Indices) -> Mask:
    """Mark, for each row and each relation and then each constant column, whether it is broken.

    ``relations`` has a column of weights for each, which gives 0 on ``X - origin`` where it holds.
    """
    away = X - origin
    size = np.abs(X) + np.abs(origin)
    gaps = np.hstack([away @ relations, away[:, constant]])
    scale = np.hstack([np.abs(away).max(axis=0) @ np.abs(relations), np.zeros(len(constant))])
    rounding = np.hstack([size @ np.abs(relations), size[:, constant]])
    return np.abs(gaps) > 1e-4 * scale + 1e-9 * rounding


def relations_in(
    centred: Floats, kept: Indices, dropped: Indices, spread: Floats | float = 0.0
) -> Floats:
    """Return the weights, of shape (columns, dropped), that take each from its least squares.

    ``spread`` is the range of each before any strata's means were removed.
    """
    relations = np.zeros((centred.shape[1], len(dropped)))
    relations[dropped, np.arange(len(dropped))] = 1.0
    if len(kept) and len(dropped):
        unit = np.maximum(np.abs(centred[:, kept]).max(axis=0), 1e-300)
        solved = np.linalg.lstsq(centred[:, kept] / unit, centred[:, dropped], rcond=None)[0]
        solved[np.abs(solved) < 1e-9 * (np.abs(centred[:, dropped]).max(axis=0) + spread)] = 0.0
        relations[kept] = -solved / unit[:, None]
    return relations
