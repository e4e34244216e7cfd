"""A fit's held-out measures beside the kernel model's, for `fit`, `info` and the report."""

from dataclasses import dataclass

from bigconn.models.kernel import Kernel
from bigconn.results.fit import Fit
from bigconn.results.measures import loss_of, measure_text, named_measures
from bigconn.words import listed

HOW_TO_READ = "An error of 0% is perfect, and so is an overlap or a correlation of 1."
CAVEAT = (
    "The settings were chosen on those same injections, which flatters both models. "
    "`bigconn cv` gives the figures to publish."
)


@dataclass(frozen=True)
class Row:
    measure: str
    own: str
    kernel: str  # at the width that suits the measure best
    standing: str  # "better", "the same" or "worse"; empty for the kernel model itself


def comparison(fit: Fit) -> list[Row]:
    """Empty unless the fit's settings were chosen on held-out injections."""
    if not (choice := fit.choice) or not choice["held_out"]:
        return []
    rows = []
    for name, words in named_measures(choice, fit.target.are_regions).items():
        ours, theirs = choice[name], choice[Kernel.model].get(name)
        own, kernel, standing = measure_text(name, ours), measure_text(name, theirs), ""
        if fit.settings.model != Kernel.model and theirs is not None:
            ahead = loss_of(name, ours) < loss_of(name, theirs)
            standing = "the same" if own == kernel else "better" if ahead else "worse"
        rows.append(Row(words, own, kernel, standing))
    return rows


def verdict(rows: list[Row]) -> str:
    """One sentence that names every measure, the lost ones too."""
    parts = []
    for standing, word in (("better", "better"), ("the same", "alike"), ("worse", "worse")):
        if names := [row.measure for row in rows if row.standing == standing]:
            parts.append(f"{word} in {listed(names)}")
    text = f"Beside the kernel model's, its predictions are {'; and '.join(parts)}."
    return text if parts else ""
