"""Several problems as one."""

import numpy as np
import pytest
from neuron_files import (
    COLUMNS,
    columns_of,
    neuron_problem,
    tracer_problem,
    tracer_table,
    write_atlas,
)
from numpy.testing import assert_allclose
from support import random_arrays, refused, run
from tracing_files import write_cache

import bigconn


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("atlas"))


def values(problem):
    """By experiment and column, with NaN for what is missing."""
    arrays = problem.arrays()
    Y, names = np.where(arrays["observed"], arrays["Y"], np.nan), columns_of(problem)
    return {
        n: dict(zip(names, y, strict=True)) for n, y in zip(problem.injections, Y.T, strict=True)
    }


def test_the_first_tables_regions_come_first_and_finer_data_are_summed(atlas, tmp_path):
    rows = tracer_table(3, columns=["CP_ipsi", "MOs_contra"])
    rows[0][-1] = "Isocortex_contra"
    first = tracer_problem(tmp_path / "first.zarr", atlas, rows)
    second = tracer_problem(tmp_path / "second.zarr", atlas, tracer_table(3, seed=1, first_id=7))
    voxels, regions = (neuron_problem(tmp_path, atlas, each, count=6) for each in (False, True))
    merged = bigconn.merge([first, second, voxels], tmp_path / "all.zarr")
    rest = [name for name in COLUMNS if name not in ("CP_ipsi", "MOs_contra", "VISp_contra")]
    assert columns_of(merged) == ["CP_ipsi", "Isocortex_contra", *rest]
    found = values(merged)
    for name, own in values(first).items():
        assert found[name] == pytest.approx(dict.fromkeys(rest, np.nan) | own, nan_ok=True)
    for name, own in (values(second) | values(regions)).items():
        own["Isocortex_contra"] = own.pop("MOs_contra") + own.pop("VISp_contra")
        assert found[name] == pytest.approx(own, rel=1e-5)
    parts = first, second, voxels
    assert_allclose(merged.arrays()["X"], np.hstack([each.arrays()["X"] for each in parts]))
    assert merged.injection_labels["batch"] == ["first"] * 3 + ["second"] * 3 + ["neurons"] * 6
    assert merged.kinds == {"tracer": [*range(6)], "neurons": [*range(6, 12)]}


def test_a_part_of_a_region_does_not_stand_for_it(atlas, tmp_path):
    rows = tracer_table(3, columns=["CP_ipsi", "MOs_ipsi"])
    part = tracer_problem(tmp_path / "part.zarr", atlas, rows)
    rows = tracer_table(3, seed=1, first_id=7, columns=["CP_ipsi", "MOs_ipsi"])
    rows[0][-1] = "Isocortex_ipsi"
    merged = bigconn.merge([tracer_problem(tmp_path / "a.zarr", atlas, rows), part], tmp_path / "m")
    assert np.isnan(values(merged)["100000"]["Isocortex_ipsi"])


def test_an_experiment_counts_once_and_the_summary_says_which_was_kept(atlas, tmp_path):
    tracer_problem(tmp_path / "few.zarr", atlas, tracer_table(4, columns=COLUMNS[:4]))
    full = tracer_problem(tmp_path / "full.zarr", atlas, tracer_table(6), gain=1.13)
    printed = run("merge", "few.zarr", "full.zarr", "both.zarr", cwd=tmp_path).stdout
    assert "4 × the copy in few, as that in full is kept: 100000" in printed
    assert (
        "in 4 experiment(s), full has 1.13 times the signal and 1 times the dose of few" in printed
    )
    assert values(bigconn.open_problem(tmp_path / "both.zarr")) == values(full)
    assert bigconn.merge([full, full], tmp_path / "twice").injections == full.injections


def test_ids_that_agree_by_chance_lose_no_experiment(atlas, tmp_path):
    tables = (tracer_table(2, [source], first_id=1) for source in ("MOs", "VISp"))
    parts = [
        tracer_problem(tmp_path / f"{n}.zarr", atlas, t) for n, t in zip("ab", tables, strict=True)
    ]
    merged = bigconn.merge(parts, tmp_path / "m.zarr")
    assert merged.injections == ["a:1", "a:2", "b:1", "b:2"]
    more = tracer_problem(tmp_path / "a2.zarr", atlas, tracer_table(2, seed=5))
    again = bigconn.merge([merged, more], tmp_path / "again")
    assert list(again.summary["batches"]) == ["a", "b", "a2"] and again.k == 6


def test_two_laboratories_may_each_have_a_first_mouse_in_one_area(atlas, tmp_path):
    rows = tracer_table(1, ["VISp"], first_id=1)
    first = tracer_problem(tmp_path / "a.zarr", atlas, rows)
    rows[1][6:] = (value * (1.4 if i % 2 else 1) for i, value in enumerate(rows[1][6:]))
    second = tracer_problem(tmp_path / "b.zarr", atlas, rows)
    assert bigconn.merge([first, second], tmp_path / "m").injections == ["a:1", "b:1"]


def test_voxels_stay_voxels_and_what_a_source_lacks_is_missing(tmp_path):
    cache = write_cache(tmp_path / "cache")
    whole = bigconn.import_problem(cache, tmp_path / "whole").arrays()
    first = bigconn.import_problem(cache, tmp_path / "a", ids="11,12")
    some = {"source_regions": "VISp,CM", "target_regions": "Isocortex"}
    second = bigconn.import_problem(cache, tmp_path / "b", ids="13,14", **some)
    merged = bigconn.merge([first, second], tmp_path / "m")
    found, lacking = merged.arrays(), merged.target.labels == 599
    assert lacking.any() and merged.injections == ["11", "12", "13", "14"]
    whole["observed"][lacking, 2:], whole["Y"][lacking, 2:] = False, 0
    assert all(np.array_equal(found[name], whole[name]) for name in ("X", "Y", "observed"))


def test_neurons_stay_sparse(atlas, tmp_path):
    parts = [neuron_problem(tmp_path / str(seed), atlas, count=6, seed=seed) for seed in (0, 1)]
    merged = bigconn.merge(parts, tmp_path / "m")
    assert (tmp_path / "m/levels/0/Y/indptr").is_dir()
    assert list(merged.summary["batches"]) == ["neurons", "neurons 2"]
    assert np.array_equal(merged.arrays()["Y"], np.hstack([each.arrays()["Y"] for each in parts]))


def test_problems_without_an_atlas_merge_if_their_voxels_are_the_same(problem, arrays, tmp_path):
    turned = {name: arrays[name][:, ::-1] * 2 for name in "XY"}
    other = bigconn.import_arrays(tmp_path / "b", **arrays | turned)
    found = bigconn.merge([problem, other], tmp_path / "m").arrays()
    for name in ("X", "Y", "observed"):
        assert np.array_equal(found[name], np.hstack([e.arrays()[name] for e in (problem, other)]))


def test_what_cannot_be_merged_is_refused(atlas, problem, tmp_path):
    table = tracer_problem(tmp_path / "table.zarr", atlas).path
    coarse = bigconn.import_problem(
        tmp_path / "table.csv", tmp_path / "c", atlas=atlas, resolution=200
    )
    other = bigconn.import_arrays(tmp_path / "other", **random_arrays(1))
    for paths, cause in (
        ((table, coarse.path), "voxels of 200 × 200 × 200 µm"),
        ((table, problem.path), "no atlas"),
        ((problem.path, other.path), "on different voxels"),
        ((table,), "two or more problems"),
    ):
        assert cause in refused("merge", *paths, tmp_path / "out")
    assert "The last path is the store to create" in refused("merge", table, table, coarse.path)
    assert not (tmp_path / "out").exists() and not bigconn.verify(coarse)
