"""What MkDocs needs to make a site of pages and docstrings that are written for the repository."""

import re
import textwrap
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    """Bring in the README as the first page, and the files outside docs/ that pages link to."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in [ROOT / "LICENSE", *ROOT.glob("examples/*.*")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """Follow those moves, and drop the comments around generated tables, which would join them."""
    markdown = markdown.replace("](../README.md", "](index.md").replace("](../", "](")
    return re.sub(r"^<!-- .* -->$", "", markdown, flags=re.M)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Give the closing example its heading. A result's type comes from the signature."""
        if obj.docstring:
            text, prompt, example = obj.docstring.value.partition("\n>>> ")
            text = text.replace("\nReturns:\n    ", "\nReturns:\n    : ")
            example = textwrap.indent(prompt + example, "    ")
            obj.docstring.value = f"{text}\nExamples:{example}" if prompt else text

    def on_class_instance(self, *, cls, **_):
        """Linen makes a dataclass of each module, which gives it its signature."""
        if "linen.Module" in map(str, cls.bases):
            name = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))

    def on_class(self, *, cls, **_):
        """A set shows its constructor. Its methods are described once, on `AbstractPolytope`."""
        if any(base.name == "AbstractPolytope" for base in cls.mro()):
            for member in cls.members.values():
                member.docstring = None
