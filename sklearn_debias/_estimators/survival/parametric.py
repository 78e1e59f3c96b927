"""What the parametric survival estimators share."""

from functools import partial
from typing import Any, ClassVar

from ..._correction.attempts import Maximiser
from ..._correction.methods.correction import Settings
from ..._inference.parameters import Parameters
from ..._likelihood.lifelines_solver import maximise_with_lifelines, require_lifelines
from ..._models.times.parametric_time import ParametricTimeModel
from .forecaster import Forecaster


class ParametricEstimator(Forecaster):
    """Base class for the models in which ``z`` is linear in the log time."""

    _model_class: ClassVar[type[ParametricTimeModel]]

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        predict_type: str = "time",
        solver: str = "native",
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.predict_type = predict_type
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("solver", self.solver in ("native", "lifelines"), '"native" or "lifelines"')
        if self.solver == "lifelines":
            wanted = '"auto" or 0 with solver="lifelines", which has no such penalty'
            self._require("alpha", self.alpha in ("auto", 0), wanted)
            require_lifelines()

    def _model(self) -> ParametricTimeModel:
        return self._model_class()

    def _maximiser(self, settings: Settings) -> Maximiser:
        if self.solver == "native":
            return settings.maximise
        name, parameters = self._model_class.lifelines
        return partial(
            maximise_with_lifelines,
            fitter_name=name,
            parameters=parameters,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        rho = float(values.shape[0])
        return super()._attributes(values) | {"rho_": rho, "sigma_": 1 / rho}
