"""The replicates that a fit of format 2 or 3 may hold: fits that each leave out some injections."""

from dataclasses import dataclass

from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest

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
