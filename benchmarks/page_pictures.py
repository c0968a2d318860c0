"""Draw the pictures of the report that the docs show. It needs timm, scikit-image and Chromium."""

import argparse
import contextlib
import shutil
import subprocess
from pathlib import Path

from nnrare.cli import main as nnrare

_PHOTOGRAPHS = ("astronaut.png", "chelsea.png", "coffee.png", "rocket.jpg")
# Each picture's audit, and its height in pixels.
_PAGES = {
    "photographs": (
        "timm:resnet18.a1_in1k --data photos/ --index all --noise gaussian:0.045 --max-evaluations 3000",
        1075,
    ),
    "report": ("--index 0:200 --rtol 0.2", 1435),
}


def main() -> None:
    import skimage.data

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(_PAGES), nargs="+", default=list(_PAGES))
    parser.add_argument("--work", type=Path, default=Path("out"), help="where the results are kept, and resumed from")
    options, images = parser.parse_args(), Path("docs/images").absolute()
    (options.work / "photos").mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(options.work):
        for name in _PHOTOGRAPHS:
            shutil.copy(Path(skimage.data.data_dir, name), "photos")
        for name in options.only:
            audit, height = _PAGES[name]
            if nnrare(["audit", *audit.split(), "--out", f"{name}.jsonl", "--report", f"{name}.html"]):
                raise SystemExit(1)
            view = ["--hide-scrollbars", f"--window-size=1100,{height}", f"--screenshot={images / name}.png"]
            subprocess.run(
                ["chromium", "--headless", "--no-sandbox", *view, f"{name}.html"], check=True, capture_output=True
            )


if __name__ == "__main__":
    main()
