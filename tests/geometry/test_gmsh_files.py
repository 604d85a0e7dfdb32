"""Meshes that Gmsh wrote, with their physical groups."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.geometry.mesher import read_gmsh

PLANE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;
Physical Surface("left", 1) = {1}; Physical Surface("all", 2) = {1, 2};
Physical Curve("west", 7) = {4}; Physical Curve("walls", 8) = {1, 4};
Mesh.MeshSizeMax = 0.5;
"""
SOLID = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1}; Coherence;
Physical Volume("left", 1) = {1}; Physical Volume("all", 2) = {1, 2};
Mesh.MeshSizeMin = 1;
"""
WRITE = """import gmsh
gmsh.initialize(); gmsh.open("plane.geo"); gmsh.model.mesh.generate(2)
for version in (4.1, 2.2):
    for binary in (0, 1):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(f"{version}-{binary}.msh")
"""
# Other programs write version 2 with one entity for all, and a group for each element.
ONE_ENTITY = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 3 1 0\n$EndNodes
$Elements\n2\n1 2 2 5 1 1 2 3\n2 2 2 6 1 2 4 3\n$EndElements
"""


@pytest.fixture(scope="module")
def meshes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gmsh")
    (folder / "plane.geo").write_text(PLANE)
    (folder / "solid.geo").write_text(SOLID)
    subprocess.run([sys.executable, "-c", WRITE], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("name", ["4.1-0.msh", "2.2-0.msh", "2.2-1.msh"])
def test_an_entity_is_in_all_of_its_groups(name, meshes):
    domain = read_gmsh(meshes / name)
    areas = [domain.area_of(domain.tag(group, 2)).area for group in ("left", "all")]
    assert_allclose([*areas, domain.measure], [1, 3, 3])
    for group, length in (("west", 1), ("walls", 2)):
        ends = domain.marks.facets[domain.marks.tags == domain.tag(group, 1)]
        assert_allclose(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum(), length)
    with pytest.raises(ff.InputError, match=r"their tags are \[1, 2, 'left', 'all'\]"):
        domain.tag(3, 2)


def test_totals_over_volumes_that_overlap(meshes, tmp_path):
    fit = ff.fit(
        ff.Totals(["left", "all"], [2.0, 6.0]),
        domain=meshes / "solid.geo",
        space=ff.Lagrange(1, 10),
    )
    assert_allclose(fit([[0.3, 0.5, 0.5], [2.5, 0.2, 0.7]]), 2, rtol=1e-6)
    fit.save(tmp_path / "a.fit")
    assert_allclose(ff.load(tmp_path / "a.fit").integrate([2, "left"]), [6, 2], rtol=1e-6)


def test_groups_of_single_elements_and_a_script_beside_them(tmp_path):
    (path := tmp_path / "a.msh").write_text(ONE_ENTITY)
    (tmp_path / "a.msh.opt").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    domain = read_gmsh(path)
    assert_allclose([domain.area_of(5).area, domain.area_of(6).area], [0.5, 1.5])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("start", ["", "// $MeshFormat\n", "/*\n$MeshFormat\n4.1 0 8\n*/\n"])
def test_a_mesh_never_runs_as_a_script(start, tmp_path):
    (path := tmp_path / "a.MSH").write_text(f'{start}Printf("ran") > "{tmp_path}/ran"; // $EndX\n')
    with pytest.raises(ff.InputError, match="no Gmsh mesh"):
        read_gmsh(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["4.1-0.msh", "4.1-1.msh", "2.2-1.msh"])
def test_a_cut_mesh_is_refused(name, meshes, tmp_path):
    (path := tmp_path / "a.msh").write_bytes((meshes / name).read_bytes()[:-16])
    with pytest.raises(ff.InputError, match="cut short"):
        read_gmsh(path)
