"""`bigconn compare`."""

import argparse
from typing import Any

import numpy as np

from bigconn.cli import options, query
from bigconn.query.connectome import open_connectome
from bigconn.query.distance import distance, singular_values


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit store")
    parser.add_argument(
        "reference", nargs="?", metavar="REFERENCE", help="a fit on the same voxels"
    )
    query.add_no_local(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    facts: dict[str, Any] = {}
    fit = open_connectome(args.fit, local=args.local)
    if args.reference is not None:
        facts["relative_distance"] = distance(
            fit, open_connectome(args.reference, local=args.local)
        )
    values = singular_values(fit)
    energy = np.cumsum(values**2)
    for share in (95, 99):
        needed = np.searchsorted(energy, share / 100 * energy[-1]) + 1
        facts[f"components_for_{share}_percent"] = int(needed)
    if args.json:
        options.print_json(facts | {"singular_values": values.tolist()})
    else:
        leading = " ".join(f"{value:.4g}" for value in values[:8])
        options.print_fields(facts | {"leading_singular_values": leading})
