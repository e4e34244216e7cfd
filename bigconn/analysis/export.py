"""The factors of a fit as files for other tools, written a window of rows at a time."""

import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from bigconn.analysis.answers.network import ENDINGS as NETWORKS
from bigconn.analysis.connectome import (
    Connectome,
    blanks_of,
    gaps_in,
    open_connectome,
    whole_weights,
)
from bigconn.analysis.support.mask import mask_tables
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.local import LocalTerm
from bigconn.io.output import check_vacant, ending, published_file, published_files
from bigconn.results.fit import FitLike, stored_fit
from bigconn.space.region_choice import Parcels, Regions
from bigconn.space.voxels import space_of, voxel_tables
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder, PathLike
from bigconn.store.voxels import SIDES

log = get_logger(__name__)

ENDINGS = (".npz", ".mat", ".mcmodels", *NETWORKS)
_DOSE_LAW = ("typical_dose", "dose_exponent", "dose_curvature")
_NOTES = ["population.txt", "source_status.npy", "unmeasured.npy"]
_NOTES += [f"{side}_groups.npy" for side in SIDES]
_MASK = "The export's `unmeasured` marks them, by `target_groups` and `source_groups`."
_WINDOW_BYTES = 64 * 2**20
# SciPy writes a version 5 file from memory, so larger factors go to version 7.3.
_MAT5_BYTES = 256 * 2**20


def export(
    fit: FitLike,
    path: PathLike,
    *,
    force: bool = False,
    regions: Regions | None = None,
    depth: int | None = None,
    parcels: Parcels | None = None,
    normalise: str | None = None,
    supported: bool = False,
) -> None:
    """Write a fit in the format that the ending of `path` names.

    Parameters
    ----------
    fit : path, Fit or Connectome
        The fit to write.
    path : path
        `.npz` and `.mat` hold `U` (ny, r) and `V` (nx, r) in the user's voxel order, with the
        coordinates and labels, and the extended model's terms (docs/how-to/exports.md).
        `.mcmodels` is a folder for mouse_connectivity_models, in which `weights.npy` @ `nodes.npy`
        is source × target, with voxels in C order. `.csv` is a network of both hemispheres, and
        `.tvb.zip` the same for The Virtual Brain.
    force : bool
        Replace the output if it exists.
    regions, depth, parcels, normalise, supported : optional
        For a network only, as for `Connectome.network`.
    """
    kind = ending(path, ENDINGS)
    connectome = open_connectome(fit)
    if kind in NETWORKS:
        check_vacant(path, force)
        network = connectome.network(
            regions,
            depth=depth,
            parcels=parcels,
            normalise="none" if normalise is None else normalise,
            supported=supported,
        )
        network.save(path, force=force)
        return
    if supported or any(choice is not None for choice in (regions, depth, parcels, normalise)):
        raise InputError(
            f"A {kind} export holds voxels, not regions. Drop --regions, --depth, --parcels, "
            f"--normalise and --supported, or export to {' or '.join(NETWORKS)}."
        )
    fit = connectome.fit
    U, V = stored_fit(fit).factors()
    K, terms = whole_weights(connectome, _MASK).K, stored_fit(fit).terms
    blanks = {s: b for s, b in zip(SIDES, blanks_of(connectome), strict=True) if b.any()}
    if kind == ".mcmodels":
        space_of(connectome.target).need_voxels("a .mcmodels folder")
        if K:
            raise InputError(
                f"A .mcmodels folder has no place for the local term of {fit.path}. Add --no-local "
                "to export the rest, or export to .npz or .mat, which carry it."
            )
        if terms.dose_exponent != 1 or terms.dose_curvature:
            log.warning("A .mcmodels folder has no place for the dose law, so it holds W alone.")
        _write_mcmodels(connectome, Folder.at(path), force)
        return
    factors = {"U": _Reordered(U, fit.target.order), "V": _Reordered(V, fit.source.order)}
    tables = voxel_tables(connectome.source) | voxel_tables(connectome.target)
    tables |= {f"{side}_no_data": blank.astype(np.uint8) for side, blank in blanks.items()}
    tables |= mask_tables(gaps_in(connectome))
    if connectome.population:
        tables["population"] = np.array(connectome.population)
    if has_coverage(connectome, kind):
        tables["source_borrowed"] = connectome.coverage.borrowed.astype(np.uint8)
        tables["source_flagged"] = connectome.coverage.flagged.astype(np.uint8)
    if terms.typical_dose:
        tables |= {name: np.array([getattr(terms, name)]) for name in _DOSE_LAW}
    if K:
        tables |= _local_tables(K)
        log.info("W is U Vᵀ plus a local term, which the arrays named local_… define.")
    with published_file(path, force) as scratch:
        if kind == ".npz":
            _write_npz(scratch, factors, tables)
        elif U.nbytes + V.nbytes <= _MAT5_BYTES:
            from scipy.io import savemat

            whole = dict(zip("UV", fit.factors(), strict=True))
            savemat(str(scratch), whole | tables, appendmat=False, oned_as="column")
        else:
            _write_mat73(scratch, factors, tables)


def has_coverage(connectome: Connectome, kind: str) -> bool:
    """Whether an export with this ending says which sources are far from every injection."""
    if kind == ".mcmodels":
        return bool(connectome.population)
    return kind in NETWORKS or connectome.cell_class is not None


def _local_tables(K: LocalTerm) -> dict[str, np.ndarray]:
    """Places are in voxels. A voxel that K does not touch has the place NaN and the tissue -1."""
    tables = {"local_widths": np.array(K.widths), "local_heights": np.array(K.heights)}
    for side, points in zip(SIDES, (K.columns, K.rows), strict=True):
        places = tables[f"local_{side}_places"] = np.full((points.count, len(K.shape)), np.nan)
        places[points.members] = points.places * K.steps
        tissues = tables[f"local_{side}_tissues"] = np.full(points.count, -1)
        tissues[points.members] = points.tissues
    return tables


@dataclass(frozen=True)
class _Reordered:
    """A factor whose stored row i belongs in row `place[i]`."""

    array: ChunkedArray
    place: np.ndarray

    def windows(self, scratch: Path) -> Iterator[np.ndarray]:
        """Runs of rows in the new order, from one pass that deals them out in a scratch file."""
        (n, rank), dtype = self.array.shape, self.array.dtype
        row_bytes = self.array.nbytes // n
        size = max(1, _WINDOW_BYTES // row_bytes)
        window = self.place // size
        filled = list(range(0, n, size))
        with tempfile.TemporaryFile(dir=scratch) as file:
            for rows, chunk in self.array.chunks():
                for index in np.unique(window[rows]).tolist():
                    part = chunk[window[rows] == index]
                    file.seek(filled[index] * row_bytes)
                    file.write(part.data)
                    filled[index] += len(part)
            file.seek(0)
            for index in range(len(filled)):
                places = self.place[window == index] - index * size
                block = np.empty((len(places), rank), dtype)
                block[places] = np.frombuffer(file.read(block.nbytes), dtype).reshape(-1, rank)
                yield block

    def write_npy(self, file: IO[bytes], scratch: Path, transposed: bool = False) -> None:
        # A transpose in Fortran order has the same bytes.
        header = {
            "descr": np.dtype(self.array.dtype).str,
            "fortran_order": transposed,
            "shape": self.array.shape[::-1] if transposed else self.array.shape,
        }
        np.lib.format.write_array_header_1_0(file, header)
        for block in self.windows(scratch):
            file.write(block.data.cast("B"))


def _write_npz(path: Path, factors: dict[str, _Reordered], tables: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, factor in factors.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                factor.write_npy(file, path.parent)
        for name, table in tables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, table)


def _write_mat73(path: Path, factors: dict[str, _Reordered], tables: dict[str, np.ndarray]) -> None:
    """HDF5 behind MATLAB's header. MATLAB reads each dataset as its transpose."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path.name} would be over {_MAT5_BYTES // 2**20} MiB, which needs h5py. "
            "Install bigconn's formats extra, or export to .npz."
        ) from None
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, factor in factors.items():
            dataset = file.create_dataset(name, factor.array.shape[::-1], factor.array.dtype)
            start = 0
            for block in factor.windows(path.parent):
                dataset[:, start : start + len(block)] = block.T
                start += len(block)
        for name, table in tables.items():
            if table.dtype.kind == "U":  # a row of UTF-16 units
                file[name] = np.frombuffer(str(table).encode("utf-16-le"), "<u2")[:, None]
                file[name].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=2)
            else:
                file[name] = table.reshape(len(table), -1).T
        for dataset in file.values():
            kind = dataset.dtype.name
            matlab = {"float32": "single", "float64": "double"}.get(kind, kind)
            dataset.attrs.setdefault("MATLAB_class", np.bytes_(matlab))
    with open(path, "rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, written by bigconn".ljust(116) + bytes(8) + b"\0\2IM")


def _write_mcmodels(connectome: Connectome, folder: Folder, force: bool) -> None:
    fit = connectome.fit
    U, V = stored_fit(fit).factors()
    names = ["weights.npy", "nodes.npy", "source_coords.npy", "target_coords.npy"]
    with published_files(folder, names + _NOTES, force) as scratch:
        if mask := mask_tables(gaps_in(connectome)):
            np.save(scratch / "unmeasured.npy", mask["unmeasured"])
        for side, array, name in zip(SIDES, (V, U), names, strict=False):
            voxels = getattr(fit, side)
            if voxels.coords is None:
                raise InputError(
                    f"{fit.path} has no {side} coordinates, so its voxels have no C order. "
                    "Export to .npz or .mat."
                )
            c_order = np.lexsort(voxels.coords.T[::-1])
            np.save(scratch / f"{side}_coords.npy", voxels.coords[c_order])
            if mask:
                np.save(scratch / f"{side}_groups.npy", mask[f"{side}_groups"][c_order])
            if connectome.population and side == "source":
                (scratch / _NOTES[0]).write_text(f"{connectome.population}\n", "utf-8")
                np.save(scratch / _NOTES[1], connectome.coverage.status[c_order])
            with open(scratch / name, "wb") as file:
                factor = _Reordered(array, np.argsort(c_order)[voxels.order])
                factor.write_npy(file, scratch, transposed=side == "target")
