"""The table of parameters that a posterior shows, as text or in a notebook."""

from collections.abc import Mapping
from html import escape

import numpy as np
from torch import Tensor

from torch_smc2.model.layout import element_labels


def table_cells(columns: Mapping[str, Mapping[str, Tensor]]) -> list[list[str]]:
    """A header, and a row for each element of each parameter, from a dict of columns that are dicts by parameter."""
    rows = [["", *columns]]
    for name, first in next(iter(columns.values())).items():
        numbers = zip(*(column[name].double().flatten().tolist() for column in columns.values()))
        rows += [[label, *_format_row(row)] for label, row in zip(element_labels(name, first.shape), numbers)]
    return rows


def as_text(rows: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows)]
    lines = ["  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in rows]
    return "\n".join([*lines, "", *notes])


def as_html(rows: list[list[str]], notes: list[str]) -> str:
    def cells(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{cells('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    # The classes keep MathJax from reading a name as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{"<br>".join(map(escape, notes))}</p></div>'


def _format_row(numbers: tuple[float, ...]) -> list[str]:
    """Show three digits of the spread, which is the second number."""
    spread = numbers[1]
    if not 1e-6 < spread < 1e9:
        return [f"{number:.4g}" for number in numbers]
    decimals = max(0, 2 - int(np.floor(np.log10(spread))))
    return [f"{number:.{decimals}f}" for number in numbers]
