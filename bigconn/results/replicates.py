"""A fit's replicates: fits inside its folder that each leave out a share of its injections."""

from dataclasses import dataclass

from bigconn.results.fit import Fit
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest, write_manifest
from bigconn.store.problem import Problem, stored_problem

NAME = "replicates"


@dataclass(frozen=True)
class Replicates:
    """A whole set. Until its manifest is written, a fit counts as having none."""

    manifest: Manifest

    @classmethod
    def of(cls, fit: Folder) -> "Replicates | None":
        folder = fit / NAME
        return (
            cls(read_manifest(folder, "set of replicates")) if folder.exists("zarr.json") else None
        )

    @property
    def folders(self) -> list[Folder]:
        return [self.manifest.folder / name for name in self.manifest.fields["fits"]]

    @property
    def X(self) -> ChunkedArray:
        """The injections of the main fit, in stored order."""
        return self.manifest.arrays["injections"]


def replicate_folder(fit: Folder, index: int, count: int) -> Folder:
    return fit / NAME / _name(index, count)


def commit_replicates(fit: Fit, problem: Problem, count: int) -> None:
    folder, X = Folder(fit.path) / NAME, stored_problem(problem).levels[0].X
    columns = fit.settings.injections or list(range(problem.k))
    copy = ChunkedArray(
        folder / "injections", (problem.nx, len(columns)), X.dtype, X.chunk_rows, True
    )
    copy = copy.made_of(lambda start, stop: X.read(start, stop)[:, columns])
    names = [_name(index, count) for index in range(count)]
    write_manifest(folder, "set of replicates", {"fits": names}, {"injections": copy})


def _name(index: int, count: int) -> str:
    return f"{index + 1}-of-{count}"
