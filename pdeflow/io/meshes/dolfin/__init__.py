"""The XML format of legacy DOLFIN: `reader` reads a mesh, and `markers` the groups beside it."""
