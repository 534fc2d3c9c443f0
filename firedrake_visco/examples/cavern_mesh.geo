// A cavern in a bed of salt, around its axis. Make the mesh with: gmsh -2 cavern_mesh.geo
radius = 70; roof = -650; floor = -950; salt = -400; bottom = -3000; far = 6000;

Point(1) = {0, 0, 0, 300};
Point(2) = {0, salt, 0, 220};
Point(3) = {0, roof + radius, 0, 55};
Point(4) = {0, roof, 0};
Point(5) = {radius, roof, 0, 55};
Point(6) = {radius, floor, 0, 55};
Point(7) = {0, floor, 0};
Point(8) = {0, floor - radius, 0, 55};
Point(9) = {0, bottom, 0, 2500};
Point(10) = {far, bottom, 0, 3000};
Point(11) = {far, salt, 0, 2500};
Point(12) = {far, 0, 0, 2500};

Line(1) = {1, 2}; Line(2) = {2, 3}; Circle(3) = {3, 4, 5}; Line(4) = {5, 6}; Circle(5) = {6, 7, 8}; Line(6) = {8, 9};
Line(7) = {9, 10}; Line(8) = {10, 11}; Line(9) = {11, 12}; Line(10) = {12, 1}; Line(11) = {2, 11};
Curve Loop(1) = {1, 11, 9, 10}; Plane Surface(1) = {1};
Curve Loop(2) = {2:8, -11}; Plane Surface(2) = {2};

Physical Surface("cover") = {1};
Physical Surface("salt") = {2};
Physical Curve("top") = {10};
Physical Curve("cavern") = {3:5};
Physical Curve("bottom") = {7};
Physical Curve("far") = {8, 9};
