"""What defines a fit, as its manifest records it. docs/models.md has the formulas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigconn.space.atlas import Atlas
from bigconn.space.lengths import as_typed, in_words

MODELS = ("spline", "extended", "kernel")


@dataclass(frozen=True)
class Extension:
    """What the extended model adds to the paper's. Lengths are in voxels."""

    alpha: float  # the source's Laplacian counts this many times
    dose_exponent: float
    weight_exponent: float
    gain_share: float
    local_widths: list[float]
    # These come from the fitted injections. The last two have an entry for each.
    local_heights: list[float]
    doses: list[float]
    gains: list[float]

    @property
    def typical_dose(self) -> float:
        """The geometric mean of the doses. W is the response per unit injected at this dose."""
        return float(np.exp(np.log(self.doses).mean()))


def dose_law(extension: Extension | None, doses: np.ndarray) -> np.ndarray:
    """The factor on W x for new injections of these sums."""
    if extension is None:
        return np.ones(np.shape(doses))
    relative = np.where(doses > 0, doses / extension.typical_dose, 1.0)
    return relative ** (extension.dose_exponent - 1)


def responses(extension: Extension) -> np.ndarray:
    """The factor on W x for each fitted injection."""
    return dose_law(extension, np.array(extension.doses)) * extension.gains


def residual_scales(extension: Extension) -> np.ndarray:
    """The root of each fitted injection's weight. Their size keeps λ's meaning as a length."""
    doses = np.array(extension.doses) / extension.typical_dose
    scales = doses ** (-extension.weight_exponent / 2)
    return scales * np.linalg.norm(doses) / np.linalg.norm(scales * responses(extension) * doses)


@dataclass(frozen=True)
class Settings:
    """What defines a fit, and so cannot change when it is resumed."""

    rank: int | str  # or "full"
    lam: float
    seed: int
    levels: int
    dtype: str
    mask: bool
    injections: list[int] | None  # the columns fitted; None for all
    init: str | None  # the fit that this one started from
    model: str = "spline"
    #: λ as a length in voxels. None for the kernel model, and in a store of format 1.
    smoothing: float | None = None
    #: The kernel model's width, in voxels.
    sigma: float | None = None
    extension: Extension | None = None


def stored_settings(fields: dict[str, Any]) -> Settings:
    extension = fields.get("extension")
    return replace(Settings(**fields), extension=Extension(**extension) if extension else None)


def as_named(settings: Settings) -> dict[str, Any]:
    """The model's settings under the names of `fit`'s keywords, with lengths in voxels."""
    if settings.model == "kernel":
        return {"model": "kernel", "sigma": settings.sigma}
    named: dict[str, Any] = {
        name: getattr(settings, name) for name in ("model", "rank", "smoothing")
    }
    if extension := settings.extension:
        named |= {
            "source_smoothing": (settings.smoothing or 0) * extension.alpha**0.5,
            "local": extension.local_widths,
            "dose_exponent": extension.dose_exponent,
            "weight_exponent": extension.weight_exponent,
            "gains": extension.gain_share,
        }
    return named


def flag_of(name: str) -> str:
    return "--lambda" if name == "lam" else "--" + name.replace("_", "-")


def as_flags(named: dict[str, Any], atlas: Atlas) -> list[str]:
    """The words that give `bigconn fit` these settings."""

    def typed(name: str, value: Any) -> str:
        if name == "local":
            return ",".join(as_typed(width, atlas) for width in value) or "off"
        if name in ("smoothing", "source_smoothing", "sigma"):
            return as_typed(value, atlas)
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    given = {name: value for name, value in named.items() if value is not None}
    return [word for name, value in given.items() for word in (flag_of(name), typed(name, value))]


def described(settings: Settings, atlas: Atlas) -> dict[str, Any]:
    """The model's settings in words, for people to read."""
    facts = {
        name.replace("_", " "): in_words(value, atlas)
        if name in ("smoothing", "source_smoothing", "sigma")
        else value
        for name, value in as_named(settings).items()
        if value is not None
    }
    if extension := settings.extension:
        pairs = zip(extension.local_widths, extension.local_heights, strict=True)
        parts = (f"{height:.3g} at {in_words(width, atlas)}" for width, height in pairs)
        facts["local"] = "; ".join(parts) or "off"
        facts["typical dose"] = f"{extension.typical_dose:.4g}"
    return facts
