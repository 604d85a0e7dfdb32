"""fem_fit against its peers in one run: error, time and peak memory.

Run: make bench, or python benchmarks/compare.py [case ...] [--peers all]
"""

import argparse
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

import scoreboard
from cases import CASES, DEFAULT, Case
from measure import Job, Result, measure
from methods import METHODS, OURS


def compare(case: Case, arguments: argparse.Namespace) -> Iterator[tuple[str, Result]]:
    problems = [case.make(seed, case.size) for seed in range(arguments.seeds or case.seeds)]
    small = case.make(0, 20 if case.problem == "areal" else 200)
    wanted = arguments.peers or [case.rival or "all"]
    peers = {name: own for name, own in case.peers.items() if name in wanted or "all" in wanted}
    # Which forms fem_fit compiles depends on the data, so only the case itself fills its caches.
    primed = measure(Job(OURS, case.ours, problems, small), arguments.limit)
    for method, settings in ({OURS: case.ours} | peers).items():
        if method == OURS and primed.note:
            yield method, primed
            continue
        job = Job(method, settings, problems, small)
        runs = [measure(job, arguments.limit) for _ in range(arguments.repeat)]
        yield method, min(runs, key=lambda run: (not run.note, run.seconds))  # failures show


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number above 0")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "cases",
        nargs="*",
        metavar="case",
        help=f"all, or any of {', '.join(CASES)}; default: the first {len(DEFAULT)}",
    )
    add(
        "--peers",
        nargs="+",
        choices=["all", "none", *(name for name in METHODS if name != OURS)],
        metavar="PEER",
        help="all, none, or names in peer_settings.toml; default: the target's peer, or else all",
    )
    add("--repeat", type=_count, default=1, help="runs of each method, of which the fastest counts")
    add("--seeds", type=_count, help="draws to average; default: 10 for the horseshoe, else 1")
    add("--limit", type=float, default=600, help="seconds for each run (600)")
    add("--output", type=Path, default=Path(__file__).with_name("results"), help="a folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {"all", *CASES}:
        parser.error(f"there is no case {min(unknown)}. Choose from {', '.join(CASES)}.")

    arguments.output.mkdir(parents=True, exist_ok=True)
    command = shlex.join(["python", "benchmarks/compare.py", *sys.argv[1:]])
    results: scoreboard.Results = {}
    for name in CASES if "all" in arguments.cases else arguments.cases or DEFAULT:
        results[name] = {}
        for method, result in compare(CASES[name], arguments):
            results[name][method] = result
            said = result.note or f"error {result.error:.3g} in {result.seconds:.3g} s"
            print(f"{name}, {method}: {said}", file=sys.stderr)
        # After each case, so that an interrupted run leaves what it has.
        (arguments.output / "compare.md").write_text(scoreboard.table(results, command))
        scoreboard.plot(results, arguments.output / "compare.png")
    print(scoreboard.table(results, command))
    print(f"Wrote compare.md and compare.png in {arguments.output}", file=sys.stderr)
    return any(r.note.startswith("failed") for found in results.values() for r in found.values())


if __name__ == "__main__":
    sys.exit(main())
