"""Where a fit lives: its map, its domain, and the shapes and meshes in its plane."""

from functools import partial

import numpy as np
import shapely

from fem_fit.arguments.charting import as_crs
from fem_fit.geometry import (
    Box,
    Chart,
    Domain,
    Globe,
    Meshed,
    Outline,
    Projection,
    Sphere,
    Surface,
    Triangulation,
)
from fem_fit.geometry.breaks import Breaks, Traces
from fem_fit.geometry.meshed import Marks
from fem_fit.support.records import Tree, checked, restore_shapes, store_shapes

_KEEPS_AREAS = {"stereographic": False, "equal-area": True}


def store_chart(chart: Chart) -> Tree:
    if isinstance(chart, Sphere):
        found = {"kind": "sphere", "centre": (chart.meridian, 0.0), "unit": chart.unit}
        found |= {"components": "map" if chart.turns else "east-north"}
        return {"crs": chart.crs, "map": found | {"lifted": chart.lifts}}
    if not isinstance(chart, Projection):
        return {"crs": chart.crs, "map": None}
    kind = "equal-area" if chart.equal_area else "stereographic"
    axes = "map" if chart.turns else "east-north"
    return {"crs": chart.crs, "map": {"kind": kind, "centre": chart.centre, "components": axes}}


def restore_chart(tree: Tree) -> Chart:
    as_crs(tree["crs"])  # refuses one that PROJ does not know
    if (found := tree["map"]) is None:
        return Chart(tree["crs"])
    (lon, lat), turns = found["centre"], found["components"] == "map"
    if found["kind"] == "sphere":
        areas = {"m": False, "km": True}[found["unit"]]
        return Sphere(tree["crs"], turns, lon, areas, coupled=not found["lifted"])
    return Projection(tree["crs"], turns, (lon, lat), _KEEPS_AREAS[found["kind"]])


def store_domain(domain: Domain) -> Tree:
    corners = domain.user_corners
    tree = _store_shape(domain) | {"degrees": None if corners is None else corners.tolist()}
    tree |= {"rounded": True} if domain.is_rounded else {}
    return tree | {"breaks": _store_breaks(domain.breaks)} if domain.breaks else tree


def restore_domain(tree: Tree, chart: Chart) -> Domain:
    domain = _restore_shape(tree, chart).rounded(bool(tree.get("rounded")))
    if chart.projects and tree.get("degrees") is not None:
        box = Box(*tree["degrees"])
        domain.user_corners = checked(np.array([box.lower, box.upper]), np.float64, 2, domain.dim)
    if tree.get("breaks"):
        domain.breaks = _restore_breaks(tree["breaks"], domain)
    return domain


def _store_breaks(breaks: Breaks) -> Tree:
    traces = breaks.traces
    return {
        "given": store_shapes([traces.faults, traces.creases, traces.window]),
        "meshed": store_shapes([breaks.area, breaks.edge, breaks.faults, breaks.creases]),
        "slivers": store_shapes([breaks.slivers]),
        "gaps": breaks.gaps,
    }


def _restore_breaks(tree: Tree, domain: Domain) -> Breaks:
    given, meshed, slivers = (restore_shapes(tree[key]) for key in ("given", "meshed", "slivers"))
    finite = np.isfinite(shapely.get_coordinates([*given, *meshed, *slivers])).all()
    if not finite or domain.dim != 2 or np.any(shapely.get_type_id([*given[:2], *meshed[1:]]) != 5):
        raise ValueError("its faults and creases are not lines in a plane")
    area, edge, faults, creases = meshed
    box = domain.lower, domain.sides
    return Breaks(Traces(*given), *box, area, edge, faults, creases, slivers[0], int(tree["gaps"]))


def _store_shape(domain: Domain) -> Tree:
    if isinstance(domain, Box):
        return {"kind": "box", "lower": domain.lower.tolist(), "upper": domain.upper.tolist()}
    if isinstance(domain, Outline):
        bridged = domain.support is not domain.polygon
        return {
            "kind": "outline",
            "polygon": store_shapes([domain.polygon]),
            "support": store_shapes([domain.support]) if bridged else None,
            "covered": domain.is_covered,
            "from_box": domain.is_boxlike,
        }
    if isinstance(domain, Surface):
        return {"kind": "surface", "mesh": store_mesh(domain.mesh)}
    assert isinstance(domain, Meshed)
    marks = domain.marks
    return {
        "kind": "mesh",
        "mesh": store_mesh(domain.mesh),
        "refinable": domain.own_size is None,
        "facets": np.asarray(marks.facets, float),
        "facet_tags": np.asarray(marks.tags, int),
        "names": [[dim, name, tag] for (dim, name), tag in marks.names.items()],
        "overlaps": [[tag, groups] for tag, groups in marks.overlaps.items()],
    }


def _restore_shape(tree: Tree, chart: Chart) -> Domain:
    if tree["kind"] == "box":
        return Box(tree["lower"], tree["upper"]).on(chart)
    if tree["kind"] == "surface":
        return Surface(restore_mesh(tree["mesh"], surface=True)).on(chart)
    if tree["kind"] == "outline":
        kind = partial(Globe, chart) if isinstance(chart, Sphere) else Outline
        outline = kind(restore_shapes(tree["polygon"])[0], repair=False)
        outline.is_covered, outline.is_boxlike = tree["covered"], tree["from_box"]
        if tree["support"]:
            outline.support = restore_shapes(tree["support"])[0]
            shapely.prepare(outline.support)
        return outline.on(chart)
    tags = checked(tree["facet_tags"], np.int64, None)
    names = {(dim, name): tag for dim, name, tag in tree["names"]}
    overlaps = {tag: tuple(groups) for tag, groups in tree.get("overlaps", ())}
    facets = checked(tree["facets"], np.float64, len(tags), None, None)
    marks = Marks(facets, tags, names, overlaps)
    return Meshed(restore_mesh(tree["mesh"]), tree["refinable"], marks).on(chart)


def store_mesh(mesh: Triangulation) -> Tree:
    tags = None if mesh.tags is None else np.asarray(mesh.tags, int)
    return {"points": mesh.points, "cells": np.asarray(mesh.cells, int), "tags": tags}


def restore_mesh(tree: Tree, surface: bool = False) -> Triangulation:
    points, tags = checked(tree["points"], np.float64, None, 3 if surface else None), tree["tags"]
    cells = checked(tree["cells"], np.int64, None, points.shape[1] + 1 - surface)
    if cells.min() < 0 or cells.max() >= len(points):  # DOLFINx would not check
        raise ValueError("a cell names a point that is not there")
    mesh = Triangulation(
        points, cells, None if tags is None else checked(tags, np.int64, len(cells))
    )
    # DOLFINx ends the process on such a mesh.
    if mesh.dim not in (2, 3) or not np.all(mesh.signed_volumes != 0):
        raise ValueError("a cell has no volume")
    if np.bincount(mesh.facets.ravel()).max() > 2:
        raise ValueError("cells overlap")
    return mesh
