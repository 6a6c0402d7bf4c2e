// A branching lymph vessel in a tissue of 100 x 80 pixels, meshed with about 2,170 triangles.
// `make meshes` writes it to pdeflow/examples/vessel.msh, and a coarse one for quick demos.
size = 3.05;

Point(1) = {0, 0, 0, size};
Point(2) = {100, 0, 0, size};
Point(3) = {100, 80, 0, size};
Point(4) = {0, 80, 0, size};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor

// The vessel's wall, anticlockwise from the foot of its trunk.
x[] = {47, 54, 55, 59, 70, 83, 90, 88, 78, 70, 71, 74, 69, 64, 61, 55, 49, 41, 33, 27, 23, 26, 22, 12, 10, 19, 30, 39, 44, 44};
y[] = { 7,  9, 20, 31, 36, 36, 39, 45, 45, 47, 56, 67, 71, 64, 50, 43, 42, 48, 58, 69, 66, 56, 51, 49, 43, 42, 44, 38, 28, 16};
For i In {0:#x[] - 1}
  Point(10 + i) = {x[i], y[i], 0, size};
EndFor
Spline(5) = {10:9 + #x[], 10};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("tissue", 1) = {1};
Physical Surface("vessel", 2) = {2};
