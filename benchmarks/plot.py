"""Error against time, for us and for the peers."""

from matplotlib.figure import Figure

from benchmarks.report import STEPPERS


def error_against_time(rows: list[dict]) -> Figure:
    figure = Figure(figsize=(9, 7), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for axes, row in zip(panels, rows, strict=False):
        models = sorted([row, *row["tols"]], key=lambda each: each["tol"])
        errors = [each["error"] for each in models]
        for job, label, style in ("sweep", "in a sweep", "o-"), ("single", "one call", "o--"):
            seconds = [each["seconds"][job] for each in models]
            face = "C0" if job == "sweep" else "white"
            axes.loglog(
                seconds, errors, style, color="C0", mfc=face, label=f"dolfinx_ddvs, {label}"
            )
        ladders = {f"pyMOR, {label}": row["steps"][key] for key, label in STEPPERS.items()}
        ladders["full order, backward Euler"] = row["full order"]
        for (label, rungs), style in zip(ladders.items(), ("C1s-", "C3^-", "k.-"), strict=True):
            points = [[each[key] for each in rungs] for key in ("seconds", "error")]
            axes.loglog(*points, style, markersize=5, label=label)
        axes.set_title(row["name"])
        axes.grid(alpha=0.3)
    figure.supxlabel("CPU seconds per sample")
    figure.supylabel("largest relative error on unseen parameters")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
