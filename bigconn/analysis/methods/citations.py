"""The works that a methods paragraph can cite. docs/how-to/citing.md lists them too."""

from collections.abc import Callable
from dataclasses import dataclass

from bigconn.words import with_commas

#: Notes some works for the list of references, and gives them as a sentence cites them.
Cite = Callable[..., str]
_OTHERS = "others"  # BibTeX's word, at the end of a list of authors


@dataclass(frozen=True)
class Citation:
    """A published work. `str` gives it as a line of a list of references.

    Attributes
    ----------
    key : str
        Its key in BibTeX.
    authors : tuple of str
        Such as "Oh, S. W.". A list that is cut short ends in "others".
    year : int
        That of its publication.
    title, venue : str
        Its own title, and that of its journal or conference.
    volume, number, pages : str
        Its place in a journal. They are empty for the paper of a conference.
    doi, arxiv : str
        Its identifiers, of which one may be empty.
    """

    key: str
    authors: tuple[str, ...]
    year: int
    title: str
    venue: str
    volume: str = ""
    number: str = ""
    pages: str = ""
    doi: str = ""
    arxiv: str = ""

    def __str__(self) -> str:
        names = ", ".join(map(_plain_name, self.authors))
        place = f"{self.venue} {self.volume}({self.number})" if self.volume else self.venue
        link = f"doi:{self.doi}" if self.doi else f"arXiv:{self.arxiv}"
        return f"{names} ({self.year}). {self.title}. {with_commas(place, self.pages)}. {link}."

    @property
    def in_text(self) -> str:
        """As a sentence cites it, such as "Oh et al., 2014"."""
        return f"{self.authors[0].partition(',')[0]} et al., {self.year}"

    @property
    def bibtex(self) -> str:
        """Its entry in a `.bib` file."""
        kind, venue = ("article", "journal") if self.volume else ("inproceedings", "booktitle")
        fields = {
            "author": " and ".join(self.authors),
            "title": f"{{{self.title}}}",
            venue: self.venue,
            "year": self.year,
            "volume": self.volume,
            "number": self.number,
            "pages": self.pages.replace("–", "--"),
            "doi": self.doi,
            "eprint": self.arxiv,
            "archiveprefix": "arXiv" if self.arxiv else "",
        }
        lines = (f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        return f"@{kind}{{{self.key},\n{''.join(lines)}}}"


def _plain_name(author: str) -> str:
    family, _, initials = author.partition(", ")
    return (
        "et al." if author == _OTHERS else f"{family} {initials.replace('.', '').replace(' ', '')}"
    )


SPLINE = Citation(
    "harris2016",
    ("Harris, K. D.", "Mihalas, S.", "Shea-Brown, E."),
    2016,
    "High resolution neural connectivity from incomplete tracing data using nonnegative spline "
    "regression",
    "NIPS 2016",
    arxiv="1605.08031",
)
KERNEL = Citation(
    "knox2019",
    (
        *("Knox, J. E.", "Harris, K. D.", "Graddis, N.", "Whitesell, J. D.", "Zeng, H."),
        *("Harris, J. A.", "Shea-Brown, E.", "Mihalas, S."),
    ),
    2019,
    "High-resolution data-driven model of the mouse connectome",
    "Network Neuroscience",
    volume="3",
    number="1",
    pages="217–236",
    doi="10.1162/netn_a_00066",
)
ALLEN_TRACING = Citation(
    "oh2014",
    ("Oh, S. W.", _OTHERS),
    2014,
    "A mesoscale connectome of the mouse brain",
    "Nature",
    volume="508",
    number="7495",
    pages="207–214",
    doi="10.1038/nature13186",
)
ALLEN_LINES = Citation(
    "harris2019",
    ("Harris, J. A.", "Mihalas, S.", "Hirokawa, K. E.", _OTHERS),
    2019,
    "Hierarchical organization of cortical and thalamic connectivity",
    "Nature",
    volume="575",
    number="7781",
    pages="195–202",
    doi="10.1038/s41586-019-1716-z",
)
ALLEN_ATLAS = Citation(
    "wang2020",
    ("Wang, Q.", "Ding, S. L.", "Li, Y.", _OTHERS),
    2020,
    "The Allen Mouse Brain Common Coordinate Framework: a 3D reference atlas",
    "Cell",
    volume="181",
    number="4",
    pages="936–953",
    doi="10.1016/j.cell.2020.04.007",
)
BRAINGLOBE = Citation(
    "claudi2020",
    ("Claudi, F.", "Petrucco, L.", "Tyson, A. L.", "Branco, T.", "Margrie, T. W.", "Portugues, R."),
    2020,
    "BrainGlobe Atlas API: a common interface for neuroanatomical atlases",
    "Journal of Open Source Software",
    volume="5",
    number="54",
    pages="2668",
    doi="10.21105/joss.02668",
)
