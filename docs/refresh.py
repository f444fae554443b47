"""Runs the code in these pages, and rewrites what they show of it: python docs/refresh.py [pages]

A text block right after a Python block gets what that block prints. An image right after either
gets the block's last figure.
"""

import contextlib
import io
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```(?P<text>\n\n```text\n.*?^```)?"
    r"(?P<image>\n\n!\[[^\]]*\]\((?P<file>[^)]*)\))?",
    re.M | re.S,
)


def refreshed(folder: Path, names: dict[str, Any], example: re.Match[str]) -> str:
    plt.close("all")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(example["code"], names)
    if example["file"] and plt.get_fignums():
        plt.savefig(folder / example["file"], dpi=100)
    lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    text = f"\n\n```text\n{lines}```" if example["text"] else ""
    return f"```python\n{example['code']}```{text}{example['image'] or ''}"


if __name__ == "__main__":
    matplotlib.use("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    for page in map(Path, sys.argv[1:]) if sys.argv[1:] else Path(__file__).parent.glob("*.md"):
        text = EXAMPLE.sub(partial(refreshed, page.parent, {}), page.read_text("utf-8"))
        page.write_text(text, "utf-8")
