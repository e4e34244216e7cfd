"""`bigconn regional`."""

import argparse
import logging

from bigconn.cli import query
from bigconn.model.coverage import FAR, STATUSES
from bigconn.model.output import check_vacant, ending
from bigconn.model.regional import NORMALISATIONS

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(parser, "a .csv file, with a row for each source region")
    parser.add_argument(
        "--normalise",
        "--normalize",
        choices=NORMALISATIONS,
        default="none",
        help="divide by the number of voxels of this region (default: none, the total strength)",
    )
    parser.add_argument(
        "--regions", metavar="A,B", help="acronyms or ids (default: the summary structures)"
    )


def run(args: argparse.Namespace) -> None:
    ending(args.out, [".csv"])
    check_vacant(args.out, args.force)
    matrix = query.opened(args).regional(args.regions)
    matrix.save(args.out, args.normalise, force=args.force)
    rows = len(matrix.sources)
    if flagged := sum(row.status in STATUSES[FAR:] for row in matrix.sources):
        log.warning("%d of %d rows rest on no data. See the status column.", flagged, rows)
    if matrix.targets[0].side is None:
        log.warning("The fit knows no midline, so ipsi and contra are not apart. Add --atlas.")
    log.info("Wrote %s: %d source × %d target regions", args.out, rows, len(matrix.targets))
