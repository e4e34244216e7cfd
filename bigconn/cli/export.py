"""`bigconn export`."""

import argparse
import logging

from bigconn.analysis.answers.mirroring import diagonal_note
from bigconn.analysis.export import ENDINGS, export, has_coverage
from bigconn.cli import query
from bigconn.io.output import ending, notes_beside

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    query.add_arguments(
        parser,
        "ends in .npz or .mat (arrays U and V), .mcmodels (a folder for "
        "mouse_connectivity_models), .csv (a square matrix of both hemispheres' regions, with a "
        "row for each source) or .tvb.zip (the same for The Virtual Brain)",
    )
    query.add_normalise(parser, None)
    text = "keep only the supported connections of a network"
    parser.add_argument("--supported", action="store_true", help=text)
    query.add_grouping(parser)


def run(args: argparse.Namespace) -> None:
    choices = query.picked(args, (*query.GROUPING, "normalise", "supported"))
    kind, connectome = ending(args.out, ENDINGS), query.opened(args)
    if not has_coverage(connectome, kind):
        query.refuse(args, ["max_distance"], f"this {kind} export, which flags no source")
        fit = connectome.fit
        if kind == ".mcmodels" or not (fit.source.labels is None or fit.target.labels is None):
            query.refuse(args, ["atlas"], f"this {kind} export, which takes no labels from it")
    export(connectome, args.out, force=args.force, **choices)
    log.info("Wrote %s", args.out)
    if kind == ".csv":
        log.info("Wrote %s. %s", notes_beside(args.out), diagonal_note(connectome.fit))
