"""Every model, by its name."""

from .binary import BinaryModel
from .count import CountModel
from .cox_model import CoxModel
from .model import Model
from .parametric_time import LogLogisticModel, LogNormalModel, WeibullModel

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (BinaryModel, CountModel, WeibullModel, LogLogisticModel, LogNormalModel, CoxModel)
}
