"""The time-against-error figure."""

MARKS = {"auto": ("o", "#0072b2"), "GPyTorch": ("s", "#d55e00"), "imate": ("^", "#009e73")}


def time_against_error(runs, path):
    """`runs` holds (case, method, seconds, error). A method without a mark is exact, and drawn as a line."""
    from matplotlib.figure import Figure

    cases = list(dict.fromkeys(case for case, *_ in runs))
    figure = Figure(figsize=(2.9 * len(cases), 3.5), layout="constrained")
    legend = {}
    for case, axes in zip(cases, figure.subplots(1, len(cases), sharex=True, sharey=True), strict=True):
        for _, method, seconds, error in (run for run in runs if run[0] == case):
            if method in MARKS:
                (legend[method],) = axes.loglog(seconds, error, MARKS[method][0], color=MARKS[method][1])
            else:
                legend[method] = axes.axvline(seconds, color="0.3", linestyle="--")
        axes.set(title=case, xlabel="seconds")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true error")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    figure.savefig(path, dpi=100)
