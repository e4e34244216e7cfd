"""Lists of names, as a sentence has them."""

from collections.abc import Sequence


def listed(names: Sequence[str], last: str = "and", most: int = 20) -> str:
    shown = [*names[:most], *[f"{len(names) - most} more"] * (len(names) > most)]
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)
