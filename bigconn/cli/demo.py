"""`bigconn demo`."""

import argparse

from bigconn.demonstration import DIRECTORY, PICTURE, demo
from bigconn.jobs.display import progress_display


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "directory", nargs="?", default=DIRECTORY, metavar="DIR", help="default %(default)s"
    )


def run(args: argparse.Namespace) -> None:
    with progress_display(None) as show:
        error = demo(args.directory, show)
    print(f"Relative error against the true connectome: {error:.1%}")
    print(f"Picture: {args.directory}/{PICTURE}")
