"""Checking the numbers and names that a user gives."""

import argparse
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from bigconn.errors import InputError


def checked_number(value: Any, flag: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{flag} is {value!r}. Give a finite number, zero or more.")
    return float(value)


def checked_limit(value: Any, flag: str) -> float | None:
    return None if value is None else checked_number(value, flag)


def checked_count(value: Any, flag: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{flag} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def checked_dtype(dtype: Any) -> str:
    for name in ("float32", "float64"):
        if dtype in (name, getattr(np, name)):
            return name
    raise InputError(f"--dtype is {dtype!r}. Give float32 or float64.")


def parsed_rank(text: str) -> int | str:
    try:
        return text if text == "full" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number or `full`") from None


def checked_rank(rank: Any, nx: int, ny: int) -> int | str:
    if rank == "full":
        return "full"
    if checked_count(rank, "--rank") > (most := min(nx, ny)):
        raise InputError(
            f"--rank is {rank}, but a {ny} × {nx} connectome has rank {most} at "
            "most. Give a lower rank, or `full`."
        )
    return int(rank)
