"""MkDocs' hooks. They give the site the repository's own layout, so that each link works in both."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import mtl_mwgrad

ROOT = Path(__file__).parent.parent
#: The pages, and the files that they link to.
PUBLISHED = (
    "README.md",
    "CHANGELOG.md",
    "LICENSE",
    "configs/**/*.yaml",
    "datasets/README.md",
    "datasets/sample/LICENSE",
    "docs/**/*.*",
    "examples/*.*",
    "results/**/*.md",
    "results/**/*.yaml",
    "scripts/*.py",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern))
    return Files([*of_theme, *(File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths)])


def on_page_markdown(markdown: str, **_: object) -> str:
    """The package imports its public names on first use, so mkdocstrings must be told where each is defined."""

    def with_module(match: re.Match[str]) -> str:
        name = match[1]
        return f"::: mtl_mwgrad.{mtl_mwgrad._HOMES[name]}.{name}"

    return re.sub(r"^::: mtl_mwgrad\.(\w+)$", with_module, markdown, flags=re.MULTILINE)
