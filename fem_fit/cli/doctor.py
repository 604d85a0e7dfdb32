"""`fem-fit doctor`: what is installed, what is missing, and how to mend it."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict, replace

from fem_fit.cli.checks import UNWRITABLE, Finding, examine
from fem_fit.support.launcher import is_first_process


def run(arguments: Namespace) -> int:
    """Print the findings; the exit status is 1 if one of them is a problem. Collective."""
    findings = list(examine())
    if arguments.compile:  # fits can do without a cache, but compiling ahead cannot
        findings = [
            replace(f, status="problem") if f.found.endswith(UNWRITABLE) else f for f in findings
        ]
    findings = _of_all_ranks(findings)
    healthy = not _problems(findings)
    if arguments.compile and healthy:
        from fem_fit.cli.console import run_command
        from fem_fit.cli.warm_up import compile_kernels

        return run_command(compile_kernels, arguments)
    if not is_first_process():
        return 0  # on a failure here, the launcher would kill the first before it has printed
    report = {"ok": healthy, "findings": [*map(asdict, findings)]}
    print(json.dumps(report, indent=2) if arguments.json else _as_text(findings))
    return 0 if healthy else 1


def _problems(findings: list[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.status == "problem"]


def _of_all_ranks(findings: list[Finding]) -> list[Finding]:
    """Adds the problems of other nodes, which may lack the compiler or the caches of the first."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None:
        return findings
    first, *others = mpi.COMM_WORLD.allgather(findings)
    known = set(first)
    for rank, theirs in enumerate(others, 1):
        for problem in _problems(theirs):
            if problem not in known:
                known.add(problem)
                found = f"on rank {rank}: {problem.found}"
                first.append(Finding(problem.name, found, "problem", problem.remedy))
    return first


def _as_text(findings: list[Finding]) -> str:
    lines = []
    for finding in findings:
        lines.append(f"{finding.status:<9}{finding.name:<13}{finding.found}")
        if finding.remedy:
            lines.append(f"{'':<22}{finding.remedy}")
    names = ", ".join(dict.fromkeys(problem.name for problem in _problems(findings)))
    return "\n".join([*lines, "", f"To mend: {names}." if names else "Ready to fit."])
