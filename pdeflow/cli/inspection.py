"""`pdeflow inspect`: shows how a table, an image or a mesh is understood."""

from collections.abc import Callable, Sequence
from pathlib import Path

from pdeflow.cli.arguments import keyword_arguments
from pdeflow.io.files import existing_file
from pdeflow.io.images.description import describe_image, is_image_file
from pdeflow.io.mesh_recognition import is_mesh_file
from pdeflow.io.tables.description import describe_table
from pdeflow.stack import require_stack


def inspect_file(name: Path, options: Sequence[str]) -> str:
    """Return the description of a file.

    Args:
        name: The file.
        options: The arguments of its reader, as KEY=VALUE pairs.

    Raises:
        InputError: If the file cannot be read, or if its reader has no such option.
        MissingStackError: If it is a mesh, and DOLFINx is missing.
    """
    file = existing_file(name, "file")
    describe = _describer(file)
    lines = describe(file, **keyword_arguments(options, describe, "option", skip=1))
    return "\n".join(lines)


def _describer(file: Path) -> Callable[..., list[str]]:
    if is_image_file(file):
        return describe_image
    if not is_mesh_file(file):
        return describe_table
    require_stack()
    from pdeflow.io.meshes.description import describe_mesh

    return describe_mesh
