"""Images, as measured data or as the marks of regions.

`image` has the public reader, and `description` says how a file is understood. `formats` opens a
file with `tiff`, `png`, `jpeg` or `npy`, each of which gives a `Frame`: the stored numbers and what
the file says about them. `imagej`, `gdal` and `orientation` read such metadata. `planes` turns one
channel of a frame into values, and `region` lays the pixels over a mesh. Only `region` imports
DOLFINx.
"""
