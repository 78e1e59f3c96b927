"""The late import of matplotlib."""

from types import ModuleType


def import_pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plotting needs matplotlib. Install it, or this package\'s "plot" extra.'
        ) from error
    return plt
