// A straight vessel, 30 mm long and 10 mm wide, that narrows to 6 mm at its middle.
SetFactory("OpenCASCADE");
For i In {0:20}
  Point(i + 1) = {1.5 * i, 5 - 2 * Exp(-((1.5 * i - 15) / 5)^2), 0};
EndFor
Point(22) = {30, 0, 0};
Point(23) = {0, 0, 0};
Spline(1) = {1:21};
Line(2) = {21, 22};
Line(3) = {22, 23};
Line(4) = {23, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Extrude {{1, 0, 0}, {0, 0, 0}, 2 * Pi} { Surface{1}; }
Mesh.MeshSizeMax = 1.6;
