"""The Coulomb stress on faults whose throw is too small for the mesh to see."""
