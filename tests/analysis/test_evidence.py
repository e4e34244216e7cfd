"""The interval for a mean, the support of a connection, and the experiments behind it."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from browsing import browser_fixture, visit
from divided_brain import DIVISIONS
from many_experiments import (
    ARRAYS,
    BASE,
    DIRECT,
    FITTED,
    KERNEL,
    LABELS,
    SOURCE,
    TARGET,
    W,
    imported,
)
from numpy.testing import assert_allclose, assert_array_equal
from report_page import column, find
from small_fit import command

import bigconn
from bigconn.analysis.reliability.calibration import Residuals
from bigconn.analysis.reliability.digest import observations_of
from bigconn.analysis.reliability.noise import likeliest_noise
from bigconn.analysis.reliability.posterior import Posterior
from bigconn.analysis.reliability.spill_over import SpillOver
from bigconn.gp.kriging import DistanceKernel, Kriging, Places
from bigconn.results.digest import Digest
from bigconn.store.folder import Folder

browser = browser_fixture()
MOS, VISP, LGD, CP = 993, 385, 170, 672
OF_TARGET, RIGHT = BASE["target_labels"], TARGET[:, 2] >= 6
PLAIN = {"method": "direct", "smoothing": 1.5, "divisions": DIVISIONS, "local": "off"}


def fitted(folder, options=PLAIN, injections=FITTED, **changes):
    problem = imported(folder / "problem", **changes)
    return bigconn.open_connectome(
        bigconn.fit(problem, folder / "fit", injections=injections, **options)
    )


def cell(matrix, source, target):
    rows, columns = [r.name for r in matrix.sources], [c.name for c in matrix.targets]
    return rows.index(f"{source}_right"), columns.index(target)


def true_matrix(connectome, matrix):
    sides, target = {"ipsi": "right", "contra": "left"}, connectome.target
    rows = [connectome.source.regions == row.structure.acronym for row in matrix.sources]
    columns = [
        (target.regions == c.structure.acronym) & (target.hemispheres == sides[c.side])
        for c in matrix.targets
    ]
    return np.array(rows) @ W.T @ np.transpose(columns)


def test_the_interval_holds_the_true_mean_and_narrows_with_more_experiments(tmp_path):
    widths = []
    for count in (40, 160):
        options = DIRECT | {"mask": False}
        matrix = (connectome := fitted(tmp_path / str(count), options, range(count))).regional()
        truth, known = true_matrix(connectome, matrix), ~np.isnan(matrix.values())
        (low, high), values = matrix.intervals(), matrix.values()
        assert ((low < values) & (values < high))[known].all()
        assert ((low <= truth) & (truth <= high))[known].mean() > 0.75
        widths.append(
            [np.nanmedian((b - a) / values) for a, b in (matrix.intervals(), matrix.ranges())]
        )
    (mean_of_few, range_of_few), (mean_of_many, range_of_many) = widths
    assert mean_of_many < 0.7 * mean_of_few and mean_of_many < range_of_many / 3
    assert range_of_many > 0.7 * range_of_few


@pytest.mark.parametrize("multiple", [0.3, 4, 20])
def test_the_error_of_a_mean_is_right_although_the_smoothing_is_not(multiple):
    """The values are drawn from the process's covariance, with a multiple of its noise."""
    rng, zero, kernel = np.random.default_rng(0), np.zeros(240, int), DistanceKernel(4.0)
    places = Places(rng.uniform(0, 10, (240, 2)), zero, zero, zero)
    truth = rng.multivariate_normal(zero, kernel.between(places, places), 200)
    process = Kriging(places[np.arange(200)], np.ones(200), kernel)
    values = truth[:, :200] + rng.normal(0, (multiple * kernel.noise) ** 0.5, (200, 200))
    residuals = Residuals.of(process, values, np.zeros(200, bool))
    (level,) = likeliest_noise(process.covariance, process, [residuals])
    ((_, _, weights, variances),) = process.at(places[np.arange(200, 240)])
    unit, errors = np.mean(residuals.standard**2), (values @ weights.T - truth[:, 200:]) ** 2
    expected = unit * level.error(variances, weights**2 @ process.noise)
    assert level.multiple == pytest.approx(multiple, rel=0.35)
    assert expected.mean() == pytest.approx(errors.mean(), rel=0.1)
    assert unit * variances.mean() != pytest.approx(errors.mean(), rel=0.15)


def test_a_class_has_the_same_intervals_from_an_open_connectome_as_from_its_path(tmp_path):
    lines = {"injection_labels": {"line": ["Rbp4", "Ntsr1"] * 80}}
    pooled = fitted(tmp_path, PLAIN | {"classes": "line"}, **lines)
    found = [pooled.regional().intervals()]
    for name in ("Rbp4", "Ntsr1"):
        lent, own = (
            bigconn.open_connectome(each, cell_class=name).regional()
            for each in (pooled, pooled.fit.path)
        )
        assert_array_equal([*lent.intervals(), *lent.ranges()], [*own.intervals(), *own.ranges()])
        assert not any(np.allclose(own.intervals(), each, equal_nan=True) for each in found)
        found.append(own.intervals())


def test_the_weights_are_those_of_the_fit_itself(tmp_path):
    options = PLAIN | {"roots": False, "dose_exponent": 1, "mask": False, "dtype": "float64"}
    Y = 50 + np.zeros((len(TARGET), 1)) + np.random.default_rng(0).uniform(0, 20, 160)
    connectome = fitted(tmp_path, options, Y=Y * ARRAYS["X"].sum(axis=0))
    observations = observations_of(connectome.fit)
    posterior = Posterior(connectome.fit, observations, np.zeros(1))
    voxels = np.flatnonzero(LABELS == VISP)[::5]
    weights = posterior.weights([(own, np.ones(1)) for own in voxels[:, None]]).weights
    found, expected = connectome.dense()[0, voxels], Y[0, FITTED] @ weights
    assert np.ptp(expected) > 3
    assert_allclose(found / found.mean(), expected / expected.mean(), rtol=2e-3)


def test_a_fit_without_a_posterior_says_whose_intervals_it_has_and_stretches_none(tmp_path):
    tables = [
        fitted(tmp_path / str(sigma), KERNEL | {"sigma": sigma})
        .anterograde(voxel=(6, 1, 8))
        .by_region()
        for sigma in (1, 50)
    ]
    good, absurd = (
        table.to_pandas().set_index(["region", "hemisphere"]).sort_index() for table in tables
    )
    assert_allclose(good.mean_low_90, absurd.mean_low_90)
    outside = (absurd.total < absurd.mean_low_90) | (absurd.total > absurd.mean_high_90)
    notes = " ".join(tables[1].notes)
    assert (
        "no posterior" in notes and f"{outside.sum()} of {len(absurd)} values lie outside" in notes
    )


@pytest.fixture(scope="module")
def leaky(tmp_path_factory):
    """Only MOs reaches CP. A strip beside it has only the rims of its sites."""
    rng, labels = np.random.default_rng(0), LABELS.copy()
    edge = SOURCE[LABELS == MOS, 0].max()
    labels[(LABELS == MOS) & (SOURCE[:, 0] == edge)] = 12345
    centres = rng.choice(np.flatnonzero(np.isin(labels, (MOS, VISP))), 50)
    X = np.maximum(1 - ((SOURCE[:, None] - SOURCE[centres]) ** 2).sum(axis=2) / 2.5, 0)
    X *= (labels[:, None] == labels[centres]) | (
        (labels == 12345)[:, None] & (labels[centres] == MOS)
    )
    truth = np.outer(OF_TARGET == CP, labels == MOS) + np.outer(OF_TARGET == LGD, labels == VISP)
    Y = (
        (truth + 0.2 * (OF_TARGET == 549)[:, None] + 1e-6)
        @ X
        * rng.lognormal(0, 0.2, (len(TARGET), 50))
    )
    strip = bigconn.Structure(12345, "Strip", "Strip", (997, 315, 12345))
    atlas = imported(tmp_path_factory.mktemp("atlas") / "p").atlas
    atlas = replace(atlas, structures=(*atlas.structures, strip))
    changes = {"X": X, "Y": Y * rng.lognormal(0, 0.2, 50), "source_labels": labels, "atlas": atlas}
    folder, options = tmp_path_factory.mktemp("leaky"), PLAIN | {"border_weight": 0.1}
    problem = imported(folder / "problem", **changes, injections=[f"e{j}" for j in range(50)])
    found = bigconn.open_connectome(bigconn.fit(problem, folder / "fit", **options))
    shutil.rmtree(problem.path)
    return found


def test_support_tells_a_pathway_from_its_absence_and_from_spill_over(leaky):
    matrix = leaky.regional()
    support = matrix.support()
    for source, target, expected in (
        ("MOs", "CP_ipsi", "supported"),
        ("VISp", "LGd_ipsi", "supported"),
        ("MOs", "VISp_contra", "absent"),
        ("Strip", "CP_ipsi", "uncertain"),
        ("LGd", "VISp_ipsi", "unmeasured"),
    ):
        assert support[cell(matrix, source, target)] == expected, (source, target)
        name, side = target.split("_")
        row = leaky.anterograde(region=source).by_region().to_pandas().set_index(["region", "side"])
        assert row.support[name, side] == expected
    assert (
        matrix.values("source")[cell(matrix, "Strip", "CP_ipsi")]
        > 0.05 * matrix.values("source")[cell(matrix, "MOs", "CP_ipsi")]
    )
    statuses = {row.structure.acronym: row.status for row in matrix.sources}
    assert (statuses["MOs"], statuses["Strip"]) == ("injected", "near")
    backwards = leaky.retrograde(region="CP").by_region().to_pandas().set_index("region")
    assert backwards.support[["MOs", "Strip"]].tolist() == ["supported", "uncertain"]
    low = matrix.intervals()[0][cell(matrix, "MOs", "CP_ipsi")]
    assert backwards.mean_low_90["MOs"] == pytest.approx(low, rel=1e-4)


@pytest.mark.parametrize(
    ("inside", "measured", "counts", "prevails"),
    [
        ([0.7, 0.2, 0.2], [0.3, 0.8, 0.8], (0, 0), True),  # the one inside is spill-over itself
        ([1, 0.2, 0.2], [0.3, 0.8, 0.8], (1, 0), False),
        ([1, 1, 1, 0.2, 0.2], [0.1, 0.001, 0.001, 0.8, 0.8], (1, 2), True),  # it is outweighed
    ],
)
def test_what_is_spill_over_or_is_outweighed_confirms_nothing(inside, measured, counts, prevails):
    roots, weights = np.cbrt([measured]), np.full(len(inside), 0.9 / len(inside))
    none = np.zeros(roots.shape, bool)
    shares = Residuals(roots, roots, roots + 0.1, none, 0 * roots, ~none)
    found = SpillOver.of(shares, none[0], weights, weights, np.array(inside))
    assert found.share > 0.5 and found.prevails == prevails
    assert (found.confirming, found.contradicting) == counts


def test_the_evidence_names_the_spill_over_and_needs_only_the_fit(leaky, tmp_path, capsys):
    (false,), (true,) = (leaky.evidence(source, "CP").connections for source in ("Strip", "MOs"))
    assert "rests on injections in other regions" in false.summary and "MOs" in false.summary
    assert false.spill_over > 0.5 > true.spill_over and "rests on" not in true.summary
    first = next(each for each in false.experiments if each.share_in_source > 0)
    assert first.spill_over and first.elsewhere == {"MOs": pytest.approx(1 - first.share_in_source)}
    assert sum(each.weight for each in true.experiments) == pytest.approx(1, abs=0.1)
    count = np.sum((OF_TARGET == CP) & RIGHT)
    assert true.mean_low_90 < true.estimate < true.mean_high_90
    assert [true.estimate, true.experiments[0].measured] == pytest.approx([count] * 2, rel=0.4)

    words = "evidence", leaky.fit.path, "--from", "MOs", "--to", "CP,LGd"
    assert command(*words[:2], tmp_path / "e.svg", *words[2:]) == 0
    assert "right CP gets more than right LGd is over 99%" in capsys.readouterr().out
    assert "with spill-over" in (tmp_path / "e.svg").read_text()
    assert command(*words[:2], tmp_path / "e.csv", *words[2:], "--json") == 0
    found = json.loads(capsys.readouterr().out)
    rows = list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
    assert [row["id"] for row in rows] == [
        e["id"] for each in found["connections"] for e in each["experiments"]
    ]
    assert leaky.evidence("MOs", "LGd,CP").chance_of_more == pytest.approx(
        1 - found["chance_of_more"]
    )
    for targets in ("CP,LGd,VISp", "TH,LGd"):
        assert command(*words[:5], targets) == 1 and "one region, or two" in capsys.readouterr().err
    (unknown,) = leaky.evidence("LGd", "CP").connections
    assert (
        unknown.support == "unmeasured" and np.isnan(unknown.estimate) and not unknown.experiments
    )


def test_the_report_gives_the_support_of_predict(leaky, browser, tmp_path):
    bigconn.write_report(leaky, tmp_path / "r.html")
    rows = leaky.anterograde(region="MOs").by_region().rows
    with visit(browser, tmp_path / "r.html") as page:
        find(page, "right MOs")
        assert column(page, "support") == {
            r.structure.acronym: r.support for r in rows if r.side == "ipsi"
        }
        assert " to " in column(page, "90% interval")["CP"]


def test_a_digest_of_format_3_gives_intervals_with_or_without_its_problem(tmp_path):
    def answer():
        return bigconn.open_connectome(tmp_path / "fit").anterograde(region="VISp").by_region()

    folder = Folder(fitted(tmp_path).fit.path)
    expected = answer()
    replace(Digest.read(folder), sites=None, cells=None, operator=None, noise=None).write(folder)
    assert answer().records() == expected.records()
    moved = (tmp_path / "problem").rename(tmp_path / "moved")
    rough = answer()
    assert "only the centres" in " ".join(rough.notes)
    assert_array_equal(np.isnan(rough.to_pandas().mean_low_90), False)
    bigconn.fit(moved, folder.url, injections=FITTED)
    assert answer().records() == expected.records()
