"""The paragraphs of a Word document, through python-docx."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from asrkit.errors import AsrkitError, require
from asrkit.io.text import unreadable

_MOST_BYTES = 200_000_000  # unpacked


def read_document(path: Path) -> list[str]:
    """Its lines. A table's row is one, and a short first cell of several counts as a label."""
    import docx

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in archive.infolist())
        require(size <= _MOST_BYTES, f"{path}: it unpacks to {size:,} bytes. Save only its text.")
        texts = list(_texts(docx.Document(str(path))))
    except OSError as error:
        raise unreadable(path, error) from error
    except AsrkitError:
        raise
    except Exception as error:  # python-docx lets through those of zipfile, zlib and lxml
        raise AsrkitError(
            f"{path}: this is not a whole Word document. Save it again as .docx, or as .txt."
        ) from error
    return [line.strip() for text in texts for line in text.splitlines() if line.strip()]


def _texts(document: Any) -> Iterator[str]:
    for part in document.iter_inner_content():
        if not hasattr(part, "rows"):
            yield _text(part)
            continue
        for row in part.rows:
            cells = {cell._tc: " ".join(map(_text, cell.paragraphs)) for cell in row.cells}
            *labels, said = [text.strip() for text in cells.values()] or [""]
            is_name = bool(labels) and labels[-1][:1].isalpha() and not labels[-1].endswith(":")
            yield f"{' '.join(labels)}{':' * is_name} {said}"


def _text(paragraph: Any) -> str:
    """With its tracked insertions, which python-docx's own text lacks."""
    return "".join(
        run.text
        for run in paragraph._p.xpath(
            ".//w:r[not(ancestor::w:del or ancestor::w:moveFrom or ancestor::w:r)]"
        )
    )
