"""VTK's XML formats for unstructured grids: `reader` joins the pieces that `grid_file` decodes."""
