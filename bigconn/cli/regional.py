"""`bigconn regional`."""

import argparse
import logging

from bigconn.cli import query
from bigconn.io.output import check_vacant, checked_output, ranges_beside

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(parser, "a .csv file, with a row for each source region")
    query.add_normalise(parser, "none")
    text = "do not write each value's intervals and support to OUT with the ending .ranges.csv"
    parser.add_argument("--no-ranges", dest="ranges", action="store_false", help=text)
    query.add_grouping(parser)


def run(args: argparse.Namespace) -> None:
    checked_output(args.out, [".csv"], args.force)
    if ranges := args.ranges:
        check_vacant(ranges_beside(args.out), args.force)
    matrix = query.opened(args).regional(**query.picked(args, query.GROUPING))
    matrix.save(args.out, args.normalise, force=args.force, ranges=ranges)
    rows = len(matrix.sources)
    if flagged := sum(row.flagged for row in matrix.sources):
        log.warning("%d of %d rows rest on no data. See the status column.", flagged, rows)
    if matrix.targets[0].side is None:
        log.warning("The fit knows no midline, so ipsi and contra are not apart. Add --atlas.")
    log.info("Wrote %s: %d source × %d target regions", args.out, rows, len(matrix.targets))
    if lone := sum(bool(row.rests_on) for row in matrix.sources):
        log.info("%d of %d rows rest on one experiment.", lone, rows)
    if ranges:
        log.info("Wrote %s. %s", ranges_beside(args.out), " ".join(matrix.notes))
