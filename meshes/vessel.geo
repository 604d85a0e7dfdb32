// A vessel that bends back on itself: half a torus with two straight legs.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 0.6, 0.4, Pi};
Cylinder(2) = {0.6, 0, 0, 0, -1.5, 0, 0.4};
Cylinder(3) = {-0.6, 0, 0, 0, -1.5, 0, 0.4};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2, 3}; Delete; }
Mesh.MeshSizeMax = 0.3;
Mesh.MeshSizeFromCurvature = 12;
