"""Data that cannot be right get a warning that names the cause, and sound data get none."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import lab_files as lab
import numpy as np
import pytest
from scipy import ndimage

import bigconn
from bigconn import Atlas, InputError, Structure, import_arrays, import_problem
from bigconn.importers.brain import Brain
from bigconn.importers.request import Notes
from bigconn.io.atlases.folders import read_atlas
from bigconn.io.volumes.numbering import misnumbering
from bigconn.io.volumes.place.indices import misplacement

SHAPE = (12, 8, 10)
SITE, OTHER_SITE, AXONS = np.s_[2:4, 2:4, 6:8], np.s_[9:11, 2:4, 6:8], np.s_[6:9]


def at(where, value=1, shape=SHAPE, dtype="f4"):
    values = np.zeros(shape, dtype)
    values[where] = value
    return values


@pytest.fixture
def load(tmp_path_factory):
    """Imports pairs of an injection and a projection, as the experiments m1, m2 and so on."""

    def imported(*pairs, labels=None, step=100, **options):
        folder = tmp_path_factory.mktemp("lab")
        volumes = {"labels": np.ones(pairs[0][0].shape, "u1") if labels is None else labels}
        for number, pair in enumerate(pairs, 1):
            volumes |= {f"m{number}_inj": pair[0], f"m{number}_proj": pair[1]}
        sheet, path = lab.write_lab(folder, volumes, at=lab.place(step))
        return import_problem(sheet, folder / "out", labels=path, **{"axes": "PIR"} | options)

    return imported


def warnings(problem):
    return "\n".join(problem.provenance.get("warnings", []))


def remarks(problem):
    return "\n".join(problem.provenance["remarks"])


FIRST = (at(SITE), at(AXONS, 0.5) + at(4, 0.5))  # whose axons touch both sites


@pytest.mark.parametrize(
    ("second", "warning"),
    [
        ((at(OTHER_SITE, 0.01), at(8, 0.001)), ""),
        (
            (at(SITE, dtype="u1"), FIRST[1].astype("f8")),
            "and projection, so count twice: m1 = m2",
        ),
        ((at(OTHER_SITE), FIRST[1]), "same projection: m1 = m2"),
        ((FIRST[0], at(4)), "same injection: m1 = m2"),
        ((at(OTHER_SITE), at(OTHER_SITE)), "projection of m2 has no signal outside the site"),
        ((at(OTHER_SITE), at(0, 0)), "projection of m2 has no signal outside the site"),
        (
            (at(OTHER_SITE), at(8, 65535, dtype="u2")),
            "m1 peak at 0.5 or less, and those of m2 at 65535",
        ),
    ],
)
def test_experiments_are_held_against_each_other(load, tmp_path, second, warning):
    coords = np.argwhere(np.ones(SHAPE))
    X, Y = (np.stack([FIRST[n].ravel(), second[n].ravel()], axis=1) for n in range(2))
    arrays = import_arrays(tmp_path / "a", X, Y, source_coords=coords, injections=["m1", "m2"])
    for problem in (load(FIRST, second), arrays):
        assert warning in warnings(problem)
        assert len(problem.provenance.get("warnings", [])) == bool(warning)


@pytest.mark.parametrize(("glow", "warned"), [(0, True), (0.02, True), (0.3, False)])
def test_a_site_in_the_dark_of_its_own_projection(load, glow, warned):
    problem = load((at(SITE), at(AXONS, 0.5) + at(SITE, glow)))
    assert ("site of m1 holds almost none" in warnings(problem)) == warned


def test_a_scale_does_not_enlarge_a_site(load):
    second = (at(OTHER_SITE, 255, dtype="u1"), at(8, 200, dtype="u1"))
    problem = load(FIRST, second, max_injection_volume=0.0081)
    assert problem.k == 2 and warnings(problem).count("different scales") == 2
    assert not warnings(load(FIRST, second, per_unit_injected=True))
    with pytest.raises(InputError, match=r"m2 \(0.008 mm³\)"):
        load(FIRST, second, max_injection_volume=0.0079)


@pytest.mark.parametrize(
    ("gap", "resolution", "warning"),
    [
        (None, 100, ""),
        (np.nan, 100, "About 50% of the dose of m1"),
        (np.nan, None, "About 50% of the dose of m1"),
        (0, 100, "Blank planes recur at even steps along axis 0"),
    ],
)
def test_every_other_section_missing(load, gap, resolution, warning):
    shape = (24, 16, 20)
    pair = at(np.s_[4:8, 4:8, 12:16], 1, shape), at(np.s_[2:20], 0.5, shape)
    for volume in pair if gap is not None else ():
        volume[1::2] = gap
    problem = load(pair, step=50, resolution=resolution)
    assert warning in warnings(problem) and len(problem.provenance["warnings"]) == bool(warning)


def test_nan_outside_the_brain_loses_no_dose(load):
    labels = at(np.s_[2:, 2:, :8], dtype="u1")
    pair = [np.where(labels, volume, np.nan) for volume in FIRST]
    assert not warnings(load(pair, labels=labels))


@pytest.mark.parametrize("resolution", [None, 200])
def test_ringing_is_clipped_and_does_not_widen_the_site(load, resolution):
    site = at(np.s_[2:6, 2:6, 4:8])
    cubic, linear = (
        load(
            [
                ndimage.shift(volume, 0.4, order=order, mode="nearest")
                for volume in (site, FIRST[1])
            ],
            resolution=resolution,
        )
        for order in (3, 1)
    )
    ringing, smooth = cubic.arrays(), linear.arrays()
    assert not (smooth["observed"] > ringing["observed"]).any() and ringing["Y"].min() >= 0
    assert ringing["X"].sum() == pytest.approx(smooth["X"].sum(), rel=0.15)
    assert "set to 0" in remarks(cubic) and "Resample it linearly" in warnings(cubic)


def test_which_negative_values_are_taken(load):
    clean, problem = load(FIRST), load((FIRST[0], FIRST[1] - at(0, 1e-9)))
    assert problem.identity == clean.identity
    assert "set to 0" in remarks(problem) and not warnings(problem)
    # Among deeper ringing in integers, -1 marks nothing. Among densities it still does.
    counts = at(AXONS, 900, dtype="i2") - at(5, 99, dtype="i2")
    whole = load((FIRST[0], counts - at(3, 7, dtype="i2") - at(1, dtype="i2")))
    assert whole.arrays()["observed"].sum() == 952 and "mark missing" not in remarks(whole)
    assert load((FIRST[0], FIRST[1] - at(5, 0.01) - at(0))).arrays()["observed"].sum() == 872
    with pytest.raises(InputError, match=r"holds -0\.25, which beside its peak of 0\.25"):
        load((FIRST[0], FIRST[1] - 0.25))
    with pytest.raises(InputError, match="holds -99, and no other negative value"):
        load((FIRST[0], counts))


@pytest.fixture(scope="module")
def allen(data):
    return read_atlas(data / "allen_cache")


def test_labels_that_are_not_ids(allen):
    atlas, labels = allen
    structures, ids = atlas.structures, np.array([item.id for item in atlas.structures])
    order = np.argsort(ids)
    rows = order[np.searchsorted(ids, labels, sorter=order)]
    flat = [replace(item, path=(item.id,)) for item in structures]
    thalamus = atlas.within(labels, atlas.find("TH"))
    for part in (labels != 0, thalamus, atlas.within(labels, atlas.find("HY"))):
        assert not misnumbering(labels * part, structures) + misnumbering(labels * part, flat)
        for first in (0, 1, len(ids) + 1):
            assert "row numbers" in misnumbering((rows + first) * part, structures)
    assert "row numbers" in misnumbering((rows + 1) * (labels != 0), flat)
    renumbered = {key: row + 1 for row, key in enumerate(ids.tolist())}
    mended = [
        replace(item, id=renumbered[item.id], path=tuple(map(renumbered.get, item.path)))
        for item in structures
    ]
    assert not misnumbering((rows + 1) * (labels != 0), mended)
    assert "cut to 16 bits" in misnumbering(labels.astype("u2"), structures)
    assert "lacks the labels of 100%" in misnumbering((labels != 0) * 99_999, structures)


def test_row_numbers_are_warned_of_at_import(load, tmp_path):
    (tmp_path / "a.csv").write_text("id,acronym\n672,CP\n262,RT\n385,VISp\n")
    problem = load(FIRST, labels=1 + at(AXONS, dtype="u1"), ontology=tmp_path / "a.csv")
    assert "row numbers" in warnings(problem)


def test_no_region_of_the_allen_atlas_is_said_to_lack_subdivisions(allen):
    atlas, labels = allen
    present, notes = np.unique(labels[labels != 0]), Notes("")
    brain = Brain.annotated(atlas, present.reshape(-1, 1, 1))
    held = {key for item in atlas.structures if item.id in present for key in item.path}
    brain.region(list(map(str, held)), "", notes)
    assert len(held) > 800 and not notes.warnings


@pytest.mark.parametrize("region", ["VISp", "VPM", "Isocortex"])
def test_indices_that_are_off_the_atlas(allen, region):
    atlas, labels = allen
    coords = np.argwhere(atlas.within(labels, atlas.find(region)))
    coords = coords[coords[:, 2] >= 57]
    assert not misplacement(atlas, labels, coords)
    assert "counted from 1" in misplacement(atlas, labels, coords + 1)
    assert "in reverse order" in misplacement(atlas, labels, coords[:, ::-1])
    assert "reverse axis 1" in misplacement(atlas, labels, coords * (1, -1, 1) + (0, 79, 0))
    assert "outside the atlas's brain" in misplacement(atlas, labels, coords // 4)


def test_scattered_indices_are_judged_by_their_labels(allen):
    atlas, labels = allen
    coords = np.random.default_rng(0).integers((50, 25, 40), (90, 50, 75), (300, 3))
    own = labels[tuple(coords.T)]
    assert not misplacement(atlas, labels, coords) + misplacement(atlas, labels, coords, own)
    assert "counted from 1" in misplacement(atlas, labels, coords + 1, own)


def test_arrays_on_an_atlass_folder(tmp_path):
    labels = lab.brain()["labels"]
    atlas, coords = lab.write_allen_atlas(tmp_path / "atlas", labels), np.argwhere(labels)
    X, Y = np.eye(len(coords), 2), np.ones((len(coords), 2))
    problem = import_arrays(tmp_path / "a", X, Y, source_coords=coords, atlas=str(atlas))
    assert np.array_equal(problem.target.labels, labels[labels != 0]) and not warnings(problem)
    assert problem.atlas == read_atlas(atlas)[0]
    signed = problem.source.labels * np.where(coords[:, 2] < 6, -1, 1)
    again = import_arrays(
        tmp_path / "b", X, Y, source_coords=coords, source_labels=signed, atlas=atlas
    )
    assert again.identity == problem.identity
    inner = coords[(coords < (13, 7, 11)).all(axis=1)]
    X, Y = X[: len(inner)], Y[: len(inner)]
    shifted = import_arrays(tmp_path / "c", X, Y, source_coords=inner + 1, atlas=atlas)
    assert "source_coords may be misread" in warnings(shifted)
    for options, message in (
        ({"atlas": atlas}, "would lie in its brain if they were in reverse order"),
        ({"atlas": tmp_path / "none"}, "does not exist"),
        ({"atlas": labels}, "Give an Atlas"),
        ({"resolution": 100}, "an atlas's folder"),
    ):
        with pytest.raises(InputError, match=message):
            import_arrays(tmp_path / "d", X, Y, source_coords=inner[:, ::-1], **options)


def fitted(problem, **options):
    fit = bigconn.fit(problem, f"{problem.path}-fit", rank=1, lam=1, max_iter=20, threads=1)
    return bigconn.open_connectome(fit, **options)


@pytest.mark.parametrize("first", [0, 1])
def test_indices_are_checked_when_a_query_brings_the_atlas(tmp_path, caplog, first):
    labels = lab.brain()["labels"]
    coords = np.argwhere(labels[:, :7, :11]) + first
    X, Y = np.eye(len(coords), 1), np.ones((len(coords), 1))
    problem = import_arrays(tmp_path / "a", X, Y, source_coords=coords)
    fitted(problem, atlas=lab.write_allen_atlas(tmp_path / "atlas", labels))
    assert caplog.text.count("counted from 1") == caplog.text.count("coordinates of") == 2 * first


def test_an_array_that_looks_like_a_mask(tmp_path):
    arrays = {"X": np.eye(5, 2), "Y": np.ones((5, 2)), "source_coords": np.arange(5)[:, None]}
    np.savez(tmp_path / "a.npz", **arrays, valid_mask=arrays["Y"])
    assert "valid_mask is not used" in warnings(import_problem(tmp_path / "a.npz", tmp_path / "a"))


def test_ids_negated_on_the_left(load, tmp_path):
    volumes = lab.brain(np.s_[:, :, 1:11])
    labels, pair = volumes["labels"], (volumes["left_inj"], volumes["left_proj"])
    signed = labels * np.where(np.arange(10) < 5, -1, 1).astype("i4")
    both = lab.structures(labels)
    both += [item | {"id": -item["id"], "structure_id_path": [-item["id"]]} for item in both]
    Path(ontology := tmp_path / "a.json").write_text(json.dumps(both))
    plain = load(pair, labels=labels, mirror=True)
    for options in ({}, {"ontology": ontology}):
        problem = load(pair, labels=signed, mirror=True, **options)
        assert problem.identity == plain.identity and not warnings(problem)
    assert "at the right end" in warnings(load(pair, labels=signed, axes="PIL"))
    marked = np.where(labels == labels.max(), -1, labels)  # a label of its own, on both sides
    assert load(pair, labels=marked).target.labels.min() == -1


def test_structures_that_share_an_acronym_are_kept_apart():
    names = {1: "7", 2: "VP", 3: "VP", 4: "VP_3"}
    atlas = Atlas(structures=tuple(Structure(n, names[n], f"Area {n}", (n,)) for n in names))
    regions = atlas.regions(np.array([1, 2, 3, 4, 7]))[0]
    assert [item.acronym for item in regions] == ["7", "VP_2", "VP_3_3", "VP_3_4", "label_7"]
    assert [atlas.find(item.acronym) for item in atlas.structures] == list(atlas.structures)
    assert Atlas.from_json(atlas.to_json()) == atlas
    with pytest.raises(InputError, match=r"could be VP_2 \(Area 2, id 2\) or VP_3 \(Area 3"):
        replace(atlas, structures=tuple(replace(s, acronym="VP") for s in regions[1:3])).find("vp")


def test_tables_and_networks_keep_a_shared_acronyms_weight(load, tmp_path):
    (tmp_path / "a.csv").write_text("id,acronym\n1,A\n2,VP\n3,VP\n")
    labels = np.broadcast_to(np.repeat([1, 2, 3], 4)[:, None, None], SHAPE).astype("u1")
    connectome = fitted(load(FIRST, labels=labels, ontology=tmp_path / "a.csv", mirror=True))
    network = connectome.network()
    graph = network.to_networkx()
    assert len(graph) == 6 and graph.size("weight") == pytest.approx(network.weights.sum())
    connectome.regional().save(tmp_path / "b.csv")
    header, *rows = csv.reader((tmp_path / "b.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ["A", "VP_2", "VP_3"] and len(set(header)) == len(header)
    assert connectome.anterograde(region="VP_2").values.any()
