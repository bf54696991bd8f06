"""Makes the site from pages that are written to be read in a clone too.

It adds the pages at the top of the clone and the source files that pages link to. It turns the
mathematics into MathML, so that the site needs no script and no network.
"""

import html
import re
import unicodedata
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
TOP_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[#)])")
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
BOLD = re.compile(r'<mi mathvariant="(bold|bold-italic)">([^<]+)</mi>')


def on_files(files: Files, config: Any) -> Files:
    for name, page in TOP_PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / name)))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            source = (Path(page.abs_src_path).parent / link).resolve()
            if source.is_file() and not files.get_file_from_path(place := _on_site(source)):
                files.append(File.generated(config, place, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = Path(page.file.abs_src_path).parent
    return LINK.sub(lambda link: _on_site((folder / link[0]).resolve()), markdown)


def on_page_content(content: str, **_: Any) -> str:
    def rendered(found: re.Match[str]) -> str:
        mathml = convert(
            html.unescape(found[2]), display="block" if found[1] == "div" else "inline"
        )
        if "\\" in mathml:
            raise ValueError(f"this formula has a command that is not known: {found[2]}")
        mathml = BOLD.sub(_bold_letter, mathml)
        return f"<p>{mathml}</p>" if found[1] == "div" else mathml

    return MATHEMATICS.sub(rendered, content)


def _bold_letter(found: re.Match[str]) -> str:
    """Chromium ignores `mathvariant`, so a vector would look like a scalar. Unicode has its own."""
    *_, case, _, letter = unicodedata.name(html.unescape(found[2])).split()
    style = found[1].replace("-", " ")
    return f"<mi>{unicodedata.lookup(f'mathematical {style} {case} {letter}')}</mi>"


def _on_site(path: Path) -> str:
    name = path.relative_to(ROOT.resolve()).as_posix()
    return TOP_PAGES.get(name) or (name[5:] if name.startswith("docs/") else f"source/{name}")
