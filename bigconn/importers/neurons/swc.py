"""SWC files, which list a neuron's nodes: id, type, x, y, z, radius and parent.

NumPy reads the table. The libraries for morphologies are large, and refuse a whole file for a
fault that costs one edge here.
"""

import io
import re
import warnings
from dataclasses import dataclass, field
from datetime import date
from email.utils import parsedate

import numpy as np

from bigconn.importers.labels import LINE, mouse_line
from bigconn.models.batches import BRAIN

_SOMA, _AXON = 1, 2
_FORK_AND_END = (5, 6)  # as some tracing programs mark the nodes of any neurite
_WIDEST_SOMA_UM = 100


class Unusable(Exception):
    """Its arguments are the reason why a neuron is left out, and perhaps a detail."""


@dataclass(frozen=True)
class Morphology:
    """Places are in the file's own axes and unit."""

    somata: np.ndarray  # (nodes, 3)
    axon: np.ndarray  # (2, edges, 3) the parent's end of each edge, and then the child's
    is_mouselight: bool
    labels: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def soma(self, unit_um: float) -> np.ndarray:
        if (width := np.ptp(self.somata, axis=0).max() * unit_um) > _WIDEST_SOMA_UM:
            raise Unusable("several somata", f"{width:,.0f} µm apart")
        return np.asarray(self.somata.mean(axis=0))


def parsed(text: str) -> Morphology:
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file
            table = np.loadtxt(io.StringIO(text), usecols=range(7), ndmin=2)
    except ValueError as error:
        raise Unusable("not seven columns of numbers", str(error).rstrip(".")[:80]) from None
    if not np.isfinite(table[:, [0, 1, 2, 3, 4, 6]]).all():
        raise Unusable("a node without a number")
    table = table[np.argsort(table[:, 0])]
    ids, types, places, named = table[:, 0], table[:, 1], table[:, 2:5], table[:, 6]
    if (np.diff(ids) == 0).any():
        raise Unusable("two nodes with one id", f"{ids[np.diff(ids).argmin()]:.0f}")
    if _SOMA not in types:
        raise Unusable("no soma, which has type 1")
    parents = np.searchsorted(ids, named).clip(max=len(ids) - 1)
    linked = ids[parents] == named
    while (marked := linked & np.isin(types, _FORK_AND_END) & (types[parents] == _AXON)).any():
        types[marked] = _AXON
    if not (edges := linked & (types == _AXON)).any():
        raise Unusable("no axon, which has type 2")
    remarks = {
        "The file has several roots, and the axon of all of them counts": (
            (~linked & (named <= 0) & (types != _SOMA)).any()
        ),
        "A node's parent is missing, so the edge between them does not count": (
            (~linked & (named > 0)).any()
        ),
    }
    header = "\n".join(re.findall(r"(?m)^\s*#.*", text[:4096]))
    is_mouselight = "mouselight.janelia.org" in header.lower()
    return Morphology(
        places[types == _SOMA],
        np.stack([places[parents[edges]], places[edges]]),
        is_mouselight,
        _mouselight_labels(header) if is_mouselight else {},
        list(filter(remarks.__getitem__, remarks)),
    )


def _mouselight_labels(header: str) -> dict[str, str]:
    """The neurons of one brain share the date of their sample."""
    fields = dict(re.findall(r"#\s*Sample (Date|Strain):[ \t]*(\S.*)", header))
    labels = {LINE: mouse_line(fields["Strain"])} if "Strain" in fields else {}
    if day := parsedate(fields.get("Date", "")):
        labels[BRAIN] = date(*day[:3]).isoformat()
    return labels
