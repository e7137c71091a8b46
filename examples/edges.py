"""Reading the pairs of child and parent from a CSV file, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path

CHILD, PARENT = re.compile(r"child|hyponym|^id1$", re.I), re.compile(r"parent|hypernym|^id2$", re.I)


def read_edges(path: Path) -> list[tuple[str, str]]:
    """A header may name the columns "child" and "parent", in any order and among others. Without one there are two."""
    try:
        text = _decoded(path.read_bytes())
        rows = max(
            (_rows(text, delimiter) for delimiter in ",;\t|"), key=lambda rows: sum(len(row) > 1 for _, row in rows)
        )
        return _edges(rows)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"{path}: {error}") from error


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data:
        raise ValueError("this is not a text file. Save it as CSV, in UTF-8.")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Those that are neither empty nor comments, with their line numbers."""
    text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a]", "", text))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [" ".join(cell.split()) for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith(("#", "sep="))]


def _columns(row: list[str]) -> tuple[int, int] | None:
    """Where a header has the child and the parent."""
    found = [[index for index, cell in enumerate(row) if word.search(cell)] for word in (CHILD, PARENT)]
    return (found[0][0], found[1][0]) if all(len(own) == 1 for own in found) and found[0] != found[1] else None


def _edges(rows: list[tuple[int, list[str]]]) -> list[tuple[str, str]]:
    start = next((index for index, (_, row) in enumerate(rows[:10]) if _columns(row)), None)
    header = [] if start is None else rows[start][1]
    columns, edges = _columns(header) or (0, 1), []
    for line, row in rows if start is None else rows[start + 1 :]:
        if row == header:  # As where files were joined.
            continue
        if any(row[len(header) or 2 :]):
            raise ValueError(f'line {line} has too many columns. A header must name "child" and "parent".')
        child, parent = (row[index] if index < len(row) else "" for index in columns)
        if not child:
            raise ValueError(f"line {line} has no child.")
        if parent:  # A root has none.
            edges.append((child, parent))
    if not edges:
        raise ValueError("no row has both a child and a parent.")
    if start is None and len(edges) > 1 and not set(edges[0]) & {name for edge in edges[1:] for name in edge}:
        raise ValueError(
            f'{edges[0]} is linked to no other row. If it is a header, name its columns "child" and "parent".'
        )
    return list(dict.fromkeys(edges))
