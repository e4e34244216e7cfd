"""`bigconn advise`."""

import argparse
import json
import logging

from bigconn.analysis.advice import Site, advise
from bigconn.analysis.answers.voxel_map import ENDINGS
from bigconn.analysis.connectome import open_connectome
from bigconn.cli import query
from bigconn.io.output import checked_output
from bigconn.words import aligned

log = logging.getLogger(__name__)

_LEGEND = """\
Each site is the best one after those above it. Its gain is the share of the present variance that
it would remove. Uncertainty runs from 0, for a place that is known, to 1."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a fit store")
    text = "the map of what is least known: a picture, a volume or a .csv file"
    add("out", nargs="?", metavar="OUT", help=text)
    add("--count", type=int, default=10, metavar="N", help="how many sites (default: 10)")
    add("--regions", metavar="A,B", help="inject within these, and count what is learnt of them")
    add("--hemisphere", choices=("left", "right", "both"), help="the same for a hemisphere")
    add("--json", action="store_true", help="print the sites as a list")
    query.add_atlas(parser)
    query.add_force(parser)
    query.add_class(parser)
    query.add_problem(parser)


def run(args: argparse.Namespace) -> None:
    query.check_force(args)
    if args.out is not None:
        checked_output(args.out, ENDINGS, args.force)
    connectome = open_connectome(
        args.fit, atlas=args.atlas, cell_class=args.cell_class, kind=args.kind
    )
    choices = query.picked(args, ("regions", "hemisphere", "problem"))
    advice = advise(connectome, args.count, **choices)
    if args.out is not None:
        advice.save(args.out, force=args.force)
    if args.json:
        print(json.dumps([site.record() for site in advice.sites], indent=2))
    else:
        rows = [{"site": str(n), **_cells(site)} for n, site in enumerate(advice.sites, 1)]
        print("Where to inject next\n")
        print(*aligned(rows, left=("region", "note")), "", _LEGEND, sep="\n")
    if args.out is not None:
        log.info("Wrote %s", args.out)


def _cells(site: Site) -> dict[str, str]:
    """A place is written as `predict --voxel` and `--um` take it."""
    voxel, um = (",".join(f"{x:.8g}" for x in place or ()) for place in (site.voxel, site.um))
    return {
        "region": f"{site.hemisphere or ''} {site.region or ''}".strip(),
        "voxel": voxel,
        "µm": um,
        "index": "" if voxel else str(site.index),
        "uncertainty": f"{site.uncertainty:.2f}",
        "gain": f"{site.gain:.1%}",
        "note": "the first in its division" if site.first_in_division else "",
    }
