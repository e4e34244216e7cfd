"""`bigconn experiments`."""

import argparse
import json

from bigconn.analysis.connectome import open_connectome
from bigconn.analysis.experiments import Experiment, experiments
from bigconn.checks import checked_count
from bigconn.cli import query
from bigconn.words import aligned, number_text

_TOP = 15
_LEGEND = """\
The overlap is that of an experiment's projection with what the others predict for it. The score
is how far that falls short of the usual one for its isolation and size, in standard deviations.
Look at the images of any that score over 3. `bigconn fit --exclude-ids` leaves experiments out."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a fit store")
    add("--top", type=int, metavar="N", help=f"how many (default: {_TOP}, and any with a note)")
    add("--json", action="store_true", help="print a list, by default of every experiment")
    add(
        "--class", dest="cell_class", metavar="NAME", help="list only the experiments of this class"
    )
    query.add_kind(parser)
    query.add_atlas(parser)
    query.add_problem(parser)


def run(args: argparse.Namespace) -> None:
    top = _TOP if args.top is None else checked_count(args.top, "--top")
    connectome = open_connectome(
        args.fit, atlas=args.atlas, cell_class=args.cell_class, kind=args.kind
    )
    found = experiments(connectome, args.problem)
    if args.json:
        print(json.dumps([each.record() for each in found[: args.top]], indent=2))
        return
    shown = [
        {"rank": str(rank), **_cells(each)}
        for rank, each in enumerate(found, 1)
        if rank <= top or (each.notes and args.top is None)
    ]
    print(f"Experiments by how badly the others predict them, {len(shown)} of {len(found)}\n")
    print(*aligned(shown, left=("id", "region", "class", "notes")), "", _LEGEND, sep="\n")


def _cells(each: Experiment) -> dict[str, str]:
    return {
        "id": each.id,
        "region": each.region or "",
        "class": each.cell_class or "",
        "score": number_text(each.score, ".1f"),
        "overlap": number_text(each.overlap, ".2f"),
        "expected": number_text(each.expected_overlap, ".2f"),
        "dose": number_text(each.dose, ".4g"),
        "total": number_text(each.total, ".4g"),
        "notes": " ".join(each.notes),
    }
