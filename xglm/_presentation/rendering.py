"""A report as text and as HTML, from the same parts."""

import html
from typing import NamedTuple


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
    summary = Summary(_text(parts))
    summary._html = _html(parts)
    return summary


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
    def row(name: str, cells: list[str], tag: str = "td", align: str = "right") -> str:
        rest = "".join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left;white-space:pre">{html.escape(name)}</th>{rest}</tr>'

    (corner, *header), *body = parts.table
    return (
        f"<div><p><strong>{html.escape(parts.title)}</strong></p>"
        f"<table>{''.join(row(name, [value], align='left') for name, value in parts.facts)}</table>"
        f"<table><thead>{row(corner, header, 'th')}</thead>"
        f"<tbody>{''.join(row(name, cells) for name, *cells in body)}</tbody></table>"
        f"{''.join(f'<p>{html.escape(note)}</p>' for note in parts.notes)}</div>"
    )
