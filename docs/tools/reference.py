"""MkDocs hooks: the README as the front page, and a reference page for each public module."""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from public import MODULES, public_objects

README = Path(__file__).parents[2] / "README.md"
_SHARED_ENTRY = re.compile(r"^ {4}(\w+(?:, \w+)+):(.*(?:\n {8}.*)*)", re.M)


class Tidy(griffe.Extension):
    """Adjusts what mkdocstrings reads from the source."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            # griffe shows doctests as code only under the plural, and wants one argument an entry.
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
            obj.docstring.value = _SHARED_ENTRY.sub(_one_entry_each, text)


def _one_entry_each(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))


def on_config(config: MkDocsConfig) -> None:
    python = config.plugins["mkdocstrings"].config.handlers["python"]
    python["options"]["extensions"] = [f"{__file__}:Tidy"]
    python["options"]["filters"] += [f"!^{name}$" for name in _protocol_members()]
    config.nav[-1]["Reference"] += [f"reference/{module}.md" for module in MODULES]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    front_page = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front_page))
    for module in MODULES:
        # Members without a docstring are public in the core classes, and details elsewhere.
        options = f"\n    options: {{show_if_no_docstring: {module == 'torchsmc'}}}"
        entries = (f"::: {module}.{name}{options}" for name in public_objects(module))
        page = "\n\n".join([f"# {module}", *entries])
        files.append(File.generated(config, f"reference/{module}.md", content=page))
    return files


def _protocol_members() -> set[str]:
    """Built-in models have these without an underscore, but they are not public."""
    classes = griffe.load("torchsmc.core.protocols").classes.values()
    mixins = [c for c in classes if not c.is_alias and c.name not in ("Chain", "Draws")]
    return {name for mixin in mixins for name in mixin.members}
