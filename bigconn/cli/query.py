"""The arguments that the commands which question a fit have in common."""

import argparse

from bigconn.model.connectome import Connectome, open_connectome


def add_arguments(parser: argparse.ArgumentParser, out_help: str) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a fit store")
    add("out", metavar="OUT", help=out_help)
    add("--atlas", metavar="DIR", help="an Allen cache, for a fit imported without an atlas")
    add(
        "--max-distance",
        type=float,
        metavar="D",
        help="flag sources farther than this from every injection (default: 500 µm, or 5 voxels "
        "if their size is unknown)",
    )
    add("--force", action="store_true", help="replace OUT if it exists")


def opened(args: argparse.Namespace) -> Connectome:
    return open_connectome(args.fit, atlas=args.atlas, max_distance=args.max_distance)
