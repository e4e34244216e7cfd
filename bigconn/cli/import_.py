"""`bigconn import`."""

import argparse
import json
from dataclasses import fields
from typing import Any

from bigconn.cli.summary import print_summary
from bigconn.importers.request import CHOICES, LAYOUTS, Options
from bigconn.importers.sources import import_problem


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="an .npz, .mat, .h5 or .vti file, a .csv or .xlsx sheet of volumes or table by "
        "region, an AllenSDK cache, a folder of .h5 and .mtx files, or SWC files in a folder, a "
        "zip or a sheet",
    )
    add("problem", metavar="PROBLEM", help="the store to create")
    add("--atlas", metavar="DIR", help="the Allen cache or BrainGlobe atlas that the data lie on")
    add("--resolution", type=_length, metavar="UM", help="voxel size; finer volumes are pooled")
    add(
        "--orientation",
        metavar="CODE",
        help=f"of volumes, in BrainGlobe's code, such as asr; of square matrices, {LAYOUTS[0]} or "
        f"{LAYOUTS[1]}",
    )
    add(
        "--check", metavar="OUT.png", help="draw the sites on the labels, with left and right named"
    )
    add("--stop-at-borders", action="store_true", help="do not smooth across region borders")
    add("--regional", action="store_true", help="by region: a cache's tables, or neurons' axons")
    add("--json", action="store_true", help="print the summary as JSON, with nothing cut short")

    add = parser.add_argument_group("matrices").add_argument
    add("--side", choices=CHOICES["side"], help="which targets of a file with both (default: ipsi)")

    add = parser.add_argument_group("sheets and neurons").add_argument
    add("--labels", metavar="VOLUME", help="structure ids, 0 outside the brain")
    add("--mask", metavar="VOLUME", help="1 inside the brain, 0 outside")
    add("--ontology", metavar="FILE", help="the labels' acronyms and parents: a table, or JSON")
    add(
        "--axes",
        metavar="PIR",
        help="where each axis grows towards: of the labels, or with --atlas of the data",
    )
    add("--unit", metavar="UNIT", help="of neurons: um (the default), mm, nm, or such as 25um")
    add(
        "--voxel-size",
        metavar="UM",
        help="of the same files, if their headers lack it or are wrong",
    )

    add = parser.add_argument_group("tables by region").add_argument
    add(
        "--values",
        choices=CHOICES["values"],
        help="mm³ of axon (the default), that over the injection's volume, or over the region's",
    )
    add("--worksheet", metavar="NAME", help="the one to read, if a workbook has several tables")

    group = parser.add_argument_group("Allen caches, sheets, tables and neurons")
    add = group.add_argument
    add("--source-regions", metavar="A,B", help="acronyms or ids (default: all grey matter)")
    add("--target-regions", metavar="A,B", help="acronyms or ids (default: all grey matter)")
    add("--target-hemisphere", choices=CHOICES["target_hemisphere"], help="(default: both)")
    add(
        "--mirror",
        action=argparse.BooleanOptionalAction,
        help="keep sources on the right and flip left injections (default: with an Allen atlas)",
    )
    add_filters(group)
    add(
        "--min-share",
        type=float,
        default=Options.min_share,
        metavar="SHARE",
        help="least share of the site inside the source voxels (default: %(default)s)",
    )
    add("--margin", type=int, default=0, metavar="VOXELS", help="also mask this far around a site")
    add(
        "--min-valid",
        type=float,
        default=Options.min_valid,
        metavar="SHARE",
        help="least value of the data mask at which a voxel is valid (default: %(default)s)",
    )
    add("--per-unit-injected", action="store_true", help="scale each injection to a sum of 1")


def add_filters(parser: Any) -> None:
    """The flags that choose experiments, which `download` shares."""
    add = parser.add_argument
    add("--ids", metavar="A,B|FILE", help="only these experiments")
    add("--exclude-ids", metavar="A,B|FILE", help="not these experiments")
    add("--wild-type", action="store_true", help="only wild-type mice, and any --cre-lines")
    add("--cre-lines", metavar="A,B|all", help="only these transgenic lines, and any --wild-type")
    add("--products", metavar="5,35", help="only these of the Allen Institute's products")
    add("--max-injection-volume", type=float, metavar="MM3", help="the paper used 0.7")


def run(args: argparse.Namespace) -> None:
    options = {item.name: getattr(args, item.name) for item in fields(Options)}
    problem = import_problem(args.source, args.problem, check=args.check, **options)
    if args.json:
        parts = ("path", "identity", "injections", "injection_labels", "summary", "provenance")
        print(json.dumps({name: getattr(problem, name) for name in parts}, indent=2))
    else:
        print_summary(problem)


def _length(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of µm, such as 100") from None
