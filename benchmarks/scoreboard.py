"""The results of compare.py, as a Markdown table and as a plot."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

from cases import CASES, Case
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from measure import Result
from methods import METHODS, OURS

type Results = dict[str, dict[str, Result]]  # by case, and then by method

_LEGEND = (
    "Time is the fit plus evaluation on the output grid, on one thread, without imports, "
    "compilation and R's start-up. Memory is the peak of the largest process, data included. "
    "A tuned peer had its smoothing chosen against the truth, and is timed for one fit."
)


def table(results: Results, command: str) -> str:
    lines = [
        "| Case | Method | Mode | Error | Time, s | Peak MB | Our time over its | Target |",
        "|---|---|---|--:|--:|--:|--:|---|",
    ]
    for name, found in results.items():
        case, ours = CASES[name], found[OURS]
        for method, result in found.items():
            mode = "fixed" if method == OURS and "smoothing" in case.ours else METHODS[method].mode
            cells = [result.note.replace("|", "/"), "", "", "", ""]
            if not result.note:
                cells[:3] = (
                    f"{result.error:.3g}",
                    f"{result.seconds:.3g}",
                    f"{result.megabytes:.0f}",
                )
            if method != OURS and not (result.note or ours.note):
                cells[3] = f"{ours.seconds / result.seconds:.3g}"
            if method == case.rival:
                cells[4] = _verdict(case, ours, result)
            lines.append(f"| {' | '.join([name, method, mode, *cells])} |")
    return "\n".join([*lines, "", _LEGEND, "", f"`{command}` on {_hardware()}.", ""])


def plot(results: Results, path: Path) -> None:
    """A panel for each case; lower and further left is better."""
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure = Figure((4.2 * columns, 3.8 * rows), layout="constrained")
    for number, (name, found) in enumerate(results.items(), 1):
        axes, case = figure.add_subplot(rows, columns, number), CASES[name]
        axes.set(title=name, xlabel="time, s", ylabel="error")
        measured = {method: result for method, result in found.items() if not result.note}
        if not measured:
            axes.text(0.5, 0.5, "no results", ha="center")
            continue
        for i, (method, result) in enumerate(measured.items()):
            style = {"marker": "*", "s": 180, "c": "black"}
            if method != OURS:
                style = {"marker": "os^Dv"[i % 5], "s": 45, "c": f"C{i % 10}"}
            axes.scatter(result.seconds, result.error, label=method, zorder=3, **style)
        times = [result.seconds for result in measured.values()]
        if case.target and case.rival in measured:
            times.append(case.target * measured[case.rival].seconds)
            axes.axvline(times[-1], color="grey", linestyle="--", label="target time")
        worst = max(result.error for result in measured.values())
        axes.set(xscale="log", xlim=(min(times) / 2, max(times) * 2), ylim=(0, 1.15 * worst))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left", fontsize=8, ncols=1 + len(measured) // 6)
    figure.savefig(path, dpi=110)


def _verdict(case: Case, ours: Result, rival: Result) -> str:
    if case.target is None:
        return ""
    wanted = f"at most {case.target:g}{', at a lower error' * case.lower_error}"
    if ours.note or rival.note:
        return f"{wanted}: not measured"
    accurate = ours.error < rival.error or not case.lower_error
    met = accurate and ours.seconds <= case.target * rival.seconds
    return f"{wanted}: {'met' if met else '**missed**'}"


def _hardware() -> str:
    about = Path("/proc/cpuinfo").read_text().partition("model name")[2]
    processor = about.partition("\n")[0].strip("\t :") or platform.machine()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{processor} ({os.cpu_count()} cores, {memory:.0f} GB), with Python "
        f"{platform.python_version()}, NumPy {version('numpy')} and SciPy {version('scipy')}"
    )
