"""MkDocs hooks: the README as the front page, and a reference made from the docstrings."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import opfrelax

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
    names = sorted(opfrelax.__all__, key=lambda name: (name[0].isupper(), name))
    reference = "\n\n".join(["# Reference", *(f"::: opfrelax.{name}" for name in names)])
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "reference.md", content=reference))
    return files


def on_page_markdown(markdown, page, config, files):
    """The site does not hold the source, so a link to it becomes its text."""
    folder = Path(config.docs_dir, page.file.src_uri).parent

    def unlink(link):
        inside = (folder / link[2]).resolve().is_relative_to(Path(config.docs_dir).resolve())
        return link[0] if inside else link[1]

    return re.sub(r"\[([^\]]+)\]\((\.\./[^)]+)\)", unlink, markdown)
