"""Build the site in build/site, and fail on any warning or broken link. `make docs` runs this.

The README is the home page, and its table of pages is the menu. The reference is written from
the package's public names, the classes that they return, and the command line's help.
"""

import contextlib
import html
import inspect
import io
import os
import re
import shutil
import sys
from pathlib import Path
from urllib.parse import unquote

import crsstat
from crsstat import errors
from crsstat.cli.flags import make_parser

ROOT = Path(__file__).resolve().parents[1]
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"
COPIED = ["CITATION.cff", "data/*.md", "docs/*.md", "docs/figures/*", "vignettes/*.md"]
NOTEBOOKS = "vignettes/*.ipynb"


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("crsstat")


def has_members(thing):
    """Whether users call its methods. A search's options and an error are only passed around."""
    return inspect.isclass(thing) and not issubclass(thing, crsstat.Method | Exception)


def returned_by(thing):
    """The package's classes that a function, or a public member of a class, says it returns."""
    members = [thing]
    if has_members(thing):
        members = [member for name, member in inspect.getmembers(thing) if name[0] != "_"]
    for member in members:
        function = inspect.unwrap(member.fget if isinstance(member, property) else member)
        if inspect.isfunction(function):
            for word in re.findall(r"\w+", str(function.__annotations__.get("return"))):
                found = function.__globals__.get(word)
                if inspect.isclass(found) and is_ours(found) and word[0] != "_":
                    yield found


def documented():
    """Each thing that gets a page of the reference, by its name."""
    names = {name: getattr(crsstat, name) for name in crsstat.__all__ if name[0] != "_"}
    waiting = list(names.values())
    while waiting:
        for found in returned_by(waiting.pop()):
            if found not in names.values():
                names[found.__name__] = found
                waiting.append(found)
    # The kinds of error and warning share one page.
    return {name: thing for name, thing in names.items() if not is_error(thing)}


def is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception) and is_ours(thing)


def entry(thing):
    """The autodoc directive for a module, a function or a class."""
    if inspect.ismodule(thing):
        return f".. automodule:: {thing.__name__}\n   :members:\n"
    path = f"{thing.__module__}.{thing.__name__}"
    if inspect.isfunction(thing):
        return f".. autofunction:: {path}\n"
    # Only a class that users make themselves shows its arguments.
    text = f".. autoclass:: {path}{'' if 'Parameters' in thing.__doc__ else '()'}\n"
    if has_members(thing) or thing is crsstat.Method:
        text += "   :members:\n   :inherited-members: tuple\n"
    return text


def help_text(*command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        make_parser().parse_args([*command, "--help"])
    return printed.getvalue()


def append(page, text):
    with (SOURCE / page).open("a", encoding="utf-8") as file:
        file.write(text)


def menu(pages, *options):
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def write_reference():
    things = documented()
    # Functions first. Folders keep `frontier` and `Frontier` apart where case is ignored.
    pages = {
        f"{'classes' if inspect.isclass(things[name]) else 'functions'}/{name}": entry(things[name])
        for name in sorted(things, key=lambda name: (inspect.isclass(things[name]), name))
    }
    pages["classes/Errors"] = "\n".join(entry(e) for _, e in inspect.getmembers(errors, is_error))
    for page, text in pages.items():
        title = Path(page).name
        (SOURCE / "docs" / page).parent.mkdir(exist_ok=True)
        append(f"docs/{page}.rst", f"{title}\n{'=' * len(title)}\n\n{text}")
    append("docs/api.md", "\n## Every name\n" + menu(pages, ":maxdepth: 1"))

    os.environ["COLUMNS"] = "88"
    append("docs/cli.md", "\n## Every flag\n")
    for command in re.search(r"\{(.*?)\}", help_text())[1].split(","):
        append("docs/cli.md", f"\n### crsstat {command}\n\n```text\n{help_text(command)}```\n")


def write_menus():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    append("index.md", readme)
    for caption, cell in re.findall(r"^\| (.+?) \| (.+) \|$", readme.split("## Doc")[1], re.M):
        if pages := re.findall(r"\]\((.+?)\.md\)", cell):
            append("index.md", menu(pages, ":hidden:", f":caption: {caption}"))
    append("vignettes/README.md", menu(sorted(p.stem for p in ROOT.glob(NOTEBOOKS)), ":hidden:"))
    codebooks = sorted(f"../data/{page.stem}" for page in ROOT.glob("data/*.md"))
    append("docs/data.md", menu(codebooks, ":hidden:"))


def broken_links():
    """Links within the built site whose file or anchor is missing."""
    pages = {page: page.read_text(encoding="utf-8") for page in SITE.rglob("*.html")}
    for page, text in pages.items():
        for link in set(re.findall(r'(?:href|src)="(?!\w+:)([^"]*)"', text)):
            path, _, anchor = unquote(html.unescape(link)).partition("#")
            path = path.partition("?")[0]
            target = (page.parent / path).resolve() if path else page
            if not target.exists() or (anchor and f'id="{anchor}"' not in pages.get(target, "")):
                yield f"{page.relative_to(SITE)}: broken link to {link}"


def main():
    from sphinx.cmd.build import build_main

    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    for file in (file for pattern in [*COPIED, NOTEBOOKS] for file in ROOT.glob(pattern)):
        copy = SOURCE / file.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    # The data's licence is written as the last section of a codebook. Here it is a page.
    licence = SOURCE / "data" / "LICENSE.md"
    licence.write_bytes(licence.read_bytes().removeprefix(b"#"))
    write_menus()
    write_reference()
    if build_main(["-qW", "-j", "2", "-c", str(ROOT / "docs"), str(SOURCE), str(SITE)]):
        sys.exit("Sphinx warned. Its paths are those of copies, so mend the originals.")
    if broken := list(broken_links()):
        sys.exit("\n".join(broken))
    print(f"Open {SITE / 'index.html'}")


if __name__ == "__main__":
    main()
