"""`bigconn predict`."""

import argparse
import json
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bigconn.analysis.answers.region_table import RANKINGS, RegionTable
from bigconn.analysis.answers.voxel_map import ENDINGS, VoxelMap
from bigconn.analysis.connectome import Connectome
from bigconn.analysis.support.coverage import reach_of
from bigconn.cli import query
from bigconn.errors import InputError
from bigconn.io.output import checked_output
from bigconn.plotting.options import PICTURES, REDUCTIONS, SCALES, PictureOptions
from bigconn.space.voxels import space_of
from bigconn.words import with_commas

log = logging.getLogger(__name__)

_TOP = 15
_SEED = ("voxel", "um", "index", "region", "volume", "hemisphere", "radius")
_OF_A_SEED = ("radius", "hemisphere", "blank_flagged", "local", "borrow")
_PICTURE = tuple(PictureOptions.__annotations__)
_SUMS = (*query.GROUPING, "rank_by")
_FILM = ("frames", "within", "scale", "vmax", "crop", "footnote")
# The flags that only some outputs take.
_TAKES = {
    "the printed table": {*_SUMS, "by_region", "top", "json", "coverage"},
    "a table of regions": {*_SUMS, "by_region", "coverage"},
    "a picture": {*_PICTURE, "coverage", "blank_flagged"},
    "a .gif file": {*_FILM, "to"},
    "a file of voxels": {"coverage", "labels", "blank_flagged"},
}


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(
        parser,
        "a picture (.png, .svg, .pdf), volume (.nrrd, .nii, .nii.gz, .tif, .ome.zarr), table "
        "(.csv) or animation (.gif); without one, the ranked regions are printed",
        optional=True,
    )
    subject = parser.add_argument_group("what to map").add_mutually_exclusive_group(required=True)
    add = subject.add_argument
    add("--voxel", type=_place, metavar="I,J,K", help="a seed, in voxel coordinates")
    add("--um", type=_place, metavar="I,J,K", help="a seed, in µm along the same axes")
    add("--index", type=int, metavar="N", help="a seed, by its row in the imported arrays")
    add("--region", metavar="A,B", help="whole regions as one seed; ids will do")
    add("--volume", metavar="FILE", help="an injection, as a volume on the atlas's grid")
    add("--coverage", action="store_true", help="each source voxel's distance from any injection")
    add("--labels", action="store_true", help="the target's structure ids, to lay a map over")
    add = parser.add_argument
    add("--retrograde", action="store_true", help="map the sources of a seed in the target")
    add("--hemisphere", choices=("left", "right", "both"), help="of --region")
    add("--radius", type=float, metavar="R", help="make the seed a ball; in its own unit")
    add("--blank-flagged", action="store_true", help="write NaN where a value rests on no data")

    query.add_grouping(parser)
    add = parser.add_argument_group("tables").add_argument
    add("--by-region", action="store_true", help="make a .csv list regions in place of voxels")
    add("--rank-by", choices=RANKINGS, help="a region's total (the default) or its mean")
    add("--top", type=int, metavar="N", help=f"regions to print for each side (default: {_TOP})")
    add("--json", action="store_true", help="print JSON, by default with every region")

    add = parser.add_argument_group("pictures").add_argument
    add("--view", metavar="A,B", help="top (default), flat, coronal, sagittal, horizontal, slices")
    add("--flatmap", metavar="FILE", help="the Allen Institute's look-up file, for the flat view")
    add("--through", metavar="ACRONYM", help="cut the slices through the peak in this region")
    add("--at", type=_place, metavar="I,J,K", help="or here, in µm if known; one number for one")
    add("--within", metavar="A,B", help="show only these (from above, by default, the isocortex)")
    add("--reduce", choices=REDUCTIONS, help="over depth, from above or flat (default: mean)")
    add("--scale", choices=SCALES, help="of the colours (default: sqrt)")
    add("--vmax", type=float, metavar="V", help="the colours' top (default: outside the seed)")
    add("--colour-label", dest="label", metavar="TEXT", help="the text of the colour bar")
    switch = argparse.BooleanOptionalAction
    add("--crop", action=switch, help="to what is shown (the default), or keep the whole frame")
    add("--footnote", action=switch, help="explain the marks under the picture (the default)")
    add("--to", type=_place, action="append", metavar="I,J,K", help="next stop of a .gif's path")
    add("--frames", type=int, metavar="N", help="of a .gif (default: 30)")


def run(args: argparse.Namespace) -> None:
    output = _output(args)
    _check_flags(args, output)
    connectome = query.opened(args)
    if output == "a .gif file":
        from bigconn.analysis.pictures import write_animation

        path: dict[str, Any] = {"um" if args.um else "voxel": [args.um or args.voxel, *args.to]}
        choices = query.picked(args, (*_FILM, "retrograde", "force"))
        write_animation(connectome, args.out, **path, **choices)
    elif "table" in output:
        table = _map(connectome, args).by_region(**query.picked(args, _SUMS))
        if args.out is None:
            _print(table, args)
            return
        table.save(args.out, force=args.force)
        for note in table.notes:
            log.info("%s", note)
    else:
        result = _map(connectome, args)
        if not (args.coverage or args.labels or np.isnan(result.values).all()):
            peak = result.peak
            log.info("%s", result.title)
            log.info("Peak %.4g at %s", result.values[peak], result.voxels.describe(peak))
        if args.blank_flagged:
            result = replace(result, values=np.where(result.flagged, np.nan, result.values))
        result.save(args.out, force=args.force, **query.picked(args, _PICTURE))
    log.info("Wrote %s", args.out)


def _map(connectome: Connectome, args: argparse.Namespace) -> VoxelMap:
    if args.coverage:
        coverage = connectome.coverage
        title = f"Distance from the nearest injection, in {coverage.unit}"
        unit, reach = f"distance ({coverage.unit})", reach_of(coverage)
        return VoxelMap(
            coverage.distance,
            connectome.source,
            with_commas(title, connectome.population),
            coverage.flagged,
            unit,
            borrowed=reach.borrowed(reach.codes),
            population=connectome.population,
        )
    if args.labels:
        voxels = connectome.source if args.retrograde else connectome.target
        labels = space_of(voxels).needed_labels()
        labels = labels.astype(np.int32) if np.abs(labels).max() < 2**31 else labels
        return VoxelMap(labels, voxels, "Structure ids", np.zeros(len(voxels), bool))
    ask = connectome.retrograde if args.retrograde else connectome.anterograde
    return ask(**query.picked(args, _SEED))


def _print(table: RegionTable, args: argparse.Namespace) -> None:
    if args.json:
        facts = {"title": table.title, "unit": table.unit, "rank_by": table.rank_by}
        sums = {"notes": table.notes, "regions": table.records(args.top)}
        print(json.dumps(facts | sums, indent=2))
    else:
        print(table.text(_TOP if args.top is None else args.top))


def _output(args: argparse.Namespace) -> str:
    """Which of `_TAKES` is asked for."""
    if args.out is None:
        return "the printed table"
    kind = checked_output(args.out, (*ENDINGS, ".gif"), args.force)
    if kind == ".csv" and query.picked(args, (*_SUMS, "by_region")):
        return "a table of regions"
    return (
        "a picture" if kind in PICTURES else "a .gif file" if kind == ".gif" else "a file of voxels"
    )


def _check_flags(args: argparse.Namespace, output: str) -> None:
    """Refuse a flag that would have no effect."""
    query.check_force(args)
    query.refuse(args, set().union(*_TAKES.values()) - _TAKES[output], output)
    if output == "a .gif file":
        if not ((args.voxel or args.um) and args.to):
            raise InputError("A .gif needs a path. Start it with --voxel or --um, and add --to.")
        query.refuse(args, ("radius", "hemisphere"), output)
    if args.coverage:
        query.refuse(args, (*_OF_A_SEED, "retrograde"), "--coverage")
    if args.labels:
        query.refuse(args, (*_OF_A_SEED, "cell_class", "kind", "max_distance"), "--labels")


def _place(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no place; write it like 90,12,82") from None
