"""Four experiments by region in the brain of `tracing_files`: as a table, and as the AllenSDK's."""

import csv
import io
import json

import tracing_files as files

# Experiment 13 is on the left. One value of experiment 14 is unknown.
TABLE = """\
id,line,ap_um,dv_um,ml_um,volume_mm3,injection_structures,\
VISp_ipsi,MOp_ipsi,CM_ipsi,VISp_contra,MOp_contra,CM_contra
11,WT,130,110,660,0.004,385,0.011,0.012,0.013,0.0014,0.0015,0
12,Cux2-IRES-Cre,390,120,710,0.005,985,0.021,0.022,0.023,0.0024,0.0025,2.6e-05
13,Rbp4-Cre_KL100,130,110,340,0.004,385,0.031,0.032,0.033,0.0034,0.0035,0.0036
14,WT,330,320,620,0.001,599/385,0.041,0.042,0.043,0.0044,,0.0046
"""
ROWS = {int(row["id"]): row for row in csv.DictReader(io.StringIO(TABLE))}
# The same with the measured sites that the AllenSDK's tables hold.
SHARES = {11: {"VISp": 1}, 12: {"MOp": 1}, 13: {"VISp": 1}, 14: {"CM": 0.75, "VISp": 0.25}}
_INJECTED = ("VISp", "MOp", "CM")
_CELLS = [[f"{name}_injected" for name in _INJECTED]]
_CELLS += [[str(each.get(name, 0)) for name in _INJECTED] for each in SHARES.values()]
MEASURED = "".join(
    f"{line},{','.join(cells)}\n" for line, cells in zip(TABLE.splitlines(), _CELLS, strict=True)
)
IDS = {acronym: key for key, acronym, _, _ in files.STRUCTURES}


def unionizes(name):
    """The text of an experiment's structure_unionizes.csv."""
    row = ROWS[name]
    ipsi, contra = (1, 2) if int(row["ml_um"]) < 500 else (2, 1)
    entries = []
    for acronym in ("CM", "MOp", "VISp"):
        sides = {ipsi: row[f"{acronym}_ipsi"], contra: row[f"{acronym}_contra"]}
        sides = {side: float(value) for side, value in sides.items() if value}
        sides[3] = sum(sides.values())
        entries += [(side, False, value, IDS[acronym]) for side, value in sides.items()]
    for acronym, share in ({"root": 1} | SHARES[name]).items():
        amount = share * float(row["volume_mm3"])
        entries += [(side, True, amount, IDS[acronym]) for side in (ipsi, 3)]
    peak = ",".join(row[axis] for axis in ("ap_um", "dv_um", "ml_um"))
    return (
        ",hemisphere_id,is_injection,max_voxel_x,max_voxel_y,max_voxel_z,projection_volume,"
        "experiment_id,structure_id,volume\n"
    ) + "".join(
        f"{index},{side},{inside},{peak if inside else '0,0,0'},{value},{name},{structure},0.1\n"
        for index, (side, inside, value, structure) in enumerate(entries)
    )


def write_unionizes(cache):
    """Add the tables to a cache. Of its listed experiments, only 12 names its structures."""
    records = files.experiment_records()
    for record in records:
        name = record["data_set_id"]
        record["injection_volume"] = float(ROWS[name]["volume_mm3"])
        (cache / f"experiment_{name}/structure_unionizes.csv").write_text(unionizes(name))
    records[1]["injection_structures"] = "985"
    (cache / "experiments.json").write_text(json.dumps(records))
    return cache
