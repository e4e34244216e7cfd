"""`bigconn evidence`."""

import argparse
import json
import logging

from bigconn.analysis.answers.evidence import ENDINGS
from bigconn.cli import query
from bigconn.io.output import checked_output
from bigconn.store.voxels import SIDES

log = logging.getLogger(__name__)

_TOP = 12


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(parser, "a picture (.png, .svg, .pdf) or a table (.csv)", optional=True)
    add = parser.add_argument
    add("--from", dest="source", required=True, metavar="A,B", help="the source region or regions")
    add("--to", required=True, metavar="B,C", help="the target region, or two to compare")
    for side, flag in zip(SIDES, ("--from", "--to"), strict=True):
        add(f"--{side}-hemisphere", choices=("left", "right", "both"), help=f"of {flag}")
    add("--top", type=int, metavar="N", help=f"experiments to print (default: {_TOP})")
    add("--json", action="store_true", help="print JSON, with every experiment")


def run(args: argparse.Namespace) -> None:
    query.check_force(args)
    if args.json:
        query.refuse(args, ["top"], "--json")
    if args.out:
        checked_output(args.out, ENDINGS, args.force)
    sides = query.picked(args, ("source_hemisphere", "target_hemisphere"))
    found = query.opened(args).evidence(args.source, args.to, **sides)
    top = _TOP if args.top is None else args.top
    print(json.dumps(found.record(), indent=2) if args.json else found.text(top))
    if args.out:
        found.save(args.out, force=args.force)
        log.info("Wrote %s", args.out)
