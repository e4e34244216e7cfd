"""Synthetic problems, and the connectomes behind them."""

import numpy as np
import pytest
from support import refused, run

import bigconn


@pytest.fixture(scope="module")
def lifelike(tmp_path_factory):
    path = tmp_path_factory.mktemp("synth") / "p"
    run("synth", path, "--voxels", 12000, "--injections", 30, "--truth", "lifelike")
    problem = bigconn.open_problem(path)
    return problem, *bigconn.true_factors(problem)


def noise(problem, uptakes=1):
    stored, (U, V) = problem.arrays(), bigconn.true_factors(problem)
    clean = U @ (V.T @ stored["X"]) * uptakes
    return np.linalg.norm(stored["Y"] - clean, axis=0) / np.linalg.norm(clean, axis=0)


@pytest.mark.parametrize("truth", ["smooth", "lifelike"])
@pytest.mark.parametrize("voxels", [8, 17, 300])
def test_a_problem_is_seeded_and_follows_its_truth(tmp_path, truth, voxels):
    made = [
        bigconn.synth(tmp_path / str(i), voxels=voxels, injections=3, seed=seed, truth=truth)
        for i, seed in enumerate([1, 1, 2])
    ]
    assert made[0].nx == voxels and made[0].identity == made[1].identity != made[2].identity
    assert noise(made[0], made[0].provenance["truth"].get("uptakes", 1)).max() < 0.09


def test_the_default_problem_has_its_stated_noise(tmp_path):
    brain = bigconn.synth(tmp_path / "p", voxels=30000, injections=8)
    stored, (U, V) = brain.arrays(), bigconn.true_factors(brain)
    clean = U @ (V.T @ stored["X"])
    assert ((stored["Y"] - clean) ** 2).sum() < 0.06**2 * (clean**2).sum()


def test_lifelike_injections_differ_in_size_and_uptake(lifelike):
    problem = lifelike[0]
    doses, uptakes = problem.arrays()["X"].sum(axis=0), problem.provenance["truth"]["uptakes"]
    assert doses.max() > 8 * doses.min() and max(uptakes) > 2 * min(uptakes)
    assert noise(problem, uptakes).max() < 0.055 and np.median(noise(problem)) > 0.1


def test_the_lifelike_rank_is_in_the_hundreds(lifelike):
    _, U, V = lifelike
    squares = np.sort(np.linalg.eigvals((U.T @ U).astype(float) @ (V.T @ V)).real)[::-1]
    assert U.shape[1] == 512 and U.min() >= 0 and V.min() >= 0
    assert squares[:200].sum() < 0.99 * squares.sum()


def test_lifelike_patches_spread_locally_and_follow_topographic_pathways(lifelike):
    problem, U, V = lifelike
    coords, truth = problem.target.coords, problem.provenance["truth"]
    centres = (V.T @ coords) / V.sum(axis=0)[:, None]
    distances = np.linalg.norm(coords[:, None] - centres, axis=2) / truth["spacing"]
    assert np.median(distances[U.argmax(axis=0), range(512)]) < 0.5
    far = U * (distances > 4)
    assert 0.2 < far.sum() / U.sum() < 0.8
    # Within an area, the far projections of near patches overlap, and those of distant ones do not.
    overlap = far.T @ far
    apart = np.linalg.norm(centres[:, None] - centres, axis=2) / truth["spacing"]
    area = np.arange(512) // 32
    together = (area[:, None] == area) & (apart > 0)
    assert overlap[together & (apart < 1.3)].mean() > 10 * overlap[together & (apart > 2.5)].mean()


def test_a_truth_that_does_not_apply_is_refused(tmp_path):
    words = ("synth", tmp_path / "p", "--injections", 3, "--truth", "lifelike")
    assert "--truth does not go with --toy" in refused(*words, "--toy")
    with pytest.raises(bigconn.InputError, match="Give smooth or lifelike"):
        bigconn.synth(tmp_path / "p", voxels=50, injections=3, truth="real")
    assert not list(tmp_path.iterdir())
