"""`bigconn info`."""

import argparse

from bigconn.cli import options
from bigconn.cli.summary import print_summary
from bigconn.jobs.display import time_left
from bigconn.store.checkpoints import Evidence
from bigconn.store.inspect import info
from bigconn.store.problem import open_problem


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a problem or a fit")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    facts = info(args.path)
    if args.json:
        options.print_json(facts)
    elif facts["kind"] == "problem":
        print_summary(open_problem(args.path))
    else:
        if driver := facts.get("driver"):
            facts["driver"] = f"process {driver['pid']} on {driver['host']}"
        if evidence := facts.get("evidence"):
            facts["evidence"] = Evidence(**evidence)
        if latest := facts.get("progress"):
            line = "level {level}, iteration {iteration}, objective {objective:.7g}"
            facts["progress"] = line.format(**latest) + time_left(latest.get("seconds_left"))
        options.print_fields(facts)
