// A square without its upper right quarter.
size = 0.25;
side = 20;

Point(1) = {0, 0, 0, size};
Point(2) = {side, 0, 0, size};
Point(3) = {side, side / 2, 0, size};
Point(4) = {side / 2, side / 2, 0, size};
Point(5) = {side / 2, side, 0, size};
Point(6) = {0, side, 0, size};

For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("outer") = {1, 2, 5, 6};
Physical Curve("notch") = {3, 4};
Physical Surface("habitat") = {1};
