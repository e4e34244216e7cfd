"""The errors that bigconn raises on purpose. Each message names the cause and the remedy."""


class BigconnError(Exception):
    """Base of every error that is meant for the user to read."""


class InputError(BigconnError, ValueError):
    """A file, array or setting cannot be used as given."""


class StorageError(BigconnError):
    """The disk or object store refused a read or a write."""


class DamagedStoreError(StorageError):
    """Something stored is missing, truncated or altered."""


class ClusterError(BigconnError):
    """The Dask cluster cannot be reached or cannot do the work."""


class FitInterrupted(KeyboardInterrupt):
    """A signal stopped a fit, after a checkpoint. The same call resumes it."""
