"""Labels of experiments, such as line, sex or treatment. No number of a problem rests on them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from bigconn.errors import InputError
from bigconn.io.files.tables import BLANKS, as_text, heading, plain_id, unless_blank
from bigconn.models.classes import LINE, TRACER
from bigconn.words import listed

Labels = dict[str, list[str | None]]  # by label, a value for each experiment

PRODUCT = "product"
WILD_TYPE = "WT"
#: The Allen Institute's products that label only the cells that project to one chosen target.
TARGET_DEFINED = ("42", "44")
RETINAL = "31"
#: By product. Synaptophysin's label keeps to the boutons, and leaves passing axons dark.
TRACERS, USUAL_TRACER = {"36": "SypEGFP"}, "EGFP"

# Words for wild type, and the usual background strains, without their punctuation.
_SUBSTRAIN = "[jn]?(j|rj|crl|tac|hsd|olahsd|bomtac)?"
_WILD_TYPES = re.compile(rf"(wt|wildtype|c57|((c57)?b(l|lack)?6|balbc){_SUBSTRAIN}|cd1)+")
_UNPRINTABLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f]")


def mouse_line(text: str) -> str:
    """WILD_TYPE for any of its names, or else the name of the transgenic line."""
    bare = re.sub(r"[\s/_(),.-]", "", text.casefold())
    return WILD_TYPE if len(bare) < 30 and _WILD_TYPES.fullmatch(bare) else " ".join(text.split())


def label_name(text: str) -> str:
    return PRODUCT if heading(text) == "product_id" else heading(text)


def label_values(name: str, cells: Iterable[str]) -> list[str | None]:
    """A treatment may well be "none", and a genotype "-" where another is "+"."""
    texts = [plain_id(_UNPRINTABLE.sub("", unicodedata.normalize("NFKC", cell))) for cell in cells]
    if name == LINE:
        return [mouse_line(text) if unless_blank(text) else None for text in texts]
    blanks = set(BLANKS) - {"none", "-" if "+" in texts else "none"}
    return [None if text.casefold() in blanks else text for text in texts]


def column_labels(columns: Sequence[tuple[str, Sequence[str]]]) -> Labels:
    """From headings with their cells. A column needs a heading of its own, and a value."""
    names = [label_name(text) for text, _ in columns]
    found = {
        name: label_values(name, cells)
        for name, (_, cells) in zip(names, columns, strict=True)
        if names.count(name) == 1 and not re.fullmatch(r"(unnamed_\d+)?", name)
    }
    return {name: values for name, values in found.items() if any(values)}


def given_labels(given: Any, count: int) -> Labels:
    """From a mapping or a DataFrame with `count` values under each name."""
    if not hasattr(given, "items") or hasattr(given, "dtype"):
        raise InputError(
            f"injection_labels is a {type(given).__name__}. Give a name with each list of values, "
            'such as {"line": [...]}.'
        )
    labels: Labels = {}
    for key, values in given.items():
        name = label_name(str(key))
        if not name or name in labels:
            raise InputError(f"injection_labels has the name {key!r}. Give each a word of its own.")
        is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
        if not is_list or len(values := list(values)) != count:
            raise InputError(
                f"injection_labels[{key!r}] is no list of {count} values. Give one for each "
                "injection, in their order, and None where it is unknown."
            )
        labels[name] = label_values(name, map(as_text, values))
    return labels


def row_of(labels: Labels, index: int) -> dict[str, str]:
    """The labels that one experiment has."""
    return {name: value for name, values in labels.items() if (value := values[index])}


def gathered(rows: Sequence[Mapping[str, str]]) -> Labels:
    """The opposite of `row_of`, with the line first."""
    names = sorted(dict.fromkeys(name for row in rows for name in row), key=LINE.__ne__)
    return {name: [row.get(name) for row in rows] for name in names}


def counted(labels: Labels) -> dict[str, dict[str, int]]:
    """How many experiments have each value, the commonest first."""
    return {
        name: dict(Counter(filter(None, values)).most_common()) for name, values in labels.items()
    }


def label_warnings(labels: Labels) -> Iterator[str]:
    counts = counted(labels)
    for name, values in counts.items():
        alike: dict[str, list[str]] = {}
        for value in values:
            alike.setdefault(value.casefold(), []).append(value)
        if twins := [" and ".join(group) for group in alike.values() if len(group) > 1]:
            yield (
                f"Values of {name} that differ only in letter case count as different groups: "
                f"{listed(twins, most=5)}. If they mean the same, spell them alike."
            )
    yield from mixtures(counts)


def mixtures(counts: Mapping[str, Mapping[str, int]]) -> Iterator[str]:
    """Warnings of experiments that do not measure the same thing. `counts` are by label."""
    products, tracers = counts.get(PRODUCT, {}), counts.get(TRACER, {})
    usual = set(products) - {*TARGET_DEFINED, *TRACERS, RETINAL}
    alike = usual or set(products) - {*TARGET_DEFINED, RETINAL}
    remedy = f"--products {','.join(sorted(alike, key=lambda text: (len(text), text)))}"
    if alike and (special := sum(products.get(product, 0) for product in TARGET_DEFINED)):
        yield (
            f"Products are mixed. In {special:,} of {sum(products.values()):,} experiments, those "
            f"of the Allen products {' and '.join(TARGET_DEFINED)}, only the cells that project to "
            f"one chosen target are labelled. Leave them out with {remedy}."
        )
    if len(tracers) > 1:
        yield (
            f"Tracers are mixed: {listed([f'{name} ({n:,})' for name, n in tracers.items()])}. "
            f"Keep one with {remedy if usual else '--exclude-ids'}, or fit with --classes {TRACER}."
        )
