"""The tutorial's commands, run as the page has them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
from support import run

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"


def test_the_tutorial_runs_from_import_to_figure(data, tmp_path):
    blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    for language, code in blocks:
        if language == "python":
            script = f"{code}\nnp.save('centres.npy', list(centres.values()))"
            environment = os.environ | {"MPLBACKEND": "agg"}
            subprocess.run(
                [sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True
            )
            continue
        for program, *words in map(shlex.split, code.splitlines()):
            assert program == "bigconn"
            run(
                *(word.replace("$BIGCONN_DATA", str(data.resolve())) for word in words),
                cwd=tmp_path,
            )
    written = {path.name for path in tmp_path.iterdir() if path.stat().st_size}
    assert {"report.html", "seed.png", "path.gif", "regions.csv", "topography.png"} <= written
    centres = np.load(tmp_path / "centres.npy")
    assert centres.shape == (2, 7)
    assert (centres[:, -1] - centres[:, 0] > 200).all()  # µm
