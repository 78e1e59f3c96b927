"""The attributes by which the maketables package reads a fit, for tables in Word or LaTeX."""

from typing import Any

import pandas as pd

from .._text import plain_label

_COLUMNS = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p"}
_COLUMNS |= {"ci_lower": "ci95l", "ci_upper": "ci95u"}
_STATISTICS = {"N": "n_samples_", "events": "n_events_", "n_clusters": "n_clusters_"}
_STATISTICS |= {"ll": "log_likelihood_", "inflation": "k_"}


class TableHooks:
    """Mixin of every estimator."""

    _result_: Any
    summary: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if self._result_.corrected is None:
            raise AttributeError(self._result_.refusal)
        table = self.summary()
        ratios = self.summary(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]]
        table = table[list(_COLUMNS)].rename(columns=_COLUMNS)
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios.to_numpy()
        # A colon would be read as an interaction.
        names = (
            ", ".join(map(str, name)) if isinstance(name, tuple) else name for name in table.index
        )
        table.index = pd.Index(
            [plain_label(name).replace("(intercept)", "Intercept") for name in names]
        )
        return table.dropna(subset="b").rename_axis(index="Coefficient", columns=None)

    @property
    def __maketables_depvar__(self) -> str:
        model = self._result_.model
        return str(model.long_name[0].upper() + model.long_name[1:])

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "events"] + ["n_clusters"] * bool(self._result_.figures.n_clusters)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"inflation": "Inflation removed"}

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            is_robust = self._result_.reading.robust or self._result_.model.has_sandwich
            return "robust" if is_robust else "model"
        return getattr(self, _STATISTICS[key], None) if key in _STATISTICS else None
