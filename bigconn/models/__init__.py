"""The models, by name. docs/development.md shows how to add one."""

from bigconn.models.base import Model, Terms
from bigconn.models.extended.model import Extended
from bigconn.models.kernel import Kernel
from bigconn.models.options import Option
from bigconn.models.regional import Regional
from bigconn.models.settings import Settings
from bigconn.models.spline import Spline

#: What `fit` makes unless it is told otherwise, and what every other model is shown beside.
DEFAULT, RIVAL = Extended(), Kernel()
#: If some settings suit several models, the last of those is meant.
MODELS: dict[str, Model] = {model.name: model for model in (Spline(), DEFAULT, Regional(), RIVAL)}


def model_options() -> dict[str, Option]:
    return {option.name: option for model in MODELS.values() for option in model.options}


def storable_models() -> list[str]:
    return [name for name, model in MODELS.items() if model.storable]


def terms_of(settings: Settings) -> Terms:
    return MODELS[settings.model].terms(settings)
