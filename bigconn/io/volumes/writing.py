"""The bytes of NRRD and NIfTI maps, whose headers lay them over the labels of their atlas."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.geometry.atlas import Atlas, Header
from bigconn.io.files.opening import optional
from bigconn.io.volumes.axes import CCF_AXES, axes_matrix
from bigconn.io.volumes.place.size import micrometres, spacing
from bigconn.io.volumes.stacks import TIFF_ENDINGS, Stack, write_tiff
from bigconn.io.volumes.volume import LPS

ENDINGS = (".nrrd", ".nii", ".nii.gz", *TIFF_ENDINGS)


def write_map(
    path: Path, values: np.ndarray, atlas: Atlas, origin: np.ndarray, step: np.ndarray, note: str
) -> None:
    """Write an array whose index i stands for the atlas's coordinates origin + step × i."""
    note = " ".join(note.replace("µ", "u").split()).encode("ascii", "replace").decode()
    if path.name.lower().endswith(TIFF_ENDINGS):
        write_tiff(path, Stack.of(values, atlas, origin, step), note)
        return
    labels = atlas.header if values.shape == atlas.shape else None
    if path.name.lower().endswith(".nrrd"):
        import nrrd

        fields = _copied_nrrd(labels) if labels else _nrrd(atlas, origin, step)
        fields |= {"kinds": ["domain"] * values.ndim, "content": note}
        nrrd.write(str(path), values, fields, compression_level=1)
        return
    nibabel = optional("nibabel", path.name, "Writing")
    image = nibabel.Nifti1Image(values, None, dtype=values.dtype)
    image.header["descrip"] = note[:79]
    if labels:
        _copy_to_nifti(labels, image)
    else:
        zooms = step * np.array(atlas.voxel_um or 1e3) / 1e3
        _place_nifti(image, _ras_affine(atlas), zooms, "mm" if atlas.voxel_um else "unknown")
    data = image.to_bytes()
    path.write_bytes(gzip.compress(data, 1) if path.suffix.lower() == ".gz" else data)


def _ras_affine(atlas: Atlas) -> np.ndarray | None:
    """Voxel index to millimetres towards right, anterior and superior, if that is known."""
    if atlas.affine is not None:
        return np.array(atlas.affine)
    if atlas.axes is None or atlas.voxel_um is None or len(atlas.axes) != 3:
        return None
    return axes_matrix(atlas.axes, [size / 1e3 for size in atlas.voxel_um])


def _nrrd(atlas: Atlas, origin: np.ndarray, step: np.ndarray) -> dict[str, Any]:
    size = np.array(atlas.voxel_um or 1.0)
    plain = {"space directions": np.diag(step * size), "space origin": origin * size}
    if atlas.axes == CCF_AXES and atlas.affine is None:
        # The Allen Institute's NRRD files misname their axes so, and an overlay has to agree.
        return plain | {"space": "left-posterior-superior"}
    affine = _ras_affine(atlas)
    if affine is None:
        return plain | {"space dimension": len(step)}
    return _spanned(affine) | {"space": "right-anterior-superior", "space units": ["mm"] * 3}


def _spanned(matrix: np.ndarray) -> dict[str, Any]:
    return {"space directions": matrix[:3, :3].T + 0.0, "space origin": matrix[:3, 3] + 0.0}


def _copied_nrrd(header: Header) -> dict[str, Any]:
    """ITK takes an NRRD's numbers as they stand, but turns those of a NIfTI into mm."""
    matrix, unit = np.array(header.matrix), header.unit
    if header.kind == "nifti" and (scale := micrometres(header.unit)):
        matrix[:3] *= scale / 1e3
        unit = "mm"
    space = {"space": "left-posterior-superior"} if header.oriented else {"space dimension": 3}
    ascii_unit = "".join(filter(str.isalpha, unit.replace("µ", "u").replace("μ", "u")))
    units = {"space units": [ascii_unit] * 3} if ascii_unit and ascii_unit.isascii() else {}
    if header.oriented and header.kind == "nifti":
        return _spanned(matrix) | {"space": "right-anterior-superior"} | units
    return _spanned(LPS @ matrix) | space | units


def _copy_to_nifti(header: Header, image: Any) -> None:
    matrix, zooms = np.array(header.matrix), spacing(header)
    if header.kind == "nifti":
        unit, placed = header.unit or "unknown", header.oriented
    else:
        unit = "mm" if micrometres(header.unit) == 1e3 else "unknown"
        placed = header.oriented or not np.allclose(matrix, LPS @ np.diag([*zooms, 1]))
    _place_nifti(image, matrix if placed else None, zooms, unit)


def _place_nifti(image: Any, affine: np.ndarray | None, zooms: np.ndarray, unit: str) -> None:
    image.header.set_xyzt_units(unit)
    if affine is None:  # no orientation is claimed
        image.header.set_zooms(zooms)
    else:
        image.set_sform(affine, "aligned")
        image.set_qform(affine, "aligned")
