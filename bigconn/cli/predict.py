"""`bigconn predict`."""

import argparse
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bigconn.cli import query
from bigconn.errors import InputError
from bigconn.model.connectome import Connectome
from bigconn.model.maps import ENDINGS, VoxelMap
from bigconn.model.output import check_vacant, ending
from bigconn.model.seeds import Seed

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(
        parser, "a volume (.nrrd, .nii, .nii.gz), table (.csv), picture (.png) or animation (.gif)"
    )
    subject = parser.add_argument_group("what to map").add_mutually_exclusive_group(required=True)
    add = subject.add_argument
    add("--voxel", type=_place, metavar="I,J,K", help="a seed, in voxel coordinates")
    add("--um", type=_place, metavar="I,J,K", help="a seed, in µm along the same axes")
    add("--index", type=int, metavar="N", help="a seed, by its row in the imported arrays")
    add("--region", metavar="ACRONYM", help="a whole region as the seed; an id will do")
    add("--volume", metavar="FILE", help="an injection, as NRRD or NIfTI on the atlas's grid")
    add("--coverage", action="store_true", help="each source voxel's distance from any injection")
    add("--labels", action="store_true", help="the target's structure ids, to lay a map over")
    add = parser.add_argument
    add("--retrograde", action="store_true", help="map the sources of a seed in the target")
    add("--hemisphere", choices=("left", "right", "both"), help="of --region")
    add("--radius", type=float, metavar="R", help="make the seed a ball; in its own unit")
    add("--blank-flagged", action="store_true", help="write NaN where a value rests on no data")
    add("--to", type=_place, action="append", metavar="I,J,K", help="next stop of a .gif's path")
    add("--frames", type=int, metavar="N", help="of a .gif (default: 30)")


def run(args: argparse.Namespace) -> None:
    kind = ending(args.out, (*ENDINGS, ".png", ".gif"))
    _check_flags(args, kind)
    check_vacant(args.out, args.force)
    connectome = query.opened(args)
    seed = Seed(
        voxel=args.voxel,
        um=args.um,
        index=args.index,
        region=args.region,
        volume=args.volume,
        hemisphere=args.hemisphere,
        radius=args.radius,
    )
    if kind in (".png", ".gif"):
        from bigconn.report.seed import write_animation, write_picture

        options = {"retrograde": args.retrograde, "force": args.force}
        if kind == ".png":
            write_picture(connectome, args.out, **options, **seed)
        else:
            path: dict[str, Any] = {"um" if args.um else "voxel": [args.um or args.voxel, *args.to]}
            frames = {} if args.frames is None else {"frames": args.frames}
            write_animation(connectome, args.out, **options, **path, **frames)
    else:
        result = _map(connectome, args, seed)
        if args.blank_flagged:
            result = replace(result, values=np.where(result.flagged, np.nan, result.values))
        result.save(args.out, force=args.force)
    log.info("Wrote %s", args.out)


def _map(connectome: Connectome, args: argparse.Namespace, seed: Seed) -> VoxelMap:
    if args.coverage:
        coverage = connectome.coverage
        title = f"Distance from the nearest injection, in {coverage.unit}"
        return VoxelMap(coverage.distance, connectome.source, title, coverage.flagged)
    if args.labels:
        voxels = connectome.source if args.retrograde else connectome.target
        labels = voxels._needed_labels()
        labels = labels.astype(np.int32) if np.abs(labels).max() < 2**31 else labels
        return VoxelMap(labels, voxels, "Structure ids", np.zeros(len(voxels), bool))
    result = (connectome.retrograde if args.retrograde else connectome.anterograde)(**seed)
    peak = result.peak
    log.info("%s", result.title)
    log.info("Peak %.4g at %s", result.values[peak], result.voxels.describe(peak))
    return result


def _check_flags(args: argparse.Namespace, kind: str) -> None:
    """Refuse a flag that would have no effect."""
    if kind == ".gif" and not ((args.voxel or args.um) and args.to):
        raise InputError("A .gif needs a path. Start it with --voxel or --um, and add --to.")
    unused = {f"a {kind} file": ["radius", "hemisphere"] if kind == ".gif" else ["to", "frames"]}
    if kind in (".png", ".gif"):
        unused[f"a {kind} file"] += ["coverage", "labels", "blank_flagged"]
    if args.coverage or args.labels:
        unused["a map without a seed"] = ["radius", "hemisphere", "blank_flagged"]
    for case, names in unused.items():
        for name in names:
            if (value := getattr(args, name)) is not None and value is not False:
                raise InputError(f"--{name.replace('_', '-')} does not go with {case}. Drop it.")


def _place(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no place; write it like 90,12,82") from None
