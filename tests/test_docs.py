"""The manual's examples run, and it names everything public."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from support import run

import bigconn
from bigconn.cli.main import _COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)
    assert found
    return found


def test_the_examples_run(tmp_path):
    for line in "".join(blocks("commands.md", "sh")).splitlines():
        assert run(*shlex.split(line)[1:], cwd=tmp_path).stdout
    for code in blocks("api.md", "python") + blocks("storage.md", "python"):
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_every_public_name_exists_and_is_described():
    for name in bigconn.__all__:
        assert getattr(bigconn, name).__name__ == name
        assert re.search(rf"`{name}\b", PAGES["api.md"]), name


def test_every_flag_is_described():
    manual = "".join(PAGES.values())
    for command in _COMMANDS:
        usage = run(command, "--help").stdout.split("\n\n")[0]
        assert not [flag for flag in re.findall(r"--[a-z-]+", usage) if flag not in manual]


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (folder / target).exists(), (name, target)
