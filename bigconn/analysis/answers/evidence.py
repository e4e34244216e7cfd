"""The experiments behind a connection, as a table and a picture."""

import textwrap
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bigconn.checks import checked_count
from bigconn.io.output import checked_output, write_csv
from bigconn.plotting.options import PICTURES
from bigconn.store.folder import PathLike
from bigconn.store.problem import NEURONS
from bigconn.words import aligned, interval_text, number_text, with_commas

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

ENDINGS = (".csv", *PICTURES)
UNIT = "signal per unit injected"

_LEGEND = (
    "The weights are the experiments' in the estimate, and a negative one takes a neighbour's "
    "signal off. `explained` is the share of what was measured that the rest of the site accounts "
    "for. From a half, that is spill-over."
)


@dataclass(frozen=True)
class ExperimentEvidence:
    """What one experiment says of a connection.

    Attributes
    ----------
    id : str
        The experiment's.
    cell_class : str or None
        Its class, if the fit has any.
    weight : float
        In the estimate. The weights sum to about 1, and some may be negative.
    share_in_source : float
        Of its site.
    elsewhere : dict
        The share of its site in each other region that has 5% or more, by acronym.
    measured : float
        Its signal in the target per unit injected, at the typical dose. NaN if it has a gap there.
    explained : float
        The share of that which the rest of its site accounts for.
    spill_over : bool
        Whether that is a half or more.
    kind : str
        "tracer" or "neurons". What the other kind measured is scaled to the estimate's unit.
    """

    id: str
    cell_class: str | None
    weight: float
    share_in_source: float
    elsewhere: dict[str, float]
    measured: float
    explained: float
    spill_over: bool
    kind: str


@dataclass(frozen=True)
class Connection:
    """From one source to one target. Signals are per unit injected.

    Attributes
    ----------
    source, target : str
        The two regions, in words.
    estimate, mean_low_90, mean_high_90 : float
        The fit's value, and the 90% interval for the mean. NaN where there is none.
    support : str
        "supported", "uncertain", "absent" or "unmeasured".
    spill_over : float
        The share of the estimate that the rest of the sites explains.
    experiments : list of ExperimentEvidence
        By weight, those that have 1% of it or more, or 5% of their site in the source.
    summary : str
        What it rests on, in sentences.
    cells, cells_reaching : int
        How many single neurons have their soma in the source, and how many of those have axon in
        the target.
    cells_mean_um : float
        The plain mean of all their lengths there, in µm. NaN if there is no cell.
    """

    source: str
    target: str
    estimate: float
    mean_low_90: float
    mean_high_90: float
    support: str
    spill_over: float
    experiments: list[ExperimentEvidence]
    summary: str
    cells: int
    cells_reaching: int
    cells_mean_um: float

    def __repr__(self) -> str:
        return f"Connection({self.source} to {self.target}: {self.estimate:.3g}, {self.support})"


@dataclass(frozen=True, eq=False)
class EvidenceTable:
    """The answer of `Connectome.evidence`.

    Attributes
    ----------
    connections : list of Connection
        One for each target.
    chance_of_more : float or None
        With two targets that have intervals, the probability that the first gets more.
    population : str
        As for `Connectome`.
    notes : list of str
        What the intervals mean, or why there are none.
    """

    connections: list[Connection]
    chance_of_more: float | None
    population: str
    notes: list[str]

    def __repr__(self) -> str:
        return self.text(5)

    def text(self, top: int | None = None) -> str:
        """As `bigconn evidence` prints it.

        Parameters
        ----------
        top : int, optional
            How many experiments to give for each target. The default is all.
        """
        parts = []
        for each in self.connections:
            shown = each.experiments[: None if top is None else checked_count(top, "--top")]
            interval = interval_text(each.mean_low_90, each.mean_high_90, 3)
            support, value = each.support.capitalize(), number_text(each.estimate, ".3g")
            lines = [
                with_commas(f"From {each.source}, to {each.target}", self.population),
                f"{support}. Estimate {value}, 90% interval {interval} ({UNIT})",
                _wrapped(each.summary),
            ]
            if shown:
                left = ("id", "class", "kind", "rest of the site", "flag")
                lines += ["", *aligned(list(map(_cells, shown)), left)]
            if more := len(each.experiments) - len(shown):
                lines.append(f"  and {more} more")
            parts.append("\n".join(lines))
        if (chance := self.chance_of_more) is not None:
            first, second = (each.target.rpartition(", ")[0] for each in self.connections)
            odds = "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
            parts.append(f"The probability that {first} gets more than {second} is {odds}.")
        return "\n\n".join([*parts, "\n".join(map(_wrapped, [_LEGEND, *self.notes]))])

    def record(self) -> dict[str, Any]:
        """All of it, ready for JSON: what is unknown is None."""
        return asdict(self, dict_factory=lambda pairs: {k: None if v != v else v for k, v in pairs})

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each experiment of each connection."""
        import pandas

        heading, *rows = self._rows()
        return pandas.DataFrame(rows, columns=heading)

    def plot(self) -> "Figure":
        """The experiments as points, beside each estimate and its interval."""
        from bigconn.plotting.evidence import EvidencePanel, evidence_plot

        panels = [
            EvidencePanel(
                with_commas(f"From {each.source}, to {each.target}", self.population, each.support),
                np.array(
                    [
                        (e.share_in_source, e.measured, e.weight, e.spill_over)
                        for e in each.experiments
                    ]
                ).reshape(-1, 4),
                (each.mean_low_90, each.estimate, each.mean_high_90),
            )
            for each in self.connections
        ]
        return evidence_plot(panels, UNIT)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the picture, or the rows of `to_pandas`.

        Parameters
        ----------
        path : path
            A `.png`, `.svg`, `.pdf` or `.csv` file.
        force : bool
            Replace the file if it exists.
        """
        if checked_output(path, ENDINGS, force) == ".csv":
            write_csv(path, ([None if x != x else x for x in row] for row in self._rows()), force)
        else:
            from bigconn.plotting.figures import save_figure

            save_figure(self.plot(), path, force)

    def _rows(self) -> list[list[Any]]:
        shared = ["source", "target", "estimate", "mean_low_90", "mean_high_90", "support"]
        rows: list[list[Any]] = [[*shared, *ExperimentEvidence.__annotations__]]
        for each in self.connections:
            for experiment in each.experiments:
                own = vars(experiment) | {"elsewhere": _shares_text(experiment.elsewhere)}
                rows.append([*(getattr(each, name) for name in shared), *own.values()])
        return rows


def _cells(each: ExperimentEvidence) -> dict[str, str]:
    return {
        "id": each.id,
        "class": each.cell_class or "",
        "kind": "neuron" if each.kind == NEURONS else "",
        "weight": f"{each.weight:.2f}",
        "in source": f"{each.share_in_source:.0%}",
        "rest of the site": _shares_text(dict(list(each.elsewhere.items())[:3])),
        "measured": number_text(each.measured, ".3g"),
        "explained": number_text(each.explained, ".0%"),
        "flag": "spill-over" if each.spill_over else "",
    }


def _shares_text(shares: dict[str, float]) -> str:
    return ", ".join(f"{name} {share:.0%}" for name, share in shares.items())


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)
