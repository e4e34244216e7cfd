"""The arguments that the commands which question a fit have in common."""

import argparse
from collections.abc import Iterable
from typing import Any

from bigconn.analysis.answers.regional_matrix import NORMALISATIONS
from bigconn.analysis.connectome import Connectome, open_connectome
from bigconn.errors import InputError
from bigconn.store.problem import KINDS

GROUPING = ("regions", "depth", "parcels")
# What a switch holds until it is given, where that is not False.
_UNSET = {"local": True, "crop": None, "footnote": None}
# The flags that are not named as their keywords are.
_FLAGS = {"cell_class": "class", "label": "colour-label"}


def add_arguments(parser: argparse.ArgumentParser, out_help: str, optional: bool = False) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a fit store")
    add("out", nargs="?" if optional else None, metavar="OUT", help=out_help)
    add_atlas(parser)
    add(
        "--max-distance",
        type=float,
        metavar="D",
        help="flag sources farther than this from every injection (default: 500 µm, or 5 voxels "
        "if their size is unknown)",
    )
    add_class(parser)
    text = "where the class or kind has no measurement, give the others' values and not none"
    add("--borrow", action="store_true", help=text)
    add_no_local(parser)
    add_force(parser)


def add_atlas(parser: argparse.ArgumentParser) -> None:
    text = "an Allen cache, for a fit imported without an atlas"
    parser.add_argument("--atlas", metavar="DIR", help=text)


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")


def add_class(parser: argparse.ArgumentParser) -> None:
    text = "a class of a fit with --classes (default: the connectome that they have in common)"
    parser.add_argument("--class", dest="cell_class", metavar="NAME", help=text)
    add_kind(parser)


def add_kind(parser: argparse.ArgumentParser) -> None:
    text = "of a fit that has both (default: tracer)"
    parser.add_argument("--kind", choices=KINDS, help=text)


def add_no_local(parser: argparse.ArgumentParser) -> None:
    text = "leave out the extended model's local term"
    parser.add_argument("--no-local", dest="local", action="store_false", help=text)


def add_problem(parser: argparse.ArgumentParser) -> None:
    text = "where the problem is now, for a fit that holds no digest of its experiments"
    parser.add_argument("--problem", metavar="PROBLEM", help=text)


def add_grouping(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the regions to sum over (default: the summary structures)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--regions", metavar="A,B|FILE", help="these acronyms or ids, or a file that lists them")
    add("--depth", type=int, metavar="N", help="the structures N steps below the ontology's root")
    add("--parcels", metavar="FILE", help="your own labels, as a volume on the atlas's grid")


def add_normalise(parser: argparse.ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "--normalise",
        "--normalize",
        choices=NORMALISATIONS,
        default=default,
        help="divide by the number of voxels of this region (default: none, the total strength)",
    )


def picked(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of some flags that were given, as keywords."""
    values = {name: getattr(args, name) for name in names}
    return {
        name: value
        for name, value in values.items()
        if value is not None and value is not _UNSET.get(name, False)
    }


def refuse(args: argparse.Namespace, names: Iterable[str], case: str) -> None:
    """None of these flags may be given, as they would have no effect in this case."""
    for name, value in picked(args, sorted(names)).items():
        flag = _FLAGS.get(name, name.replace("_", "-"))
        prefix = "--no-" if value is False else "--"
        raise InputError(f"{prefix}{flag} does not go with {case}. Drop it.")


def check_force(args: argparse.Namespace) -> None:
    if args.force and not args.out:
        raise InputError("--force replaces a file, and none is named. Add OUT, or drop --force.")


def opened(args: argparse.Namespace) -> Connectome:
    choices = picked(args, ("atlas", "max_distance", "local", "cell_class", "kind", "borrow"))
    return open_connectome(args.fit, **choices)
