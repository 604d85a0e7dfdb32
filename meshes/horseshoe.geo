// Ramsay's horseshoe: two arms that lie close together but are far apart through the domain.
inner = 0.1; outer = 0.9; middle = 0.5; length = 3; h = 0.25;

Point(1) = {0, 0, 0, h};
Point(2) = {0, outer, 0, h};        Point(3) = {-outer, 0, 0, h};  Point(4) = {0, -outer, 0, h};
Point(5) = {length, -outer, 0, h};  Point(6) = {length, -middle, 0, h};
Point(7) = {length + 0.4, -middle, 0, h};                          Point(8) = {length, -inner, 0, h};
Point(9) = {0, -inner, 0, h};       Point(10) = {-inner, 0, 0, h}; Point(11) = {0, inner, 0, h};
Point(12) = {length, inner, 0, h};  Point(13) = {length, middle, 0, h};
Point(14) = {length + 0.4, middle, 0, h};                          Point(15) = {length, outer, 0, h};

Circle(1) = {2, 1, 3};     Circle(2) = {3, 1, 4};     Line(3) = {4, 5};
Circle(4) = {5, 6, 7};     Circle(5) = {7, 6, 8};     Line(6) = {8, 9};
Circle(7) = {9, 1, 10};    Circle(8) = {10, 1, 11};   Line(9) = {11, 12};
Circle(10) = {12, 13, 14}; Circle(11) = {14, 13, 15}; Line(12) = {15, 2};
Curve Loop(1) = {1:12};
Plane Surface(1) = {1};
