"""The peers that are programs, GMT and R's mgcv. They leave files in the working folder."""

import subprocess
from pathlib import Path

import numpy as np
import shapely
from problems import Array, Field, Problem, nodes

R_STARTUPS: list[float] = []  # seconds, left out of the timings as Python's imports are
_GRID_HEADER = 892  # bytes, in GMT's native format
_R_SCRIPT = """
suppressMessages(library(mgcv)); invisible(loadNamespace("Matrix")); startup <- proc.time()
load <- function(name, columns) setNames(as.data.frame(matrix(
  readBin(name, "double", file.size(name) / 8), ncol = length(columns), byrow = TRUE)), columns)
axes <- c("x", "y", "z")[1:{dim}]
d <- load("points", axes); values <- load("values", 1:{components}); test <- load("test", axes)
if (file.exists("knots")) {{
  knots <- load("knots", axes); bnd <- list(as.list(load("ring", axes)))
}}
out <- sapply(values, function(v) {{ d$v <- v; as.vector(predict({model}, test)) }})
writeBin(c(startup[["elapsed"]], t(out)), "out")
"""


def gmt_surface(p: Problem, blocks: int, tension: float, width: float = 0) -> Field:
    """blockmean + surface; given a `width`, grid at block spacing, grdfilter and grdsample."""
    box, cells = "-R0/1/0/1", len(p.axes[0]) - 1
    data = np.column_stack([p.points, p.values]).tobytes()
    means = _gmt(f"blockmean {box} -I{1 / blocks} -bi3d -bo3d", data)
    _gmt(f"surface {box} -I{1 / (blocks if width else cells)} -T{tension} -bi3d -Gz.bin=bf", means)
    if width:
        _gmt(f"grdfilter z.bin=bf -D0 -Fg{width} -Gsmooth.bin=bf")
        _gmt(f"grdsample smooth.bin=bf -I{1 / cells} -Gz.bin=bf")
    grid = np.fromfile("z.bin", np.float32, offset=_GRID_HEADER).reshape(cells + 1, -1)[::-1].T
    return lambda x: grid.ravel() if x is p.test else grid[tuple(np.rint(x * cells).astype(int).T)]


def gmt_gpsgridder(p: Problem, modes: int, fudge: float, poisson: float) -> Field:
    """A truncated SVD with `modes` singular values. The fit happens as the field is evaluated."""

    def predict(x: Array) -> Array:
        np.savetxt("data.txt", np.column_stack([p.points, p.values]))
        np.savetxt("nodes.txt", x, "%.9g")
        out = _gmt(f"gpsgridder data.txt -Nnodes.txt -S{poisson} -Fd{fudge} -Cn{modes} -bo4d")
        return np.frombuffer(out).reshape(-1, 4)[:, 2:]

    return predict


def mgcv_tp(p: Problem, k: int, method: str) -> Field:
    fit = "bam" if method == "fREML" else "gam"
    return _mgcv(p, f"{fit}(v ~ s({_axes(p)}, k={k}), data=d, method='{method}')")


def mgcv_te(p: Problem, k: int, discrete: int) -> Field:
    return _mgcv(p, f"bam(v ~ te({_axes(p)}, k={k}), data=d, discrete={discrete})")


def mgcv_soap(p: Problem, k: int, method: str) -> Field:
    """A soap film on the horseshoe, with 32 interior knots and `k` boundary basis functions."""
    nodes((np.linspace(-0.5, 3, 8), np.array([-0.6, -0.3, 0.3, 0.6]))).tofile("knots")
    shapely.get_coordinates(p.boundary).tofile("ring")
    smooth = f"s(x, y, k={k}, bs='so', xt=list(bnd=bnd))"
    return _mgcv(p, f"gam(v ~ {smooth}, knots=knots, data=d, method='{method}')")


def _gmt(command: str, data: bytes | None = None) -> bytes:
    words = ["gmt", *command.split(), "-Vq"]
    return subprocess.run(words, input=data, stdout=subprocess.PIPE, check=True).stdout


def _axes(p: Problem) -> str:
    return ",".join("xyz"[: len(p.axes)])


def _mgcv(p: Problem, model: str) -> Field:
    """`model` for each component. The fit happens as the field is evaluated."""

    def predict(x: Array) -> Array:
        for name, array in {"points": p.points, "values": p.values, "test": x}.items():
            array.tofile(name)
        script = _R_SCRIPT.format(dim=len(p.axes), components=p.values[0].size, model=model)
        Path("fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], check=True)
        out = np.fromfile("out")
        R_STARTUPS.append(out[0])
        return out[1:].reshape(-1, *p.values.shape[1:])

    return predict
