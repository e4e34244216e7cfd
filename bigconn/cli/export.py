"""`bigconn export`."""

import argparse
import logging

from bigconn.model.export import export

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit store")
    parser.add_argument(
        "out",
        metavar="OUT",
        help="ends in .npz or .mat (arrays U and V), or in .mcmodels (a folder with the weights "
        "and nodes of mouse_connectivity_models)",
    )
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")


def run(args: argparse.Namespace) -> None:
    export(args.fit, args.out, force=args.force)
    log.info("Wrote %s", args.out)
