"""Every model, by its name."""

from .classes.binary import BinaryModel
from .classes.matched import MatchedModel
from .classes.multinomial import MultinomialModel
from .classes.ordinal import OrdinalModel
from .count import CountModel
from .model import Model
from .times.cox_model import CoxModel
from .times.fine_gray_model import FineGrayModel
from .times.parametric_time import LogLogisticModel, LogNormalModel, WeibullModel

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        *(BinaryModel, MultinomialModel, OrdinalModel, MatchedModel, CountModel),
        *(WeibullModel, LogLogisticModel, LogNormalModel, CoxModel, FineGrayModel),
    )
}
