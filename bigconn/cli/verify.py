"""`bigconn verify`."""

import argparse

from bigconn.errors import DamagedStoreError
from bigconn.results.inspect import verify


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a problem or a fit")


def run(args: argparse.Namespace) -> None:
    faults = verify(args.path)
    for fault in faults[:-1]:
        print(fault.rpartition(". ")[0])
    if faults:
        raise DamagedStoreError(f"{len(faults)} damaged file(s). {faults[-1]}")
    print(f"{args.path} is whole.")
