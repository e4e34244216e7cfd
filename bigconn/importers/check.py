"""The picture that `import --check` draws: each site on the labels, with the axes' ends named."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.io.output import published_file
from bigconn.io.volumes.axes import ENDS, OPPOSITE, Turn
from bigconn.store.folder import Folder, PathLike

_FATES = {"kept": "#d7263d", "mirrored": "#1b63c9", "left out": "#222222"}
_LEGEND = {"mirrored": "kept, and mirrored to the right"}
# Title, and the axes that run down, across and into the page, of an array turned to PIR.
_VIEWS = (("From above", 0, 2, 1), ("From behind", 1, 2, 0), ("From the left", 1, 0, 2))


@dataclass
class SitePreview:
    """Sites are where their files put them, before any mirroring."""

    labels: np.ndarray | None = None  # 3-D, 0 outside the brain
    axes: str | None = None
    voxel_um: tuple[float, ...] | None = None
    sites: dict[str, np.ndarray] = field(default_factory=dict)  # name: (n, 3) voxel indices

    def add(self, name: str, coords: np.ndarray) -> None:
        if len(coords):
            self.sites[name] = coords[:: -(-len(coords) // 20_000)].astype(np.int32)


def check_path(path: PathLike) -> Folder:
    """Where the picture will go. Call it before any long work."""
    place = Folder.at(path)
    if not place.url.lower().endswith(".png"):
        raise InputError(f"--check is {os.fspath(path)}. Give a name that ends in .png.")
    if place.exists():
        raise InputError(f"{place} already exists. Choose another path, or delete it first.")
    if place.is_local and not os.access(os.path.dirname(place.url), os.W_OK):
        raise InputError(f"The folder of {place} does not exist or is read-only. Choose another.")
    return place


def write_check(place: Folder, sketch: SitePreview, provenance: dict[str, Any]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.patches import Patch

    assert sketch.labels is not None
    turn = Turn.between(sketch.axes, "PIR") if sketch.axes else Turn()
    labels, sizes = turn.apply(sketch.labels), turn.sizes(sketch.voxel_um or (1, 1, 1))
    last = np.subtract(labels.shape, 1)
    sites = {name: turn.moved(coords, last) for name, coords in sketch.sites.items()}
    fates = dict.fromkeys(sites, "kept") | dict.fromkeys(provenance["mirrored"], "mirrored")
    fates |= {entry["injection"]: "left out" for entry in provenance["left_out"]}
    middle = np.median([coords.mean(axis=0) for coords in sites.values()], axis=0)

    figure = Figure((13, 5.2), 110, layout=ConstrainedLayoutEngine(wspace=0.08))
    for panel, (title, down, across, depth) in zip(figure.subplots(1, 3), _VIEWS, strict=True):
        stack = labels.transpose(depth, down, across)
        aspect = sizes[down] / sizes[across]
        panel.imshow(_tinted(stack, round(middle[depth])), aspect=aspect, interpolation="nearest")
        flat = {name: coords[:, [down, across]] for name, coords in sites.items()}
        _draw_sites(panel, flat, fates, stack.shape[1:], aspect)
        panel.set(xticks=[], yticks=[])
        if sketch.axes:
            _name_ends(panel, "PIR"[down], "PIR"[across])
            panel.set_title(title, pad=22)
        else:
            panel.set(xlabel=f"axis {across} →", ylabel=f"← axis {down}")
    used = [fate for fate in _FATES if any(fates[name] == fate for name in sites)]
    keys = [Patch(color=_FATES[fate], label=_LEGEND.get(fate, fate)) for fate in used]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    caption = "Injection sites as their files place them, over the labels at their median depth"
    if not sketch.axes:
        caption += ". The axes are unknown, and so are left and right"
    figure.suptitle(caption)
    with published_file(place.url, force=False) as file:
        figure.savefig(file, format="png")


def _draw_sites(
    panel: Any,
    sites: dict[str, np.ndarray],
    fates: dict[str, str],
    shape: tuple[int, ...],
    aspect: float,
) -> None:
    """Each site in its fate's colour, with a dot at its centre and, if there is room, a name."""
    overlay = np.zeros((*shape, 4), np.uint8)
    for fate, colour in reversed(_FATES.items()):
        for coords in (sites[name] for name in sites if fates[name] == fate):
            overlay[tuple(coords.T)] = *bytes.fromhex(colour[1:]), 200
    panel.imshow(overlay, aspect=aspect, interpolation="nearest")
    centres = np.array([coords.mean(axis=0) for coords in sites.values()])
    panel.plot(*centres.T[::-1], "o", color="white", markeredgecolor="black", markersize=4)
    room, named = np.array([shape[1] / aspect / 25, shape[1] / 5]), list[np.ndarray]()
    for name, centre in zip(sites, centres, strict=True):
        if all((np.abs(centre - other) > room).any() for other in named):
            named.append(centre)
            box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            style = {"size": 7, "ha": "center", "va": "bottom", "bbox": box, "parse_math": False}
            text = name if len(name) < 14 else f"…{name[-12:]}"
            panel.annotate(text, centre[::-1], (0, 5), textcoords="offset points", **style)


def _tinted(stack: np.ndarray, depth: int) -> np.ndarray:
    """One plane with a pale colour for each label, over the whole brain's shadow."""
    ids, index = np.unique(stack[depth], return_inverse=True)
    tints = np.array([np.random.default_rng(abs(int(key))).uniform(0.68, 0.92, 3) for key in ids])
    shadow = np.where(stack.any(axis=0), 0.94, 1.0)[..., None]
    return np.where((stack[depth] != 0)[..., None], tints[index.reshape(stack.shape[1:])], shadow)


def _name_ends(panel: Any, down: str, across: str) -> None:
    for end, spot, offset, turned in (
        (down.translate(OPPOSITE), (0.5, 1), (0, 9), 0),
        (down, (0.5, 0), (0, -9), 0),
        (across.translate(OPPOSITE), (0, 0.5), (-9, 0), 90),
        (across, (1, 0.5), (9, 0), 270),
    ):
        style = {"weight": "bold", "size": 12} if end in "LR" else {"size": 10}
        style |= {"ha": "center", "va": "center", "rotation": turned}
        panel.annotate(ENDS[end], spot, offset, "axes fraction", "offset points", **style)
