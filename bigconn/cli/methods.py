"""`bigconn methods`."""

import argparse

from bigconn.analysis.connectome import open_connectome
from bigconn.cli.summary import print_safely


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit store")
    text = "print only the references, as the text of a .bib file"
    parser.add_argument("--bibtex", action="store_true", help=text)


def run(args: argparse.Namespace) -> None:
    methods = open_connectome(args.fit).methods()
    print_safely(methods.bibtex if args.bibtex else str(methods))
