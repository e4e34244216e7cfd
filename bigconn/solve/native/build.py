"""Compiling loops.c. An install runs this file alone, so it imports nothing of bigconn."""

import hashlib
import os
import platform
import shlex
import subprocess
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCE = FOLDER / "loops.c"
#: Flags for each value of `instruction_set()`. One install serves a cluster of mixed processors.
INSTRUCTION_SETS = [[], ["-mavx2", "-mfma"], ["-mavx512f", "-mavx2", "-mfma"]]
_TYPES = {"float32": "float", "float64": "double"}


def library_path(dtype: str, instruction_set: int, folder: Path = FOLDER) -> Path:
    """Named after its source, so that a checkout never loads one built from other code."""
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]
    return folder / f"loops-{digest}-{platform.machine()}-{dtype}-{instruction_set}.so"


def build(folder: Path = FOLDER) -> list[Path]:
    """Compile with $CC, or `cc`. Raises `OSError` or `CalledProcessError` if that fails."""
    compiler, built = shlex.split(os.environ.get("CC") or "cc"), []
    sets = INSTRUCTION_SETS if platform.machine() == "x86_64" else INSTRUCTION_SETS[:1]
    for dtype, real in _TYPES.items():
        for index, flags in enumerate(sets):
            path = library_path(dtype, index, folder)
            unfinished = path.with_suffix(f".{os.getpid()}.so")
            common = ["-std=gnu11", "-O3", "-shared", "-fPIC", f"-DREAL={real}"]
            subprocess.run([*compiler, *common, *flags, SOURCE, "-o", unfinished], check=True)
            built.append(unfinished.replace(path))  # a running fit keeps the file that it has
    return built


if __name__ == "__main__":
    build()
