"""Importing from files: tells the format, and hands over to its reader."""

from collections.abc import Sequence
from pathlib import Path

from bigconn.errors import InputError
from bigconn.importers.allen import cache
from bigconn.importers.check import SitePreview, check_path, write_check
from bigconn.importers.keywords import read_options
from bigconn.importers.matrices import containers, named, vti
from bigconn.importers.neurons import collection, neurons
from bigconn.importers.request import Names, Notes, Options
from bigconn.importers.tables import layouts, table, unionize
from bigconn.importers.tables.experiments import OPTIONS as REGIONAL_OPTIONS
from bigconn.importers.tracing import experiments, sheet
from bigconn.io.files.opening import local_copy
from bigconn.io.files.tables import TABLE_ENDINGS
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import Problem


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
    unit: str | None = None,
    source_regions: Names | None = None,
    target_regions: Names | None = None,
    target_hemisphere: str | None = None,
    mirror: bool | None = None,
    ids: Names | PathLike | None = None,
    exclude_ids: Names | PathLike | None = None,
    wild_type: bool = False,
    cre_lines: Names | None = None,
    products: Names | None = None,
    min_share: float = Options.min_share,
    max_injection_volume: float | None = None,
    margin: int = Options.margin,
    min_valid: float = Options.min_valid,
    per_unit_injected: bool = False,
    stop_at_borders: bool = False,
    regional: bool = False,
    values: str | None = None,
    worksheet: str | None = None,
    check: PathLike | None = None,
) -> Problem:
    """Store the data in `source` as a problem at `path`, which must not exist.

    The keywords are the flags of `bigconn import`, and docs/how-to/data.md gives their rules. One
    that the format has no use for is refused.

    Parameters
    ----------
    source : path or URL
        An .npz, .mat, HDF5 or .vti file, a sheet that lists volumes, a table by region (see
        docs/how-to/tables.md), an AllenSDK cache, or a folder of HDF5 and Matrix Market files. Or
        single neurons: SWC files in a folder, a zip or a sheet (see docs/how-to/neurons.md).
        Only a single data file may be an fsspec URL.
    path : path or URL
        The store to create.
    side : {"ipsi", "contra"}, optional
        Which targets to take from matrices that have both. The default is "ipsi".
    orientation : str, optional
        Of volumes, BrainGlobe's code for where each axis starts, such as "asr". Of square
        matrices, "voxels-by-injections" or "injections-by-voxels".
    atlas : path, optional
        The Allen cache or BrainGlobe atlas that the data are registered to.
    resolution : float, optional
        The voxel size to import at, in µm. Finer volumes are pooled.
    voxel_size : float, str or three floats, optional
        The size of a sheet's voxels in µm, in place of what their headers say.
    labels : path, optional
        A volume of structure ids for a sheet, with 0 outside the brain.
    mask : path, optional
        A volume for a sheet that is 0.5 or more inside the brain.
    ontology : path, optional
        The acronyms and parents of `labels`.
    axes : str, optional
        The end towards which each axis of the volumes or neurons grows, such as "PIR".
    unit : str, optional
        Of the neurons' coordinates: "um", which is the default, "mm", "nm" or such as "25um".
    source_regions, target_regions : str or list, optional
        Acronyms, names or ids, descendants included. The default is the major divisions, or all
        of a lab's own brain.
    target_hemisphere : {"ipsi", "contra", "both"}, optional
        The default is "both".
    mirror : bool, optional
        Keep sources on the right, and flip injections on the left. It is on by default with an
        atlas that has a midline.
    ids, exclude_ids : str, list or path, optional
        Take only these experiments, or all but these. A file may list them.
    wild_type : bool
        Take only wild-type mice, and any `cre_lines`.
    cre_lines : str or list of str, optional
        Take only these transgenic lines, or "all" of them.
    products : str, int or list, optional
        Take only these of the Allen Institute's products, by number.
    max_injection_volume : float, optional
        Leave out injections larger than this, in mm³.
    min_share : float
        Leave out an experiment with less than this share of its site in the source voxels.
    margin : int
        Also mask the projection within this many voxels of the site.
    min_valid : float
        The least value of the data mask at which a voxel is valid.
    per_unit_injected : bool
        Divide each experiment's X and Y by the sum of its X.
    stop_at_borders : bool
        Do not smooth between regions.
    regional : bool
        Read a cache's tables by region, structure_unionizes.csv, in place of its volumes. Of
        neurons, sum the axons over regions.
    values : {"volume", "normalized", "density"}, optional
        What a table by region holds: mm³ of axon, that over the injection's volume, or that over
        the region's volume.
    worksheet : str, optional
        The worksheet with the table by region, if a workbook has several.
    check : path, optional
        A .png file to create, which shows the sites on the labels with left and right named.

    Returns
    -------
    Problem
        Its `provenance` says what was assumed, mirrored and left out.
    """
    options = read_options(locals())
    if not (destination := Folder.at(path)).is_vacant():
        raise InputError(f"{destination} already exists. Choose another path, or delete it first.")
    picture = None if check is None else check_path(check)
    # A URL's query or user part may hold a secret, which a store must not keep.
    origin = Folder.at(source)
    scheme, _, rest = origin.url.partition("://")
    name = origin.url if origin.is_local else f"{scheme}://{rest.split('?')[0].rpartition('@')[2]}"
    with local_copy(source) as local:
        is_sheet = local.suffix.lower() in TABLE_ENDINGS
        if not origin.is_local and is_sheet and not layouts.is_table(local, options):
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
        if options.regional:
            options.allow("an Allen cache with --regional", REGIONAL_OPTIONS)
            return unionize.import_unionizes(source, path, options, notes)
        options.allow("an Allen cache", experiments.OPTIONS)
        return cache.import_cache(source, path, options, notes)
    is_listed = source.is_file() and ending in TABLE_ENDINGS
    if is_listed and layouts.is_table(source, options):
        options.allow("a table by region", table.OPTIONS)
        return table.import_table(source, path, options, notes)
    if collection.holds_neurons(source):
        options.allow("neurons", neurons.OPTIONS)
        return neurons.import_neurons(source, path, options, notes)
    if is_listed:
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
                f"{source} is no Allen cache, and holds no .swc, .h5 or .mtx file. Give such a "
                "folder, or the data file or sheet itself."
            )
    elif ending in (".npz", ".mat", *containers.HDF5_ENDINGS):
        arrays = containers.file_arrays(source, named.is_data)
    elif ending == ".vti":
        options.allow("a .vti file", vti.OPTIONS)
        return vti.import_vti(source, path, options, notes)
    else:
        raise InputError(
            f"The format of {source} cannot be told from its ending, {ending!r}. Give an .npz, "
            ".mat, .h5 or .vti file, a .csv or .xlsx sheet of volumes or table by region, an "
            "Allen cache, SWC files, or the folder that holds .h5 and .mtx files."
        )
    if list(arrays) == ["dataset"]:
        raise InputError(f"{source} holds one matrix. Give the folder that has it and the others.")
    options.allow("matrices", named.OPTIONS)
    return named.import_matrices(arrays, source, path, options, notes)
