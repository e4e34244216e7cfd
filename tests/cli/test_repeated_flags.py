"""A flag that is given twice, in every command."""

import argparse
from importlib import import_module

import pytest

import bigconn
from bigconn.cli.main import _COMMANDS, main

LISTS = {
    *("--ids", "--exclude-ids", "--source-regions", "--target-regions", "--cre-lines"),
    *("--products", "--divisions", "--models", "--regions", "--view"),
    *("--local", "predict --region", "predict --within", "contrast --classes"),
    *("evidence --from", "evidence --to"),
}


def two_values(action):
    if action.choices:
        return [str(choice) for choice in action.choices][:2]
    return ["1,2,3", "4,5,6"] if action.metavar == "I,J,K" else ["11", "12"]


def required(parser, beside):
    """The words that a command needs beside one flag."""
    needed = [action for action in parser._actions if action.required and action is not beside]
    for group in parser._mutually_exclusive_groups:
        if group.required and beside not in group._group_actions:
            needed.append(group._group_actions[0])
    return [word for one in needed for word in [*one.option_strings[:1], two_values(one)[0]]]


@pytest.fixture
def parsed(monkeypatch):
    """What a command would be run with, or None if it is refused."""

    def parse(command, *words):
        seen = []
        monkeypatch.setattr(f"bigconn.cli.{_COMMANDS[command][0]}.run", seen.append)
        status = main([command, *map(str, words)])
        assert bool(status) != bool(seen)
        return {k: v for k, v in vars(seen[0]).items() if k != "run"} if seen else None

    return parse


@pytest.mark.parametrize("command", _COMMANDS)
def test_lists_add_up_and_no_value_is_lost(command, parsed, capsys):
    parser = argparse.ArgumentParser()
    import_module(f"bigconn.cli.{_COMMANDS[command][0]}").configure(parser)
    for action in parser._actions:
        if not action.option_strings or action.nargs == 0:
            continue
        flag, (first, second) = action.option_strings[0], two_values(action)
        start = [command, *required(parser, action)]
        twice = parsed(*start, flag, first, f"{action.option_strings[-1]}={second}")
        if isinstance(action, argparse._AppendAction):
            assert len(twice[action.dest]) == 2, flag
        elif {flag, f"{command} {flag}"} & LISTS:
            assert twice == parsed(*start, flag, f"{first},{second}") is not None, flag
        else:
            assert f"{flag} takes one value" in capsys.readouterr().err
            assert twice == (parsed(*start, flag, second) if command == "fit" else None), flag
            once = parsed(*start, flag, first)
            assert parsed(*start, flag, first, flag, first) == once is not None, flag
            assert not capsys.readouterr().err


def test_an_output_may_follow_a_repeated_flag(parsed):
    got = parsed("predict", "F", "--index", 1, "--within", "A", "--within", "B", "out.png")
    assert (got["within"], got["out"]) == ("A,B", "out.png")


def test_files_of_ids_add_up_with_typed_ids(arrays, tmp_path):

    names = [f"m{n}" for n in range(6)]
    problem = bigconn.import_arrays(tmp_path / "p", **arrays, injections=names)
    (tmp_path / "bad.txt").write_text("m1\nm4\nelsewhere\n")
    (tmp_path / "worse.json").write_text('["m4", "m5"]')
    words = ["fit", problem.path, tmp_path / "f", "--rank=1", "--lambda=1", "--max-iter=1"]
    for ids in (tmp_path / "bad.txt", "m0", tmp_path / "worse.json"):
        words += ["--exclude-ids", ids]
    assert main(list(map(str, words))) == 0
    assert list(bigconn.open_fit(tmp_path / "f").settings.injections) == [2, 3]
    assert main(list(map(str, [*words, "--overwrite", "--exclude-ids", "slip"]))) == 1
