"""The summary that ends an import, laid out so that a mistake stands out."""

import sys
from collections.abc import Iterator
from typing import Any

from bigconn.importers.stray import PLACES
from bigconn.importers.summary import FAR_STEPS
from bigconn.importers.tracing.records import reasons
from bigconn.store.problem import Problem, sites_in_words
from bigconn.words import listed

_MOST_VALUES = 15


def print_summary(problem: Problem) -> None:
    counts, notes = problem.summary, problem.provenance
    lines = {
        **notes.get("place", {}),
        "source voxels": f"{problem.nx:,} in {_parts(counts['source_components'])}",
        "target voxels": f"{problem.ny:,} in {_parts(counts['target_components'])}",
        "injections": f"{problem.k:,}",
        "masked": f"{100 * counts['masked_share']:.3g}% of the entries of Y",
    }
    if (right := problem.target.right) is not None:
        lines = {key.replace("target voxels", "target regions"): lines[key] for key in lines}
        ipsi = int(right.sum())
        lines["target regions"] = f"{ipsi:,} ipsilateral and {problem.ny - ipsi:,} contralateral"
    if neurons := counts.get("neurons"):
        lines["injections"] = f"{problem.k - neurons:,}"
        lines["neurons"] = f"{neurons:,}"
        if neurons == problem.k:
            del lines["injections"], lines["masked"]
    if length := counts.get("axon_um"):
        inside = counts["axon_um_in_targets"] / length
        lines["axon"] = f"{length:,.0f} µm, of which {inside:.1%} lies in the targets"
    if sites := sites_in_words(counts):
        lines["sites"] = sites
    if "mirrored" in notes:
        count = len(notes["mirrored"])
        lines["mirrored"] = f"{count:,} from the left to the right" if count else "none"
    if "far_source_voxels" in counts:
        injected, far = counts["injected_source_voxels"], counts["far_source_voxels"]
        lines["injected"] = f"{injected:,} source voxels ({injected / problem.nx:.1%})"
        lines["remote"] = (
            f"{far:,} of the source voxels ({far / problem.nx:.1%}), over {FAR_STEPS} steps from "
            "any injection"
        )
    gaps = [
        f"{counts[f'{kind}_voxels']:,} {what} voxels, in {_parts(counts[f'{kind}_components'])} "
        + why
        for kind, what, why in (
            ("unreached_source", "of the source", "that no injection reaches"),
            ("unobserved_target", "of the target", "masked in every experiment"),
        )
        if counts[f"{kind}_voxels"]
    ]
    if right is not None and (count := counts["unobserved_target_voxels"]):
        gaps[-1] = f"{count:,} of the target regions, which no experiment has a value for"
    remarks = [
        f"{text}: {listed(names, most=5)}." for text, names in notes.get("remarks", {}).items()
    ]
    warnings = notes.get("warnings", [])
    labels = counts.get("label_counts", {})
    lists = {
        "labels": [_label(name, values, problem.k) for name, values in labels.items()],
        "shared": list(_shared(counts.get("batches", {}))),
        "undetermined": gaps,
        "stray signal": [_stray(*each) for each in counts.get("stray_signal", {}).items()],
        "left out": reasons(notes.get("left_out", [])),
        "assumed": [text for text in notes.get("assumed", []) if text not in warnings] + remarks,
        "warning": warnings,
    }
    print_safely(f"Problem {problem.path}")
    for heading, texts in {**{key: [text] for key, text in lines.items()}, **lists}.items():
        for index, text in enumerate(texts):
            print_safely(f"  {'' if index else heading:<15}{text}")


def _label(name: str, counts: dict[str, int], injections: int) -> str:
    missing = injections - sum(counts.values())
    values = listed(
        [f"{value[:40]} ({count:,})" for value, count in counts.items()], most=_MOST_VALUES
    )
    if len(counts) > 3 and max(counts.values()) == 1:
        values = "each of one experiment"
    many = "1 value" if len(counts) == 1 else f"{len(counts):,} values"
    text = f"{name}, {many}: {values}"
    return f"{text}; missing for {missing:,}" if missing else text


def _shared(batches: dict[str, dict[str, Any]]) -> Iterator[str]:
    for name, link in ((name, each.get("shared")) for name, each in batches.items()):
        if link:
            yield (
                f"in {link['experiments']:,} experiment(s), {name} has {link['signal']:.3g} times "
                f"the signal and {link['dose']:.3g} times the dose of {link['with']}"
            )


def _stray(place: str, shares: dict[str, float]) -> str:
    words, limit = PLACES[place]
    names = listed([f"{name} ({share:.1%})" for name, share in shares.items()], most=5)
    return f"over {limit:.0%} of the projection {words}: {names}"


def print_safely(line: str) -> None:
    """A terminal without µ is no reason to fail."""
    encoding = sys.stdout.encoding or "utf-8"
    if encoding.lower() in ("ascii", "us-ascii"):
        line = line.replace("µ", "u").replace("×", "x").replace("λ", "lambda").replace("–", "-")
    print(line.encode(encoding, "replace").decode(encoding))


def _parts(count: int) -> str:
    return "1 connected component" if count == 1 else f"{count:,} connected components"
