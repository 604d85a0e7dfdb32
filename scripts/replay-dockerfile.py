"""Replay docker/Dockerfile where there is no Docker engine, and try what it built.

    debootstrap --variant=minbase trixie ROOT
    python3 scripts/replay-dockerfile.py ROOT

Run both as root. ROOT stands in for the base image, and the steps run in it by chroot. The
micromamba on PATH stands in for the one that the Dockerfile copies from its makers' image.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from string import Template

CHECKOUT = Path(__file__).resolve().parents[1]
HOST_CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")

# What a container has by default: its own processes, a few devices, and 64 MB of shared memory.
ENTER = """
set -e
root=$1 volume=$2 folder=$3 user=$4
shift 4
mount -t proc proc "$root/proc"
mount -o bind,ro /sys "$root/sys"
mount -t tmpfs -o size=64m shm "$root/dev/shm"
[ -z "$volume" ] || mount --bind "$volume" "$root/data"
exec chroot --userspec="$user" --groups= "$root" /usr/bin/env -i -C "$folder" "$@"
"""


class Image:
    """A root folder, and the settings that the Dockerfile has made so far."""

    def __init__(self, root: Path) -> None:
        self.root, self.folder, self.user = root, "/", "0:0"
        self.variables = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        self.command: list[str] = []

    def build(self, dockerfile: Path) -> None:
        # The host's trust, for a package index behind a proxy.
        shutil.copy(HOST_CERTIFICATES, self.root / "etc/host-certificates.crt")
        arguments = dict.fromkeys(("PIP_CERT", "MAMBA_SSL_VERIFY"), "/etc/host-certificates.crt")
        lines = (line for line in dockerfile.read_text().splitlines() if not line.startswith("#"))
        for step in filter(None, "\n".join(lines).replace("\\\n", "").splitlines()):
            print("==>", " ".join(step.split()), flush=True)
            match step.split(maxsplit=1):
                case ["FROM", _]:
                    pass
                case ["RUN", script]:
                    self.run(["sh", "-c", script], more=arguments)
                case ["ENV", pairs]:
                    self.variables |= self._pairs(pairs)
                case ["ARG", pairs]:
                    arguments |= self._pairs(pairs)
                case ["COPY", paths] if paths.startswith("--from="):
                    _, program, target = paths.split()
                    name = Path(program).name
                    self._copy(shutil.which(name) or sys.exit(f"Put {name} on PATH."), target)
                case ["COPY", paths]:
                    self._copy(*paths.split())
                case ["USER", user]:
                    self.user = user
                case ["WORKDIR", folder]:
                    self.folder = folder
                case ["CMD", command]:
                    self.command = json.loads(command)
                case _:
                    sys.exit(f"Cannot replay {step!r}. Add its instruction to {__file__}.")

    def run(
        self, command: list[str], volume: str = "", user: str = "", more: dict | None = None
    ) -> None:
        variables = [f"{name}={value}" for name, value in (self.variables | (more or {})).items()]
        isolated = ["unshare", "--mount", "--pid", "--ipc", "--kill-child", "sh", "-c", ENTER, "sh"]
        where = [str(self.root), volume, self.folder, user or self.user]
        if subprocess.run([*isolated, *where, *variables, *command]).returncode:
            sys.exit(f"Failed: {shlex.join(command)}")

    def kernels(self) -> set[Path]:
        cache = self.root / self.variables["XDG_CACHE_HOME"].lstrip("/")
        return {*cache.rglob("*.so"), *cache.rglob("*.nbc")}

    def _pairs(self, text: str) -> dict[str, str]:
        expanded = Template(text).substitute(self.variables)
        return dict(pair.split("=", 1) for pair in shlex.split(expanded))

    def _copy(self, *paths: str) -> None:
        target = self.root / paths[-1].lstrip("/")
        target.mkdir(parents=True, exist_ok=True)
        for source in (CHECKOUT / path for path in paths[:-1]):
            if source.is_dir():
                skip = shutil.ignore_patterns("__pycache__")
                shutil.copytree(source, target, ignore=skip, dirs_exist_ok=True)
            else:
                shutil.copy(source, target)


def try_demo(image: Image, user: str, ranks: int) -> None:
    """The default command, into a mounted folder of the user's, with nothing left to compile."""
    print(f"==> the demo as {user} on {ranks} rank(s)", flush=True)
    launcher, before = ["mpirun", "-n", str(ranks)] * (ranks > 1), image.kernels()
    with tempfile.TemporaryDirectory() as volume:
        os.chown(volume, *map(int, user.split(":")))
        image.run([*launcher, "fem-fit", "doctor"], volume, user)
        image.run([*launcher, *image.command], volume, user)
        if not all(Path(volume, name).is_file() for name in ("terrain.png", "terrain.vtu")):
            sys.exit("The demo's files are not in the mounted folder.")
    if late := image.kernels() - before:
        sys.exit(f"Not compiled ahead: {', '.join(path.name for path in late)}")


def main() -> None:
    if len(sys.argv) != 2 or os.geteuid() or not Path(sys.argv[1], "etc/debian_version").exists():
        sys.exit(__doc__)
    image = Image(Path(sys.argv[1]).resolve())
    if image.root == Path("/"):
        sys.exit("ROOT is this machine's own root. Give a folder that debootstrap made.")
    image.build(CHECKOUT / "docker/Dockerfile")
    stranger = "54321:54321"  # as --user gives: no name and no home
    for user, ranks in ((image.user, 1), (stranger, 1), (stranger, 2)):
        try_demo(image, user, ranks)
    print("The replay passed.")


if __name__ == "__main__":
    main()
