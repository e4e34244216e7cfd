"""`bigconn merge`."""

import argparse

from bigconn.cli.summary import print_summary
from bigconn.importers.merging.merge import merge


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problems", nargs="+", metavar="PROBLEM", help="two or more, on one atlas")
    parser.add_argument("path", metavar="OUT", help="the store to create")


def run(args: argparse.Namespace) -> None:
    print_summary(merge(args.problems, args.path))
