"""The answer of `contrast`."""

import json
import textwrap
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from bigconn.checks import checked_count
from bigconn.errors import InputError
from bigconn.io.output import ending, published_file, write_csv
from bigconn.plotting.options import PICTURES
from bigconn.store.folder import PathLike
from bigconn.words import number_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = {"share": "share of the projection", "strength": "signal per unit injected"}
FORMATS = (".csv", ".json", *PICTURES)
LEVEL = 0.05
TOP = 15

_COLUMNS = ("region", "name", "side", "first", "second", "ratio", "p", "compared")
_RATIO = (
    "The ratio is of typical experiments at equal place and dose, and so is not that of the means."
)


@dataclass(frozen=True)
class ContrastRow:
    """One target region on one side, or a sum over the regions.

    Attributes
    ----------
    region, name : str
        Its acronym, which is "all" for a sum, and its name.
    side : {"ipsi", "contra", None}
        None for both, or without a midline.
    first, second : float
        Each group's mean, over the same places.
    ratio : float or None
        The first over the second, as tested: of geometric means, at equal place and dose.
    p : float or None
        Corrected for all the rows. None if there is no test.
    compared : float
        The share of its targets that no site hides and no experiment lacks.
    summed : bool
        Whether it is a sum.
    values : two lists
        Each group's values, in the order of `Contrast.experiments`. A missing one is None.
    """

    region: str
    name: str
    side: str | None
    first: float
    second: float
    ratio: float | None
    p: float | None
    compared: float
    summed: bool
    values: tuple[list[float | None], list[float | None]] = field(repr=False)

    @property
    def differs(self) -> bool:
        """At the 5% level."""
        return self.p is not None and self.p <= LEVEL

    @property
    def heading(self) -> str:
        return self.name.lower() if self.summed else f"{self.region} {self.side or ''}".strip()


@dataclass(frozen=True)
class Contrast:
    """Two groups' projections from one region, by target. Get one from `contrast`.

    Attributes
    ----------
    classes : two str
        The groups' whole names.
    label : str
        What they are values of, or "class" for a fit's classes.
    region : str
        The source region.
    measure : {"share", "strength"}
        What the values are.
    rows : list of ContrastRow
        The sums, and then the regions from the least p up.
    experiments : dict
        The ids of each group's experiments that were compared. Those of one animal are joined
        by plus signs.
    sets : list of lists
        The same ids, by set of comparable sites.
    permutations : int
        The relabellings that the p-values rest on.
    untested : str or None
        Why there are no p-values, if there are none.
    notes : list of str
        What was compared, what was left out, and what else parts the groups.
    """

    classes: tuple[str, str]
    label: str
    region: str
    measure: str
    rows: list[ContrastRow] = field(default_factory=list)
    experiments: dict[str, list[str]] = field(default_factory=dict)
    sets: list[list[str]] = field(default_factory=list)
    permutations: int = 0
    untested: str | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return self.text()

    @property
    def differences(self) -> list[ContrastRow]:
        """The rows that differ at the 5% level."""
        return [row for row in self.rows if row.differs]

    @property
    def title(self) -> str:
        return f"{self.classes[0]} against {self.classes[1]}, from {self.region}"

    @property
    def verdict(self) -> str:
        if self.untested:
            return f"There are no p-values. {self.untested}"
        found, tested = len(self.differences), sum(row.p is not None for row in self.rows)
        verb = "differs" if found < 2 else "differ"
        words = (
            f"{found or 'None'} of {tested} rows {verb} at the 5% level, by {self.permutations:,} "
            "permutations. The p-values are corrected for all the rows."
        )
        return words if found else f"{words} That does not show that the groups are alike."

    def text(self, top: int = TOP) -> str:
        """The table as `bigconn contrast` prints it.

        Parameters
        ----------
        top : int
            How many regions to show. Any further ones that differ are shown too.
        """
        rows = self._shown(top)
        value = "{:.2%}" if self.measure == "share" else "{:.3g}"
        cells = [("target", *self.classes, "ratio", "p", "")] if rows else []
        cells += [
            (
                row.heading,
                value.format(row.first),
                value.format(row.second),
                number_text(row.ratio, ".2f"),
                number_text(row.p, ".4f"),
                _marks(row),
            )
            for row in rows
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), marks])
            for name, *numbers, marks in cells
        ]
        if rest := len(self.rows) - len(rows):
            lines.append(f"and {rest:,} more rows")
        key = [] if self.untested else [_RATIO]
        prose = (textwrap.fill(text, 100) for text in (self.verdict, *key, *self.notes))
        return "\n".join(
            [f"{self.title}: {MEASURES[self.measure]}", *map(str.rstrip, lines), *prose]
        )

    def to_json(self) -> dict[str, Any]:
        """Everything, as `bigconn contrast --json` prints it."""
        return dict(json.loads(json.dumps(asdict(self))))

    def to_pandas(self) -> Any:
        """The rows as a DataFrame, with the columns of the CSV file."""
        import pandas

        heading, *rows = self._table()
        return pandas.DataFrame(rows, columns=heading)

    def plot(self, top: int = TOP, ax: "Axes | None" = None) -> "Figure":
        """Each experiment's value and each group's mean, in the rows that `text` shows.

        Parameters
        ----------
        top : int
            How many regions to show. Any further ones that differ are shown too.
        ax : matplotlib Axes, optional
            Where to draw. By default in a new figure.
        """
        from bigconn.plotting.contrast import DotRow, dot_plot

        if not self.rows:
            raise InputError(f"There is nothing to draw. {self.untested}")
        rows = []
        for row in self._shown(top):
            test = "" if row.p is None else f"×{row.ratio:.2g}, p = {row.p:.2g}"
            rows.append(DotRow(row.heading, row.values, (row.first, row.second), test, row.differs))
        key = "" if self.untested else "Ratios are of typical experiments at equal place and dose. "
        return dot_plot(
            rows,
            self.classes,
            title=self.title,
            measure=MEASURES[self.measure],
            as_percent=self.measure == "share",
            caption=key + self.verdict,
            ax=ax,
        )

    def save(self, path: PathLike, top: int | None = None, force: bool = False) -> None:
        """Write all the rows, or the picture.

        Parameters
        ----------
        path : path or URL
            A .csv, .json, .png, .svg or .pdf file.
        top : int, optional
            For a picture, as for `plot`.
        force : bool
            Replace the file if it exists.
        """
        kind = ending(path, FORMATS)
        if top is not None and kind not in PICTURES:
            raise InputError(f"--top does not go with a {kind} file, which has every row. Drop it.")
        if kind == ".csv":
            write_csv(path, self._table(), force)
        elif kind == ".json":
            with published_file(path, force) as scratch:
                scratch.write_text(json.dumps(self.to_json(), indent=2))
        else:
            from bigconn.plotting.figures import save_figure

            save_figure(self.plot(TOP if top is None else top), path, force)

    def _shown(self, top: int) -> list[ContrastRow]:
        count = checked_count(top, "--top") + sum(row.summed for row in self.rows)
        return [row for index, row in enumerate(self.rows) if index < count or row.differs]

    def _table(self) -> list[list[Any]]:
        names = {
            key: f"{self.measure} {name}"
            for key, name in zip(("first", "second"), self.classes, strict=True)
        }
        rows = ([getattr(row, name) for name in _COLUMNS] for row in self.rows)
        return [[names.get(name, name) for name in _COLUMNS], *rows]


def _marks(row: ContrastRow) -> str:
    marks = ["*"] if row.differs else []
    if row.differs and ((row.ratio or 1) - 1) * (row.first - row.second) < 0:
        marks.append("(against the means)")
    if row.compared < 0.95:
        marks.append(f"({row.compared:.0%} of it)")
    return " ".join(marks)
