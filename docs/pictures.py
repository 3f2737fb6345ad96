"""Redraw the manual's pictures from the present code, in docs/figures.

    python docs/pictures.py

It needs the `report` extra, and `chromium` and Poppler's `pdftoppm` on the PATH. The figures of
the replication come from benchmarks/replication.py.
"""

import io
import os
import subprocess
import tempfile
from pathlib import Path

from PIL import Image, ImageChops, ImageOps

from crsstat import crs, datasets, etable, frontier, policy, subgroups

FIGURES = Path(__file__).resolve().parent / "figures"
FORMULA = "saver ~ inc + age + fsize + marr + male | e401k"
PAGE = '<meta charset="utf-8"><body style="font: 15px sans-serif; width: {}px">{}'
CHROMIUM = (
    "chromium --headless --disable-gpu --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars --window-size=900,2000 "
    "--force-device-scale-factor=1.5"
)


def drawn(ax):
    file = io.BytesIO()
    ax.figure.savefig(file, dpi=130, facecolor="white", bbox_inches="tight")
    return Image.open(file)


def shown(summary, folder, width=720):
    """A table as a notebook shows it."""
    page, shot = folder / "table.html", folder / "table.png"
    page.write_text(PAGE.format(width, summary.as_html()), encoding="utf-8")
    command = [*CHROMIUM.split(), f"--user-data-dir={folder / 'profile'}", f"--screenshot={shot}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium will not start as root otherwise.
    subprocess.run([*command, page.as_uri()], check=True, capture_output=True)
    return Image.open(shot)


def first_page(pdf):
    command = ["pdftoppm", "-png", "-singlefile", "-r", "110", pdf]
    page = Image.open(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))
    return page.crop((0, 0, page.width, int(0.94 * page.height)))  # Without the page number.


def save(name, image):
    """Trim the margins, and keep few colours so that the file is small."""
    image = image.convert("RGB")
    image = ImageOps.expand(image.crop(ImageChops.invert(image).getbbox()), 14, "white")
    image = image.quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(FIGURES / f"demo-{name}.png", optimize=True)


def main(folder):
    data = datasets.load("k401")
    fit = crs(FORMULA, data)
    carried = crs(FORMULA.replace("saver", "nettfa"), data, rules=fit)
    plan = {"Under 40": "age < 40", "Well off": "inc > 50", "Men": "male == 1"}

    save("subgroup", drawn(fit.plot("subgroup")))
    save("effects", drawn(fit.plot("effects")))
    save("certainty", drawn(fit.certainty().plot()))
    save("balance", drawn(fit.plot("balance")))
    save("frontier", drawn(frontier(FORMULA, data).plot()))
    save("summary", shown(fit.summary(show=False), folder))
    varies = fit.heterogeneity()
    save("heterogeneity", shown(varies.summary(show=False), folder))
    save("sorted", drawn(varies.plot()))
    save("etable", shown(etable({"Saver": fit, "Assets": carried}), folder, width=600))
    save("stated", shown(subgroups(FORMULA, data, plan).summary(show=False), folder))
    chosen = policy("saver ~ inc + age + fsize + marr | e401k", data, budget=0.3, protected="marr")
    family = crs("saver + pira ~ inc + age + marr | e401k", data)
    save("plan", shown(chosen.summary(show=False), folder))
    save("budget", drawn(chosen.plot()))
    save("family", shown(family.summary(show=False), folder))
    save("brief", first_page(fit.report(folder / "brief.pdf", sensitivity=True)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
