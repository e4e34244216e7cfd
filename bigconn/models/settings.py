"""What defines a fit, as its manifest records it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bigconn.models.classes import Classes
from bigconn.models.extension import Extension
from bigconn.models.options import Request


@dataclass(frozen=True)
class Settings:
    """What defines a fit, and so cannot change when it is resumed. Lengths are in voxels.

    Attributes
    ----------
    rank : int or "full"
        The number of columns that were fitted.
    lam : float
        λ, the weight of the smoothing penalty.
    seed : int
        That of the random start.
    levels : int
        The number of levels, the finest included.
    dtype : str
        "float32" or "float64".
    mask : bool
        Whether Y is left out inside the injection sites.
    injections : list of int or None
        The columns that were fitted, or None for all.
    init : str or None
        A hash of the fit that this one started from.
    model : str
        The model's name.
    smoothing : float or None
        λ as a length. None for the kernel model, and in a store of format 1.
    sigma : float or None
        The kernel model's width.
    extension : Extension or None
        The extended model's additions.
    parameters : dict
        Any other settings of the model, by the keywords of `fit`.
    batch_gains : list of float
        Of a merged problem, the gain of each experiment's batch. Empty if all are 1.
    """

    rank: int | str
    lam: float
    seed: int
    levels: int
    dtype: str
    mask: bool
    injections: list[int] | None
    init: str | None
    model: str = "spline"
    smoothing: float | None = None
    sigma: float | None = None
    extension: Extension | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    batch_gains: list[float] = field(default_factory=list)


def to_json(settings: Settings) -> dict[str, Any]:
    fields = asdict(settings)
    return {k: v for k, v in fields.items() if v or k not in ("parameters", "batch_gains")}


def fitted_gains(settings: Settings) -> np.ndarray | None:
    """`batch_gains` of the fitted experiments."""
    gains = np.array(settings.batch_gains)
    return gains[settings.injections or slice(None)] if len(gains) else None


def stored_settings(fields: dict[str, Any]) -> Settings:
    extension = fields.get("extension")
    if extension and extension.get("classes"):
        extension = extension | {"classes": Classes(**extension["classes"])}
    return replace(Settings(**fields), extension=Extension(**extension) if extension else None)


def as_request(settings: Settings) -> Request:
    """Every stored setting, under the keyword of `fit` that gives it."""
    request = vars(settings) | settings.parameters
    if extension := settings.extension:
        request |= vars(extension) | {
            "source_smoothing": (settings.smoothing or 0.0) * extension.alpha**0.5,
            "local": extension.local_widths,
            "gains": extension.gain_share,
        }
    return request


def extension_of(settings: Settings) -> Extension:
    assert settings.extension is not None
    return settings.extension
