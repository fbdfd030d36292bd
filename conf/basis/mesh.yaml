_target_: jointpp.Mesh
vertices: 150  # a count, or [x, y] pairs
triangles: null  # for those pairs, three of them a row
