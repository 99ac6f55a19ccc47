// Two round basins joined by a corridor.
size = 0.25;
radius = 8;
centre = 13;     // the basins lie at x = -centre and x = centre
half_width = 1.5;
mouth = centre - Sqrt(radius^2 - half_width^2);

Point(1) = {-mouth, -half_width, 0, size};
Point(2) = {mouth, -half_width, 0, size};
Point(3) = {centre + radius, 0, 0, size};
Point(4) = {mouth, half_width, 0, size};
Point(5) = {-mouth, half_width, 0, size};
Point(6) = {-centre - radius, 0, 0, size};
Point(7) = {centre, 0, 0, size};
Point(8) = {-centre, 0, 0, size};

Line(1) = {1, 2};
Circle(2) = {2, 7, 3};
Circle(3) = {3, 7, 4};
Line(4) = {4, 5};
Circle(5) = {5, 8, 6};
Circle(6) = {6, 8, 1};
Line(7) = {1, 5};
Line(8) = {2, 4};

Curve Loop(1) = {5, 6, 7};
Curve Loop(2) = {1, 8, 4, -7};
Curve Loop(3) = {2, 3, -8};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Curve("shore") = {1:6};
Physical Surface("west") = {1};
Physical Surface("corridor") = {2};
Physical Surface("east") = {3};
