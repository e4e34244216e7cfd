"""Filling a folder, in the AllenSDK's cache layout, from the Allen Institute's servers."""

import json
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Atlas
from bigconn.importers.allen import cache as allen
from bigconn.importers.allen.fetch import Fetcher, FetchError
from bigconn.importers.allen.sdk import cleaned, write_manifest
from bigconn.importers.brain import named_structures
from bigconn.importers.keywords import read_options
from bigconn.importers.labels import counted, gathered, mixtures
from bigconn.importers.request import Names, Notes, Options, require
from bigconn.importers.tables import unionize
from bigconn.importers.tracing.records import Record, chosen, why_left_out
from bigconn.io.atlases.flatmap import ccf_shape
from bigconn.io.atlases.folders import ANNOTATION_FOLDER, annotation_grid
from bigconn.io.atlases.ontology import read_ontology
from bigconn.io.files.limits import MAX_TEXT_BYTES
from bigconn.io.files.opening import parsing
from bigconn.io.files.text import read_json
from bigconn.io.volumes.axes import ALLEN_RESOLUTIONS
from bigconn.io.volumes.formats import nrrd
from bigconn.io.volumes.place.matching import match
from bigconn.io.volumes.volume import FORMATS, Volume
from bigconn.store.folder import Folder, PathLike

log = get_logger(__name__)

API_URL = "http://api.brain-map.org"
ARCHIVE_URL = "http://download.alleninstitute.org"
MAX_JOBS = 16

_ANNOTATIONS = f"informatics-archive/current-release/mouse_ccf/{ANNOTATION_FOLDER}"
_EXPERIMENTS = "model::ApiConnectivity,rma::options[num_rows$eq'all']"
_STRUCTURES = (
    "model::Structure,rma::criteria,[graph_id$in1],rma::include,structure_sets,"
    "rma::options[num_rows$eq'all'][order$eqstructures.graph_order][count$eqfalse]"
)
_UNIONIZES = (
    "model::ProjectionStructureUnionize,rma::criteria,[section_data_set_id$in{}],"
    "rma::options[num_rows$eq'all'][count$eqfalse]"
)
_AGAIN = "Check the network and the address, then run the same command again."


def download(
    folder: PathLike,
    *,
    source_regions: Names | None = None,
    ids: Names | PathLike | None = None,
    exclude_ids: Names | PathLike | None = None,
    wild_type: bool = False,
    cre_lines: Names | None = None,
    products: Names | None = None,
    max_injection_volume: float | None = None,
    resolution: int = 100,
    regional: bool = False,
    dry_run: bool = False,
    jobs: int = 4,
    timeout: float = 60,
    retries: int = 5,
    backoff: float = 1,
    api_url: str = API_URL,
    archive_url: str = ARCHIVE_URL,
) -> list[str]:
    """Fetch the atlas and the experiments that pass every filter, and return their ids.

    Files already in `folder` are read, and fetched only if they are broken. The keywords are the
    flags of `bigconn download`, which docs/how-to/download.md describes.

    Parameters
    ----------
    folder : path
        The local folder to create or complete, in the layout of an AllenSDK cache.
    source_regions : str or list, optional
        Take only injections whose primary structure lies in one of these.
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
    resolution : {10, 25, 50, 100}
        The size of a voxel, in µm.
    regional : bool
        Fetch each experiment's table by region in place of its volumes.
    dry_run : bool
        Fetch only the lists of structures and experiments.
    jobs : int
        How many files to fetch at once, up to 16.
    timeout : float
        Seconds of silence after which an attempt fails.
    retries : int
        Further attempts at a file.
    backoff : float
        Seconds before the first retry. The wait doubles each time, up to two minutes.
    api_url : str
        The server of the lists and the experiments.
    archive_url : str
        The server of the annotation.

    Returns
    -------
    list of str
        The ids of the chosen experiments, in ascending order.
    """
    options = read_options({**locals(), "resolution": None})
    place = Folder.at(folder)
    require("resolution", resolution, resolution in ALLEN_RESOLUTIONS, "one of 10, 25, 50, 100")
    require("jobs", jobs, 1 <= jobs <= MAX_JOBS, f"1 to {MAX_JOBS}")
    require("timeout", timeout, 0 < timeout <= 86400, "seconds above 0, up to a day")
    require("retries", retries, retries >= 0, "0 or more")
    require("backoff", backoff, 0 <= backoff < math.inf, "0 or more seconds")
    for name, url in (("api_url", api_url), ("archive_url", archive_url)):
        require(name, url, _is_web_address(url), "an http:// or https:// address")
    if not place.is_local or Path(place.url).is_file():
        raise InputError(f"{place} cannot be a cache. Give a folder on a local disk.")
    cache, api = Path(place.url), api_url.rstrip("/")
    fetcher = Fetcher(timeout, retries, backoff)

    atlas = Atlas(structures=_listing(fetcher, api, cache / "structures.json"))
    names = _selected(_listing(fetcher, api, cache / "experiments.json"), atlas, cache, options)
    if dry_run:
        return names
    write_manifest(cache)
    # Twice an uncompressed float32 volume.
    limit = 8 * math.prod(ccf_shape(resolution))
    annotation = cache / ANNOTATION_FOLDER / f"annotation_{resolution}.nrrd"
    url = f"{archive_url.rstrip('/')}/{_ANNOTATIONS}/{annotation.name}"
    own_grid = partial(annotation_grid, resolution=resolution)
    _insist(fetcher, url, annotation, partial(_check, own_grid), limit)
    if regional:
        tables = {
            allen.unionize_path(cache, name): _query(api, _UNIONIZES.format(name)) for name in names
        }
        fetcher.ensure_all(tables, _read_table, MAX_TEXT_BYTES, jobs, _convert_table)
        return names
    on_grid = partial(match, grid=own_grid(nrrd.open_volume(annotation)))
    wanted_files = {
        allen.volume_path(cache, name, image, resolution): (
            f"{api}/grid_data/download_file/{name}?image={image}&resolution={resolution}"
        )
        for name in names
        for image in allen.IMAGES.values()
    }
    fetcher.ensure_all(wanted_files, partial(_check, on_grid), limit, jobs)
    return names


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _insist(fetcher: Fetcher, *request: Any) -> None:
    """`Fetcher.ensure`, for a file that the download cannot go on without."""
    try:
        fetcher.ensure(*request)
    except FetchError as error:
        raise FetchError(f"{error} {_AGAIN}") from error


def _query(api: str, query: str) -> str:
    return f"{api}/api/v2/data/query.json?q={query}"


def _entries(reply_file: Path, what: str) -> Any:
    if not (entries := read_json(reply_file)["msg"]):
        raise FetchError(f"the server sent an empty list of {what}")
    return entries


def _read_table(file: Path) -> None:
    unionize.read_unionizes(file, re.findall(r"experiment_(\d+)", str(file))[-1])


def _convert_table(reply_file: Path) -> None:
    with parsing(reply_file, "a list of regions' values"):
        unionize.write_unionizes(reply_file, _entries(reply_file, "regions' values"))
    _read_table(reply_file)


def _listing(fetcher: Fetcher, api: str, path: Path) -> Any:
    """The structures or the experiments, from the cache if it has them."""
    of_structures = path.stem == "structures"
    read: Callable[[Path], Any] = read_ontology if of_structures else allen.read_records

    def convert(reply_file: Path) -> None:
        with parsing(reply_file, f"a list of {path.stem}"):
            entries = _entries(reply_file, path.stem)
            entries = list(map(cleaned, entries)) if of_structures else entries
        reply_file.write_text(json.dumps(entries, indent=1))
        if not of_structures:
            read(reply_file)

    url = _query(api, _STRUCTURES if of_structures else _EXPERIMENTS)
    _insist(fetcher, url, path, read, MAX_TEXT_BYTES, convert)
    return read(path)


def _selected(records: Sequence[Record], atlas: Atlas, cache: Path, options: Options) -> list[str]:
    notes = Notes(str(cache))
    kept = chosen(records, str(cache / "experiments.json"), options, notes, allen.folder_ids(cache))
    if options.source_regions:
        tops = named_structures(atlas, options.source_regions)
        ids = {item.id for item in atlas.structures if any(top.id in item.path for top in tops)}
        for record in (record for record in kept if record.structure not in ids):
            notes.leave_out(record.name, "primary structure outside --source-regions")
        kept = [record for record in kept if record.structure in ids]
    why = why_left_out(notes)
    if not kept:
        raise InputError(f"None of {len(records):,} experiments passes. Loosen the filters:{why}")
    log.info("Chose %d of %d experiments.%s", len(kept), len(records), why and f" Left out:{why}")
    notes.warn(*mixtures(counted(gathered([record.labels for record in kept]))))
    return sorted({record.name for record in kept}, key=int)


def _check(place: Callable[[Volume], object], file: Path) -> None:
    """Read a volume a plane at a time. One that is whole but misplaced would be so again."""
    with parsing(file, FORMATS["nrrd"]):
        volume = nrrd.open_volume(file)
    volume.verify()
    try:
        place(volume)
    except InputError as error:
        reason = str(error).replace(str(file), "the reply is whole, but").split(". ")[0]
        raise FetchError(reason) from error
