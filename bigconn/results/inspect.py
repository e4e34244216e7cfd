"""Describing and checking stores."""

from dataclasses import asdict
from typing import Any

from bigconn.errors import DamagedStoreError, InputError
from bigconn.geometry.lengths import voxel_microns
from bigconn.models.settings import to_json
from bigconn.results.digest import digest_faults
from bigconn.results.fit import REPLICATES, Fit, FitLike, HasFit, open_fit, stored_fit
from bigconn.store.checkpoints import Checkpoints
from bigconn.store.claim import holder
from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest
from bigconn.store.problem import Problem, sites_in_words
from bigconn.store.progress import last_step


def info(path: FitLike | Problem) -> dict[str, Any]:
    """What a problem or a fit holds, as `bigconn info --json` prints it.

    Parameters
    ----------
    path : path, fsspec URL, Problem, Fit or Connectome
        The store. A fit may be running.

    Returns
    -------
    dict
        Values that are ready for JSON.
    """
    manifest = read_manifest(_folder(path))
    fields = manifest.fields
    facts: dict[str, Any] = {"kind": manifest.kind, "path": manifest.folder.url}
    facts |= {name: fields.get(name) for name in ("format_version", "software_version")}
    if manifest.kind == "problem":
        named = {name: fields[name] for name in ("identity", "levels", "provenance")}
        return facts | fields["summary"] | named
    if manifest.kind != "fit":
        return facts
    fit = Fit(manifest.folder)
    checkpoint = stored_fit(fit).checkpoint
    state = checkpoint.state if checkpoint else None
    settings = to_json(fit.settings)
    settings["lambda"] = settings.pop("lam")
    size, smoothing = voxel_microns(fit.atlas), fit.settings.smoothing
    settings["smoothing_um"] = size * smoothing if size and smoothing is not None else None
    driver, replicates = holder(manifest.folder), _replicates(manifest.folder)
    return {
        **facts,
        **{name: getattr(fit, name) for name in ("objective", "iteration", "level")},
        "stop_reason": None if driver else fit.stop_reason,
        "evidence": fit.evidence and asdict(fit.evidence),
        **{name: getattr(state, name, None) for name in ("seconds", "tol", "max_iter")},
        **settings,
        "excluded_ids": _excluded_ids(fit),
        "choice": fit.choice,
        "replicates": len(replicates.fields["fits"]) if replicates else None,
        "source_voxels": len(fit.source),
        "target_voxels": len(fit.target),
        "sites": sites_in_words(fit.problem["summary"]) or None,
        "unreached_source_voxels": fit.problem["summary"]["unreached_source_voxels"],
        "problem": fit.problem["path"],
        "problem_identity": fit.problem["identity"],
        "running": driver is not None,
        "driver": driver,
        "progress": last_step(manifest.folder),
    }


def verify(path: FitLike | Problem) -> list[str]:
    """Read every byte of a problem or a fit.

    Parameters
    ----------
    path : path, fsspec URL, Problem, Fit or Connectome
        The store.

    Returns
    -------
    list of str
        A message for each damaged file.
    """
    try:
        manifest = read_manifest(_folder(path))
    except DamagedStoreError as error:
        return [str(error)]
    faults = list(manifest.faults())
    if manifest.kind == "fit":
        checkpoints = Checkpoints(manifest.folder)
        try:
            names = checkpoints.names()
        except DamagedStoreError as error:
            return [*faults, str(error)]
        for name in names:
            try:
                found = list(checkpoints.open(name).manifest.faults())
            except DamagedStoreError as error:
                found = [str(error)]
            if found and name in checkpoints.names():  # else a running fit retired it meanwhile
                faults += found
        faults += _replicate_faults(manifest.folder) + digest_faults(manifest.folder)
    return faults


def _replicates(fit: Folder) -> Manifest | None:
    """Until their manifest is written, a fit counts as having none."""
    folder = fit / REPLICATES
    return read_manifest(folder, "set of replicates") if folder.exists("zarr.json") else None


def _replicate_faults(fit: Folder) -> list[str]:
    try:
        if (found := _replicates(fit)) is None:
            return []
        fits = ((found.folder / name).url for name in found.fields["fits"])
        return [*found.faults(), *(fault for url in fits for fault in verify(url))]
    except (DamagedStoreError, InputError) as error:
        return [str(error)]


def _excluded_ids(fit: Fit) -> list[str]:
    names = fit.problem["injections"]
    fitted = set(fit.settings.injections or range(len(names)))
    return [name for column, name in enumerate(names) if column not in fitted]


def _folder(store: FitLike | Problem) -> Folder:
    opened = open_fit(store) if isinstance(store, HasFit) else store
    return Folder.at(opened.path if isinstance(opened, Fit | Problem) else opened)
