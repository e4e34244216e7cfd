"""The `bigconn` command: picks a subcommand, and turns errors into one clear message."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from bigconn._version import __version__
from bigconn.cli.examples import examples
from bigconn.cli.repeats import gather_repeats, join_repeats
from bigconn.errors import BigconnError, FitInterrupted
from bigconn.flags import command_line

EXIT_RESUMABLE = 75  # EX_TEMPFAIL

# Command: the module that has `configure(parser)` and `run(args) -> int | None`, and a summary.
# Only the module of the command in use is imported.
_COMMANDS = {
    "demo": ("demo", "fit a small generated brain on a local Dask cluster"),
    "download": ("download", "fetch experiments from the Allen Institute"),
    "import": ("import_", "turn data files into a problem store"),
    "synth": ("synth", "generate a problem from a known connectome"),
    "plan": ("plan", "show the memory, disk and time that a fit needs"),
    "fit": ("fit", "fit a connectome, or resume a fit"),
    "cv": ("cv", "measure how well each model predicts held-out injections"),
    "info": ("info", "describe a problem or a fit, running or not"),
    "verify": ("verify", "check every stored byte of a problem or a fit"),
    "compare": ("compare", "distance between two fits, and their singular values"),
    "predict": ("predict", "where a seed projects, as a table, a picture or a volume"),
    "regional": ("regional", "write the region by region matrix as CSV"),
    "evidence": ("evidence", "list the experiments on which a connection rests"),
    "experiments": ("experiments", "rank the experiments by how badly the others predict them"),
    "advise": ("advise", "list the sites where new injections would teach most"),
    "contrast": ("contrast", "test where two classes, or two groups of animals, differ"),
    "block": ("block", "write the voxel by voxel weights from one region to another"),
    "export": ("export", "write the factors, or a network of both hemispheres"),
    "methods": ("methods", "print a methods paragraph for a paper, with its references"),
    "report": ("report", "write one HTML page with an interactive explorer"),
}


@command_line()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="bigconn", description="Voxel-scale brain connectivity from viral tracing."
    )
    parser.add_argument("--version", action="version", version=f"bigconn {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=examples(name),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
    if words and words[0] in _COMMANDS:
        command = commands.choices[words[0]]
        implementation = import_module(f"bigconn.cli.{_COMMANDS[words[0]][0]}")
        gather_repeats(command)
        implementation.configure(command)
        command.set_defaults(run=implementation.run)
        args = _parsed(command, words[1:])
    else:
        args = parser.parse_args(words)

    logger, handler = logging.getLogger("bigconn"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        # Job scripts override a fit's usual settings by adding flags at the end.
        return args.run(join_repeats(args, last_counts=words[0] == "fit")) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except BigconnError as error:
        logger.error("%s", error)
    except OSError as error:
        logger.error("%s. Check the path, its permissions and the free space.", error)
    except MemoryError:
        logger.error("Out of memory. Lower the rank, or give --memory-limit to work from disk.")
    except FitInterrupted as stop:
        logger.warning("%s", stop)
        return EXIT_RESUMABLE
    except KeyboardInterrupt:
        logger.error("Interrupted.")
        return 130
    finally:
        logger.removeHandler(handler)
    return 1


def _parsed(command: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    """Plain parsing misses an optional path that follows a flag: `predict FIT --index 1 OUT`."""
    args, left_over = command.parse_known_args(words)
    return command.parse_intermixed_args(words) if left_over else args


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return prefix + record.getMessage()
