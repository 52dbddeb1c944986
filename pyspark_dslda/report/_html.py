"""The pieces of a self-contained page. Every function escapes the text that it is given."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from pyspark_dslda.report._drawing import Figure, as_svg

_OPEN_ROWS, _MOST_ROWS = 20, 500
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0; }
main { max-width: 58rem; margin: 0 auto; padding: 1.5rem 1.25rem 3rem; overflow-wrap: break-word; }
h1 { font-size: 1.8rem; line-height: 1.2; margin: .5rem 0 1rem; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ddd; }
.tiles { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0; }
.tiles div { flex: 1 1 8rem; background: #eef5fa; border-radius: 6px; padding: .6rem .8rem;
  font-size: .85rem; line-height: 1.3; min-width: 0; }
.tiles b { display: block; font-size: 1.5rem; color: #005a8d; }
.cautions { background: #fdf6ec; border-left: 4px solid #d55e00; margin: 0;
  padding: .6rem 1rem .6rem 2rem; }
figure { margin: 1.2rem 0; text-align: center; break-inside: avoid; }
img { max-width: 100%; }
figcaption, summary { font-size: .9rem; color: #555; text-align: left; }
summary { cursor: pointer; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-size: .9rem; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #e3e3e3; text-align: right;
  font-variant-numeric: tabular-nums; unicode-bidi: isolate; }
thead th { vertical-align: bottom; border-bottom: 2px solid #bbb; line-height: 1.25; }
.text { text-align: left; max-width: 18rem; }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """`parts` come from the other functions here."""
    body = "\n".join(parts)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<main>\n<h1>{escape(title)}</h1>\n{body}\n</main>\n</body>\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def tiles(facts: Iterable[tuple[str, str]]) -> str:
    boxes = "".join(f"<div><b>{escape(value)}</b> {escape(label)}</div>" for value, label in facts)
    return f'<div class="tiles">{boxes}</div>'


def cautions(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f'<ul class="cautions">{items}</ul>'


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1, folds: bool = True
) -> str:
    """If it `folds`, rows past the first few are folded away, and those past many left out."""
    if not folds or not (rest := rows[_OPEN_ROWS:_MOST_ROWS]):
        return _table(header, rows, text_columns)
    return _table(header, rows[:_OPEN_ROWS], text_columns) + (
        f"<details><summary>Rows {_OPEN_ROWS + 1} to {_OPEN_ROWS + len(rest)} of {len(rows):,}"
        f"</summary>{_table(header, rest, text_columns)}</details>"
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        starts = [f'<{tag} class="text">'] * text_columns + [f"<{tag}>"] * len(cells)
        pairs = zip(starts, cells, strict=False)
        return "<tr>" + "".join(f"{start}{escape(cell)}</{tag}>" for start, cell in pairs) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return (
        f'<div class="table"><table><thead>{line("th", header)}</thead>\n'
        f"<tbody>{body}</tbody></table></div>"
    )


def picture(figure: Figure, description: str, caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(as_svg(figure)).decode()
    return (
        f'<figure><img alt="{escape(description)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
