import gc
import os
from pathlib import Path

import class_fits
import pytest
import reported_classes
from processes import Processes
from support import LONG, random_arrays

import bigconn
from bigconn.jobs import pace
from bigconn.solver import stopping

# No test may find real credentials or look for a cloud's metadata service.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)
# An idle thread of OpenBLAS would spin on a core that another test needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def pytest_collection_finish():
    """What the tests have imported stays, so no later collection of garbage need look at it."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def hasty_plans():
    """A plan times this machine once, and not for seconds on end."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pace, "_PATIENT_SECONDS", 0)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BIGCONN_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no real data at {folder}; set BIGCONN_DATA")
    return folder


@pytest.fixture(scope="session")
def arrays():
    return random_arrays()


@pytest.fixture(scope="session")
def problem(arrays, tmp_path_factory):
    """A small problem that no test may change."""
    return bigconn.import_arrays(tmp_path_factory.mktemp("shared") / "problem.zarr", **arrays)


@pytest.fixture
def short_windows(monkeypatch):
    """A small fit in this process judges its progress over as few iterations as a large one.

    It would otherwise run for 300 or more on every level, as they cost a user next to nothing.
    """
    if not LONG:
        monkeypatch.setattr(stopping, "_WINDOW_FLOPS", 0)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler, with no workers yet."""
    with Processes(tmp_path) as processes:
        processes.head = processes.scheduler()
        yield processes


@pytest.fixture(scope="session")
def voxel_classes(tmp_path_factory):
    """A fit with classes that no test may change. The next one has regions as targets."""
    return class_fits.voxel_fit(tmp_path_factory.mktemp("voxel-classes"))


@pytest.fixture(scope="session")
def region_classes(tmp_path_factory):
    return class_fits.region_fit(tmp_path_factory.mktemp("region-classes"))


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    return reported_classes.two_classes(tmp_path_factory.mktemp("reported"))
