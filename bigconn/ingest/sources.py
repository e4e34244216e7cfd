"""Importing from files: tells the format, and hands over to its reader."""

from collections.abc import Sequence
from pathlib import Path

from bigconn.errors import InputError
from bigconn.ingest.allen import cache
from bigconn.ingest.check import SitePreview, check_path, write_check
from bigconn.ingest.matrices import containers, named, vti
from bigconn.ingest.request import Names, Notes, Options, lengths, listed
from bigconn.ingest.tracing import experiments, sheet
from bigconn.ingest.tracing.ids import id_list
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import Problem
from bigconn.volumes.files.opening import local_copy, local_path

_SHEET_ENDINGS = (".csv", ".tsv", ".txt", ".tab")


def import_problem(
    source: PathLike,
    path: PathLike,
    *,
    side: str | None = None,
    orientation: str | None = None,
    atlas: PathLike | None = None,
    resolution: float | None = None,
    voxel_size: float | str | Sequence[float] | None = None,
    labels: PathLike | None = None,
    mask: PathLike | None = None,
    ontology: PathLike | None = None,
    axes: str | None = None,
    source_regions: Names | None = None,
    target_regions: Names | None = None,
    target_hemisphere: str | None = None,
    mirror: bool | None = None,
    ids: Names | PathLike | None = None,
    exclude_ids: Names | PathLike | None = None,
    wild_type: bool = False,
    cre_lines: Names | None = None,
    min_share: float = Options.min_share,
    max_injection_volume: float | None = None,
    margin: int = Options.margin,
    min_valid: float = Options.min_valid,
    per_unit_injected: bool = False,
    stop_at_borders: bool = False,
    check: PathLike | None = None,
) -> Problem:
    """Store the data in `source` as a problem at `path`, which must not exist.

    `source` is an .npz, .mat, HDF5 or .vti file (or its fsspec URL), a CSV or TSV sheet of volumes,
    an AllenSDK cache, or a folder of HDF5 and Matrix Market files. The keywords are the flags of
    `bigconn import`, which docs/data.md describes; one that the format has no use for is refused.
    The result's `provenance` says what was assumed, mirrored and left out.
    """
    options = Options(
        side=side,
        orientation=orientation,
        atlas=None if atlas is None else local_path(atlas, "--atlas"),
        resolution=resolution,
        voxel_size=lengths(voxel_size),
        labels=None if labels is None else local_path(labels, "--labels"),
        mask=None if mask is None else local_path(mask, "--mask"),
        ontology=None if ontology is None else local_path(ontology, "--ontology"),
        axes=axes or None,
        source_regions=listed(source_regions, "source_regions"),
        target_regions=listed(target_regions, "target_regions"),
        target_hemisphere=target_hemisphere,
        mirror=mirror,
        ids=id_list(ids),
        exclude_ids=id_list(exclude_ids, "exclude_ids"),
        wild_type=wild_type,
        cre_lines=listed(cre_lines, "cre_lines"),
        min_share=min_share,
        max_injection_volume=max_injection_volume,
        margin=margin,
        min_valid=min_valid,
        per_unit_injected=per_unit_injected,
        stop_at_borders=stop_at_borders,
    )
    if not (destination := Folder.at(path)).is_vacant():
        raise InputError(f"{destination} already exists. Choose another path, or delete it first.")
    picture = None if check is None else check_path(check)
    # A URL's query or user part may hold a secret, which a store must not keep.
    origin = Folder.at(source)
    scheme, _, rest = origin.url.partition("://")
    name = origin.url if origin.is_local else f"{scheme}://{rest.split('?')[0].rpartition('@')[2]}"
    with local_copy(source) as local:
        if not origin.is_local and local.suffix.lower() in _SHEET_ENDINGS:
            raise InputError(f"{name} is a sheet, which must be on a local disk with its volumes.")
        notes = Notes(name, options.given(), sketch=SitePreview() if picture else None)
        problem = _imported(local, path, options, notes)
    if picture and notes.sketch:
        write_check(picture, notes.sketch, problem.provenance)
    return problem


def _imported(source: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    if source.name == "manifest.json":  # how the AllenSDK itself names a cache
        source = source.parent
    ending = source.suffix.lower()
    if source.is_dir() and cache.is_cache(source):
        options.allow("an Allen cache", experiments.OPTIONS)
        return cache.import_cache(source, path, options, notes)
    if source.is_file() and ending in _SHEET_ENDINGS:
        options.allow("a sheet", sheet.OPTIONS)
        return sheet.import_sheet(source, path, options, notes)
    if options.resolution and not options.atlas:
        raise InputError(
            "--resolution pools volumes, or chooses an atlas's grid. Add --atlas, or leave it out."
        )
    notes.place = dict.fromkeys(("axes", "voxel size"), "unknown without --atlas")
    if source.is_dir():
        if not (arrays := containers.folder_arrays(source)):
            raise InputError(
                f"{source} is no Allen cache, and holds no .h5 or .mtx file. Give such a folder, "
                "or the data file or sheet itself."
            )
    elif ending in (".npz", ".mat", *containers.HDF5_ENDINGS):
        arrays = containers.file_arrays(source, named.is_data)
    elif ending == ".vti":
        options.allow("a .vti file", vti.OPTIONS)
        return vti.import_vti(source, path, options, notes)
    else:
        raise InputError(
            f"The format of {source} cannot be told from its ending, {ending!r}. Give an .npz, "
            ".mat, .h5 or .vti file, a .csv or .tsv sheet that lists volumes, an Allen cache, or "
            "the folder that holds .h5 and .mtx files."
        )
    if list(arrays) == ["dataset"]:
        raise InputError(f"{source} holds one matrix. Give the folder that has it and the others.")
    options.allow("matrices", named.OPTIONS)
    return named.import_matrices(arrays, source, path, options, notes)
