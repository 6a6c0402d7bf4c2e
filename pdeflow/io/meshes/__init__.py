"""Meshes with named groups, from the files of mesh generators.

A file is read in four steps, of which all but the last run on the root rank alone:

1. `formats` picks a reader, which turns the file into the plain arrays of `arrays`.
2. `loading` checks the cells, finds the members of the groups and collects the doubts. This is what
   `description` shows.
3. `prepare` brings the result into the form that DOLFINx takes.
4. `mesh` distributes the mesh and its groups.
"""

from pdeflow.stack import require_stack

require_stack()
