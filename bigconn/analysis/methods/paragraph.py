"""A methods paragraph, put together from the sentences that apply to a fit."""

from dataclasses import dataclass

from bigconn.analysis.methods import data, model
from bigconn.analysis.methods.citations import Citation
from bigconn.markup import cell_output
from bigconn.results.fit import Fit

#: Each takes a fit and the means to cite, and gives its words, or "" if it has nothing to say.
SENTENCES = (
    data.experiments,
    data.credit,
    data.left_out,
    data.lines,
    data.sites,
    data.mirroring,
    data.atlas,
    data.extent,
    model.estimator,
    model.classes,
    model.masking,
    model.settings,
    model.stopping,
    model.held_out,
    model.software,
)


@dataclass(frozen=True)
class Methods:
    """How a fit was made, for a paper. `str` gives what `bigconn methods` prints.

    Attributes
    ----------
    paragraph : str
        Plain text, on one line.
    references : list of Citation
        The works that it cites, in the order of their keys.
    """

    paragraph: str
    references: list[Citation]

    def __str__(self) -> str:
        return "\n\n".join([self.paragraph, *map(str, self.references)])

    def _repr_html_(self) -> str:
        texts = [self.paragraph, *map(str, self.references)]
        return cell_output("Methods", ((text, (), ()) for text in texts))

    @property
    def bibtex(self) -> str:
        """The references, as the text of a `.bib` file."""
        return "\n\n".join(each.bibtex for each in self.references)


def methods_of(fit: Fit) -> Methods:
    cited: set[Citation] = set()

    def cite(*works: Citation) -> str:
        cited.update(works)
        return f"({'; '.join(each.in_text for each in works)})"

    paragraph = " ".join(" ".join(sentence(fit, cite) for sentence in SENTENCES).split())
    return Methods(paragraph, sorted(cited, key=lambda each: each.key))
