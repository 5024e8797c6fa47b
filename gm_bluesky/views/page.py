"""One self-contained HTML page: a verdict, then sections of text, tables and pictures."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal

import jinja2

from gm_bluesky.views.panels import Panel
from gm_bluesky.views.sheets import to_png

Level = Literal["good", "warning", "bad"]


@dataclass(frozen=True)
class Headline:
    level: Level
    headline: str
    details: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """With no header, the first cell of each row names the row."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = False
    folded: str = ""  # if set, the table is hidden behind this line until it is clicked
    caption: str = ""


@dataclass(frozen=True)
class PagePart:
    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    panels: Sequence[Panel] = ()
    code: str = ""  # to be copied, so shown as it is


def numbered_table(noun: str, columns: Mapping[str, Sequence[str]]) -> Table:
    rows = enumerate(zip(*columns.values(), strict=True), 1)
    return Table([noun, *columns], [[str(number), *row] for number, row in rows], numeric=True)


def fixed(values: Any, errors: Any = None, digits: int = 2) -> list[str]:
    if errors is None:
        return [f"{value:.{digits}f}" if abs(value) >= 1 else f"{value:.3g}" for value in values]
    return [f"{a:.{digits}f} ± {b:.{digits}f}" for a, b in zip(values, errors, strict=True)]


def render(
    title: str, subtitle: str, verdict: Headline, sections: Iterable[PagePart], *, opening: str = ""
) -> str:
    """The page. Every value is escaped, and the page may load nothing and run no script."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["png"] = lambda panel: base64.b64encode(to_png(panel)).decode()
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        title=title, subtitle=subtitle, verdict=verdict, sections=sections, opening=opening
    )
    # Text from a command line can hold lone surrogates, which no file can.
    return page.encode(errors="replace").decode()
