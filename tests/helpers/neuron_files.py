"""Neurons and tracer experiments of one small brain, in which both follow the same pathways."""

import numpy as np
from regional_fit import annotation, inside, table_problem

import bigconn

DIVISIONS = "Isocortex,TH,STR"
REGIONS = ("MOs", "VISp", "LGd", "CP")
COLUMNS = [f"{region}_{side}" for side in ("ipsi", "contra") for region in REGIONS]
# By source, the share of each column.
PATHWAYS = {
    "MOs": {"MOs_ipsi": 0.4, "CP_ipsi": 0.4, "MOs_contra": 0.2},
    "VISp": {"VISp_ipsi": 0.5, "LGd_ipsi": 0.3, "CP_ipsi": 0.1, "VISp_contra": 0.1},
    "LGd": {"LGd_ipsi": 0.2, "VISp_ipsi": 0.8},
}


def write_atlas(folder):
    folder.mkdir(parents=True, exist_ok=True)
    table_problem(folder)
    return folder


def place_in(column, rng):
    """µm along PIR, off the planes beside the midline."""
    region, side = column.split("_")
    voxels = np.argwhere(inside(annotation(), region))
    voxels = voxels[voxels[:, 2] > 6] if side == "ipsi" else voxels[voxels[:, 2] < 5]
    return 100.0 * rng.choice(voxels)


def swc(soma, *twigs):
    """A soma, and for each twig a run of axon that has a root of its own unless it starts there."""
    nodes = [(1, 1, *soma, 5, -1)]
    for twig in twigs:
        parent = 1 if np.array_equal(twig[0], soma) else -1
        for place in twig[parent == 1 :]:
            nodes.append((len(nodes) + 1, 2, *place, 1, parent))
            parent = len(nodes)
    return "".join(" ".join(f"{value:g}" for value in node) + "\n" for node in nodes)


def write_neurons(folder, count=60, sources=tuple(PATHWAYS), seed=0):
    """A sheet of neurons from six brains, in two lines. Each has twigs in three of its targets."""
    rng, rows = np.random.default_rng(seed), ["swc,brain,line"]
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(count):
        shares = PATHWAYS[source := sources[index % len(sources)]]
        places = (place_in(each, rng) for each in rng.choice([*shares], 3, p=[*shares.values()]))
        twigs = [[place - 40, place + rng.uniform(0, 40, 3)] for place in places]
        (folder / f"n{index}.swc").write_text(swc(place_in(f"{source}_ipsi", rng), *twigs))
        rows.append(f"n{index}.swc,b{index // 5 % 6},{'WT' if index % 4 else 'Sim1-Cre'}")
    (folder / "neurons.csv").write_text("\n".join(rows) + "\n")
    return folder / "neurons.csv"


def neuron_problem(folder, atlas, regional=False, **options):
    sheet = write_neurons(folder / "swc", **options)
    path = folder / ("regional.zarr" if regional else "neurons.zarr")
    return bigconn.import_problem(sheet, path, atlas=atlas, axes="PIR", regional=regional)


def tracer_table(count=24, sources=("MOs", "VISp"), seed=0, first_id=100_000, columns=COLUMNS):
    """Its rows, the header first."""
    rng = np.random.default_rng(seed)
    rows = [["id", "line", "ap_um", "dv_um", "ml_um", "volume_mm3", *columns]]
    for index in range(count):
        shares, volume = PATHWAYS[source := sources[index % len(sources)]], rng.uniform(2, 4) / 1e3
        site, noise = place_in(f"{source}_ipsi", rng), rng.lognormal(0, 0.15, len(COLUMNS))
        axon = {n: 5 * volume * shares.get(n, 1e-3) * noise[i] for i, n in enumerate(COLUMNS)}
        line = "Rbp4" if index % 3 == 0 else "WT"
        rows.append([first_id + index, line, *site, volume, *map(axon.get, columns)])
    return rows


def tracer_problem(path, atlas, rows=None, gain=1):
    header, *rows = rows or tracer_table()
    rows = [[*row[:6], *(gain * value for value in row[6:])] for row in rows]
    table = path.with_suffix(".csv")
    table.write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))
    return bigconn.import_problem(table, path, atlas=atlas)


def columns_of(store):
    """The names of its target regions."""
    sides = np.where(store.target.right, "ipsi", "contra")
    acronyms = (store.atlas.find(int(label)).acronym for label in store.target.labels)
    return [f"{acronym}_{side}" for acronym, side in zip(acronyms, sides, strict=True)]
