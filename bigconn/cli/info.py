"""`bigconn info`."""

import argparse
from typing import Any

from bigconn.cli import options
from bigconn.jobs.progress import Progress
from bigconn.models.request import described
from bigconn.results.fit import gains_by_batch, open_fit
from bigconn.results.inspect import info
from bigconn.selection.comparison import comparison
from bigconn.store.checkpoints import Evidence
from bigconn.store.problem import NEURONS, open_problem
from bigconn.words import listed


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a problem or a fit")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    facts = info(args.path)
    if args.json:
        options.print_json(facts)
    elif facts["kind"] == "problem":
        from bigconn.cli.summary import print_summary  # slow to import, and a fit does without

        print_summary(open_problem(args.path))
    else:
        if driver := facts.get("driver"):
            facts["driver"] = f"process {driver['pid']} on {driver['host']}"
        facts["excluded_ids"] = ",".join(facts.get("excluded_ids", ())) or None
        if fitted := facts.get("injections"):
            facts["injections"] = f"{len(fitted):,} of the problem's"
        if evidence := facts.get("evidence"):
            facts["evidence"] = Evidence(**evidence)
        if latest := facts.get("progress"):
            facts["progress"] = Progress(**{k: v for k, v in latest.items() if k != "time"})
        options.print_fields(_with_settings_in_words(facts) if facts["kind"] == "fit" else facts)


def _with_settings_in_words(facts: dict[str, Any]) -> dict[str, Any]:
    fit = open_fit(facts["path"])
    raw = (
        "model",
        "rank",
        "lambda",
        "smoothing",
        "smoothing_um",
        "sigma",
        "extension",
        "parameters",
        "choice",
        "batch_gains",
    )
    words: dict[str, Any] = {}
    for name, value in facts.items():
        if name == "lambda":
            words |= described(fit.settings, fit.atlas)
        words |= {} if name in raw else {name: value}
    if len(fit.kinds) > 1 or NEURONS in fit.kinds:
        words["experiments"] = listed([f"{kind} ({len(own):,})" for kind, own in fit.kinds.items()])
    if gains := gains_by_batch(fit):
        words["batch gains"] = listed([f"{name} {gain:.3g}" for name, gain in gains.items()])
    for row in comparison(fit):
        beside = f"; the kernel model's is {row.kernel}" if row.standing else ""
        words[f"held-out {row.measure}"] = row.own + beside
    return {"lambda" if name == "λ" else name: value for name, value in words.items()}
