"""XML as a tree that knows its line numbers. Entities are refused, and nothing else is fetched."""

import gzip
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines, unreadable

MAX_DEPTH = 100

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    origin: str
    content: "list[Element | str]" = field(default_factory=list)

    @property
    def children(self) -> "list[Element]":
        return [each for each in self.content if isinstance(each, Element)]


def read_xml(path: Path) -> Element:
    """In the encoding that the file declares or, where that fails, as any other text is read."""
    try:
        content = path.read_bytes()
        return _parse(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content, path)
    except (expat.ExpatError, ValueError, LookupError, EOFError, zlib.error, gzip.BadGzipFile):
        lines = dict(read_lines(path))
    except OSError as error:
        raise unreadable(path, error) from error
    text = "\n".join(lines.get(number, "") for number in range(1, max(lines, default=0) + 1))
    try:
        return _parse(_DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text), path)
    except expat.ExpatError as error:
        raise AsrkitError(
            f"{path}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)}). "
            "Check that the file is complete, and that & and < are written as &amp; and &lt;."
        ) from error


def _parse(content: bytes | str, path: Path) -> Element:
    parser = expat.ParserCreate()
    open_elements = [Element("", {}, "")]

    def origin() -> str:
        return f"{path}, line {parser.CurrentLineNumber}"

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, origin())
        require(
            len(open_elements) <= MAX_DEPTH,
            f"{element.origin}: elements are nested more than {MAX_DEPTH} deep. Flatten them.",
        )
        open_elements[-1].content.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        raise AsrkitError(
            f'{origin()}: XML entities such as "{name}" are not read. Write their text in place.'
        )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda text: open_elements[-1].content.append(text)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    parser.Parse(content, True)
    return open_elements[0].children[0]
