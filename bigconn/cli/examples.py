"""The examples that end each command's `--help`."""

# For each command: what an example does, and its arguments.
EXAMPLES = {
    "demo": {"fit a generated brain, and draw the result in the folder my-demo": "my-demo"},
    "download": {
        "fetch the wild-type injections in two visual areas": (
            "cache --source-regions VISp,VISl --wild-type"
        ),
        "fetch the whole brain by region": "cache --regional --wild-type",
    },
    "import": {
        "experiments from an Allen cache": "cache problem.zarr --source-regions VISp,VISl",
        "matrices on the CCF, with its acronyms": "matrices.npz problem.zarr --atlas cache",
        "a table with a column for each region": "table.csv problem.zarr --atlas cache",
    },
    "synth": {"a small brain to practise on": "problem.zarr --voxels 2000 --injections 150"},
    "plan": {
        "what the automatic fit needs": "problem.zarr",
        "what a fit of rank 160 needs on two workers": (
            "problem.zarr --rank 160 --workers 2 --memory-limit 4GB"
        ),
    },
    "fit": {
        "choose every setting and fit; the same command resumes": "problem.zarr fit.zarr",
        "the paper's model, as you set it": (
            "problem.zarr fit.zarr --model spline --rank 40 --smoothing 100um"
        ),
        "the direct method, with no search": (
            "problem.zarr fit.zarr --method direct --smoothing 400um"
        ),
        "the Allen Institute's kernel model": "problem.zarr kernel.zarr --model kernel",
    },
    "cv": {
        "choose λ by the error on held-out injections": "problem.zarr --lambda 1e4 1e5 1e6",
        "how well an automatic fit predicts": "problem.zarr --models extended,kernel",
    },
    "info": {"see how far a fit has come": "fit.zarr"},
    "verify": {"check a fit after copying it": "fit.zarr"},
    "compare": {"how far one fit is from another": "fit.zarr other-fit.zarr"},
    "predict": {
        "list the targets of VISp": "fit.zarr --region VISp",
        "the same for one class of a fit with --classes": "fit.zarr --region VISp --class Rbp4",
        "list the sources of LGd": "fit.zarr --region LGd --retrograde",
        "draw the coronal slice through the strongest place in the caudoputamen": (
            "fit.zarr cp.pdf --region VISp --view coronal --through CP"
        ),
        "draw a flat map of two areas' targets": (
            "fit.zarr flat.pdf --region VISp,VISl --view flat --flatmap dorsal_flatmap_paths_100.h5"
        ),
        "map a virtual injection": "fit.zarr map.nrrd --um 9000,1200,8200 --radius 200",
    },
    "regional": {
        "the mean weight between summary structures": "fit.zarr regions.csv --normalise both",
        "the total between three divisions": "fit.zarr divisions.csv --regions Isocortex,STR,TH",
    },
    "evidence": {
        "whether the reticular nucleus reaches the cortex": "fit.zarr --from RT --to Isocortex",
        "which of two gets more, with a picture": "fit.zarr two.pdf --from VISp --to LGd,CP",
    },
    "experiments": {"find the experiments that are at odds with the rest": "fit.zarr"},
    "advise": {
        "ten sites, and a picture of what is least known": "fit.zarr unknown.png --count 10",
        "three sites in the thalamus": "fit.zarr --count 3 --regions TH",
    },
    "contrast": {
        "where two lines differ, as a table and a picture": (
            "fit.zarr lines.csv lines.pdf --classes Ntsr1,Rbp4 --region Isocortex"
        ),
        "the same for two groups of animals": "fit.zarr --label sex --classes F,M --region VISp",
    },
    "block": {"the weights from VISp to LGd": "fit.zarr block.npz --source VISp --target LGd"},
    "export": {
        "U and V for NumPy": "fit.zarr factors.npz",
        "the supported connections between your regions, as densities": (
            "fit.zarr network.csv --normalise both --regions regions.txt --supported"
        ),
        "a network for The Virtual Brain": "fit.zarr mouse.tvb.zip --normalise target",
    },
    "methods": {
        "a paragraph for a paper, and its references": "fit.zarr",
        "the references for LaTeX": "fit.zarr --bibtex",
    },
    "report": {"a page to open in a browser": "fit.zarr report.html"},
}


def examples(command: str) -> str:
    shown = EXAMPLES.get(command, {})
    lines = (f"  # {what}\n  bigconn {command} {words}" for what, words in shown.items())
    return "\n".join(["examples:" if len(shown) > 1 else "example:", *lines])
