"""The sentences of a methods paragraph on the model, its errors and the software."""

from bigconn.analysis.methods.citations import KERNEL, SPLINE, Cite
from bigconn.models.kernel import Kernel
from bigconn.models.request import described
from bigconn.models.spline.paper import Spline
from bigconn.results.fit import Fit, stored_fit
from bigconn.selection.comparison import comparison
from bigconn.words import listed

# The other sentences tell of these.
_NO_SETTINGS = ("model", "method", "experiments by class")


def estimator(fit: Fit, cite: Cite) -> str:
    model, extension = fit.settings.model, fit.settings.extension
    if model == Spline.model:
        return f"The model was nonnegative spline regression {cite(SPLINE)}."
    if model == Kernel.model:
        return (
            f"The model was Gaussian kernel regression {cite(KERNEL)}, in which a voxel projects "
            "as a weighted mean of the nearby injections."
        )
    if extension is None:
        return f"The model was {model}."
    how = "iteratively, with nonnegative factors"
    if extension.method == "direct":
        how = "in closed form, as a Gaussian-process regression over the source voxels"
    blend = f" It was blended with kernel regression {cite(KERNEL)}." if extension.blend else ""
    return (
        f"The model was bigconn's extension of nonnegative spline regression {cite(SPLINE)}, "
        f"fitted {how}.{blend}"
    )


def classes(fit: Fit, cite: Cite) -> str:
    if not fit.classes:
        return ""
    names = [f"{name} ({len(own):,})" for name, own in fit.classes.items()]
    return (
        "Each class of experiments had a connectome of its own, which drew on the others: "
        f"{listed(names, most=len(names))}."
    )


def masking(fit: Fit, cite: Cite) -> str:
    if fit.target.are_regions or not fit.problem["summary"]["masked_share"]:
        return ""
    is_kept = fit.settings.model == Kernel.model or not fit.settings.mask
    fate = "kept in" if is_kept else "left out of"
    return f"The signal inside each injection site was {fate} the fit."


def settings(fit: Fit, cite: Cite) -> str:
    facts = described(fit.settings, fit.atlas)
    texts = {k: f"{v:g}" if isinstance(v, float) else v for k, v in facts.items()}
    parts = (f"{name} {text}" for name, text in texts.items() if name not in _NO_SETTINGS)
    return f"The settings were: {'; '.join(parts)}."


def stopping(fit: Fit, cite: Cite) -> str:
    if fit.stop_reason == "complete":
        return ""
    after = f"after {fit.iteration:,} iterations at full resolution"
    if fit.stop_reason == "converged":
        return f"The solver converged {after}."
    if fit.stop_reason == "stalled":
        return f"The solver stalled {after}."
    return f"The solver had not converged {after}."


def held_out(fit: Fit, cite: Cite) -> str:
    if not (fit.choice and (rows := comparison(fit))):
        return "No error on held-out experiments was measured with this fit."
    rival = ""
    if beside := [f"{row.measure} {row.kernel}" for row in rows if row.standing]:
        rival = f" Kernel regression {cite(KERNEL)} at its best widths had {listed(beside)}."
    return (
        "The settings that we did not fix were chosen by cross-validation of draft fits. On the "
        f"{fit.choice['held_out']:,} held-out experiments, the model had "
        f"{listed([f'{row.measure} {row.own}' for row in rows])}.{rival} These figures are "
        "optimistic, as the same experiments chose the settings."
    )


def software(fit: Fit, cite: Cite) -> str:
    return f"The fit was made with bigconn {stored_fit(fit).manifest.fields['software_version']}."
