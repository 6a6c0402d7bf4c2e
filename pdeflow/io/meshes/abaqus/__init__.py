"""The input files of Abaqus and CalculiX.

`keywords` splits a file into keywords, and `deck` sorts them by part and instance. `model` places
the nodes and the elements, `sets` resolves the sets and the surfaces, and `reader` names the
groups.
"""
