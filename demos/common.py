"""The command line that all demos share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure


def settings() -> argparse.Namespace:
    """`small`, `out` and `data`; in a notebook, their defaults."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--small", action="store_true", help="run in seconds, as the tests do")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for figures")
    parser.add_argument("--data", type=Path, help="measurements to use in place of simulated ones")
    return parser.parse_known_args()[0]


def figure_saver(folder: Path) -> Callable[[Figure, str], None]:
    """A function that saves a figure under a name, and says where."""

    def save(figure: Figure, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110)
        print(f"saved {folder / name}.png")

    return save
