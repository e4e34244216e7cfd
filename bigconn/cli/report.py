"""`bigconn report`."""

import argparse
import logging

from bigconn.cli import query
from bigconn.report.page import write_report

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(parser, "an .html file")
    parser.add_argument(
        "--problem", metavar="PROBLEM", help="the problem store, if it has moved since the fit"
    )


def run(args: argparse.Namespace) -> None:
    write_report(query.opened(args), args.out, problem=args.problem, force=args.force)
    log.info("Wrote %s", args.out)
