"""Run the analyses of the manual's gallery on their whole data, print their output, and redraw their pictures.

    python scripts/gallery.py DATA [PAGE ...]

The figures that a block of code leaves open become the pictures that the page shows next, in order.
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[1] / "docs"
_CODE_OR_PICTURE = re.compile(r"```python\n(?P<code>.*?)```|!\[[^]]*\]\((?P<picture>[^)]+)\)", re.DOTALL)


def redraw(page: Path) -> None:
    """Run one page's code in the current folder, and write the pictures beside the page."""
    names = {"__name__": "example"}
    for found in _CODE_OR_PICTURE.finditer(page.read_text(encoding="utf-8")):
        if found["code"]:
            exec(compile(found["code"], page.name, "exec"), names)
        else:
            figure = pyplot.figure(pyplot.get_fignums()[0])
            figure.savefig(page.parent / found["picture"], dpi=110)
            pyplot.close(figure)
    pyplot.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with the files that docs/data.md lists")
    parser.add_argument("pages", type=Path, nargs="*", default=[DOCS / "tutorial.md", *DOCS.glob("gallery/*.md")])
    options = parser.parse_args()
    files, pages = list(options.data.resolve().iterdir()), [page.resolve() for page in options.pages]
    pd.set_option("display.width", 200, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for file in files:
            Path(file.name).symlink_to(file)
        for page in pages:
            print(f"\n{page.name}", flush=True)
            redraw(page)


if __name__ == "__main__":
    main()
