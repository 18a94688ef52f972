"""The figures in the docs."""

MARKS = {
    "auto": ("o", "#0072b2"),
    "GPyTorch": ("s", "#d55e00"),
    "imate": ("^", "#009e73"),
    "GPBoost": ("s", "#d55e00"),
    "HiGP": ("^", "#009e73"),
    "george": ("D", "#cc79a7"),
}


def time_against_error(runs, path):
    """`runs` holds (case, method, seconds, error). A method without a mark is exact, and drawn as a line."""
    from matplotlib import ticker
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
        axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true error")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    figure.savefig(path, dpi=100)


def panels(results, shown, x_label, path):
    """`results[title][x][series]` is a mean relative error, and `shown` gives the label of each series to draw."""
    from matplotlib.figure import Figure

    rows = -(-len(results) // 3)
    figure = Figure(figsize=(3.6 * min(3, len(results)), 2.9 * rows + 0.5), layout="constrained")
    for axes, (title, by_x) in zip(figure.subplots(rows, min(3, len(results))).flat, results.items(), strict=True):
        colours = {}
        for (series, label), mark in zip(shown.items(), "osD^vPX", strict=False):
            # A bound is dashed, in the colour of its method.
            colour = colours.setdefault(series.removesuffix(" bound"), f"C{len(colours)}")
            style = "--" if series.endswith(" bound") else f"{mark}-"
            errors = [max(cell[series], 1e-16) for cell in by_x.values()]
            width = 3 if series == "log-det-ective" else 1.2
            axes.loglog(
                list(by_x), errors, style, color=colour, label=label, linewidth=width, markersize=2.5 + width
            )
        axes.set(title=title, xlabel=x_label, xticks=list(by_x), xticklabels=list(by_x))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.supylabel("mean relative error", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(shown), frameon=False)
    figure.savefig(path, dpi=90)
