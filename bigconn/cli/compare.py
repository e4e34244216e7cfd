"""`bigconn compare`."""

import argparse
from typing import Any

import numpy as np

from bigconn.analysis.connectome import open_connectome
from bigconn.analysis.distance import distance, singular_values
from bigconn.cli import options, query
from bigconn.results.fit import open_fit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit store")
    parser.add_argument("reference", nargs="?", metavar="REFERENCE", help="a fit on the same atlas")
    query.add_class(parser)
    parser.add_argument(
        "--reference-class",
        metavar="NAME",
        help="the class of REFERENCE, or without one of FIT (default: --class, if it has classes)",
    )
    query.add_no_local(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    fit = open_connectome(args.fit, local=args.local, cell_class=args.cell_class, kind=args.kind)
    facts: dict[str, Any] = {"population": fit.population} if fit.population else {}
    if args.reference is not None or args.reference_class is not None:
        other, name = open_fit(args.reference or args.fit), args.reference_class
        other = open_fit(other, kind=fit.kind) if fit.kind in other.kinds else other
        if name is None and other.classes:
            name = fit.cell_class
        reference = open_connectome(other, local=args.local, cell_class=name)
        if reference.population:
            facts["reference_population"] = reference.population
        facts["relative_distance"] = distance(fit, reference)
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
