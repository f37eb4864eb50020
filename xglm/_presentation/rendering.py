"""A report as text and as HTML, from the same parts."""

import html
import re
from typing import NamedTuple

_NUMBERS = "text-align:right;white-space:pre;font-family:monospace"  # So that the padding lines them up.


class Parts(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]]  #: The first row is the header, and the first column holds names.
    notes: list[str]


class Summary(str):
    """A string that shows itself without quotes in a terminal, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def render(parts: Parts) -> Summary:
    header, *body = parts.table
    names, *columns = zip(*body, strict=True)
    parts = parts._replace(table=[header, *map(list, zip(names, *map(_on_the_point, columns), strict=True))])
    summary = Summary(_text(parts))
    summary._html = _html(parts)
    return summary


def _on_the_point(cells: tuple[str, ...]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up when they are aligned to the right."""
    tails = [len(found[0]) if (found := re.search(r"[.e].*", cell)) else 0 for cell in cells]
    return [cell and cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def _text(parts: Parts) -> str:
    label = max(len(name) for name, _ in parts.facts)
    widths = [max(map(len, column)) for column in zip(*parts.table, strict=True)]
    rows = [
        "  ".join([name.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))]).rstrip()
        for name, *cells in parts.table
    ]
    facts = [f"{name.ljust(label)}  {value}" for name, value in parts.facts]
    return "\n\n".join("\n".join(lines) for lines in ([parts.title], facts, rows, parts.notes) if lines)


def _html(parts: Parts) -> str:
    def row(name: str, cells: list[str], tag: str = "td", style: str = _NUMBERS) -> str:
        rest = "".join(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left;white-space:pre">{html.escape(name)}</th>{rest}</tr>'

    (corner, *header), *body = parts.table
    return (
        f"<div><p><strong>{html.escape(parts.title)}</strong></p>"
        f"<table>{''.join(row(name, [value], style='text-align:left') for name, value in parts.facts)}</table>"
        f"<table><thead>{row(corner, header, 'th')}</thead>"
        f"<tbody>{''.join(row(name, cells) for name, *cells in body)}</tbody></table>"
        f"{''.join(f'<p>{html.escape(note)}</p>' for note in parts.notes)}</div>"
    )
