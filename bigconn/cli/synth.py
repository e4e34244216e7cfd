"""`bigconn synth`."""

import argparse

from bigconn.cli import query
from bigconn.cli.summary import print_summary
from bigconn.datasets.synth import TRUTHS, synth
from bigconn.datasets.toy import toy_problem


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PROBLEM")
    shape = parser.add_mutually_exclusive_group(required=True).add_argument
    shape("--voxels", type=int, metavar="N", help="an ellipsoid that is both source and target")
    shape("--atlas", metavar="DIR", help="an Allen cache: right hemisphere to whole brain")
    shape("--toy", action="store_true", help="the paper's one-dimensional brain of 200 points")
    count = parser.add_mutually_exclusive_group(required=True).add_argument
    count("--injections", type=int, metavar="K")
    count("--neurons", type=int, metavar="N", help="single neurons of a lifelike connectome")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument(
        "--truth",
        choices=TRUTHS,
        help="smooth (the default) has rank 16; lifelike has local spread, topographic pathways, "
        "a rank of up to 512, and injections that differ in size and uptake",
    )
    parser.add_argument(
        "--classes", type=int, metavar="N", help="cell classes, each with a connectome of its own"
    )


def run(args: argparse.Namespace) -> None:
    if args.toy:
        query.refuse(
            args, ("truth", "classes", "neurons"), "--toy, which has a connectome of its own"
        )
    common = {"injections": args.injections, "seed": args.seed}
    if args.toy:
        print_summary(toy_problem(args.path, **common)[0])
    else:
        common |= {"voxels": args.voxels, "atlas": args.atlas, "truth": args.truth}
        print_summary(synth(args.path, neurons=args.neurons, classes=args.classes, **common))
