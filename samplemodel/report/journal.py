"""A table laid out as journals print one, in text, Markdown, LaTeX and HTML. Every cell and note stays plain text."""

import html
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from samplemodel.core.text import printable
from samplemodel.report.tables import wrapped

Row = Sequence[str]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After the end of a row, a bracket or a star would be read as part of the line break.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\N{MINUS SIGN}": "$-$",
}
_SIGNS = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "∞": "infty", "→": "to"}
# The Greek letters that have no command of their own.
_LIKE_LATIN = re.compile("omicron|Alpha|Beta|Epsilon|Zeta|Eta|Iota|Kappa|Mu|Nu|Omicron|Rho|Tau|Chi")
_KNOWN_TO_PDFLATEX = (
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿŒœŁłĆćČčĞğİıŃńŇňŐőŘřŚśŞşŠšŰűŹźŻżŽžĚě£€°²³µ§¡¿–—‘’“”…"
)
# Markup, an underscore that is not inside a word, and what would turn an address into a link.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$^#{}@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_NUMBER = re.compile(r"(-?[\d.]+(?:e[+-]\d+)?)(\**)")


def _latex_character(character: str) -> str:
    """pdflatex gets a character that it does not know as its code point, and XeTeX and LuaTeX get it as it is."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    command = _SIGNS.get(character)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.capitalize()
        command = None if _LIKE_LATIN.fullmatch(letter) or not "Α" <= character <= "ω" else letter
    if command:
        return rf"\ensuremath{{\{command}}}"
    if character in _KNOWN_TO_PDFLATEX:
        return character
    return rf"\ifdefined\Umathcode {character}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text)))))


def markdown_text(text: str) -> str:
    return html.escape(_MARKDOWN.sub(lambda match: "\\" + match.group(), printable(text)), quote=False)


def _latex_cell(text: str) -> str:
    """Numbers get true minus signs, and raised stars."""
    if number := _NUMBER.fullmatch(text):
        return number[1].replace("-", "$-$") + (f"$^{{{number[2]}}}$" if number[2] else "")
    return re.sub(r"(^\{\[\}|, )-(?=\d)", r"\1$-$", latex_text(text))


@dataclass(frozen=True)
class JournalTable:
    """A header, blocks of rows with a rule between them, and notes. The first cell of a row is its label."""

    header: Row
    blocks: Sequence[Sequence[Row]]
    notes: Sequence[str]

    def text(self) -> str:
        blocks = [[[printable(cell) for cell in row] for row in block] for block in [[self.header], *self.blocks]]
        widths = [max(map(len, column)) for column in zip(*(row for block in blocks for row in block), strict=True)]
        rule = "-" * (sum(widths) + 3 * (len(widths) - 1))
        lines = [rule]
        for block in blocks:
            for label, *cells in block:
                centred = [cell.center(width) for cell, width in zip(cells, widths[1:], strict=True)]
                lines.append("   ".join([label.ljust(widths[0]), *centred]).rstrip())
            lines.append(rule)
        return "\n".join([*lines, *map(wrapped, self.notes)])

    def markdown(self) -> str:
        def line(row: Row) -> str:
            return "| " + " | ".join(map(markdown_text, row)) + " |"

        rows = [line(row) for block in self.blocks for row in block]
        table = "\n".join([line(self.header), "|:--|" + ":-:|" * (len(self.header) - 1), *rows])
        return "\n\n".join([table, *map(markdown_text, self.notes)]) + "\n"

    def latex(self) -> str:
        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}", r"\hline"]
        lines += [" & ".join(map(latex_text, self.header)) + r" \\", r"\hline"]
        for block in self.blocks:
            lines += [" & ".join([latex_text(label), *map(_latex_cell, cells)]) + r" \\" for label, *cells in block]
            lines.append(r"\hline")
        lines.append(r"\end{tabular}")
        lines += [rf"\par{{\footnotesize {latex_text(note)}\par}}" for note in self.notes]
        return "\n".join(lines) + "\n"

    def html(self) -> str:
        def line(row: Row, tag: str) -> str:
            label, *cells = (html.escape(printable(cell)) for cell in row)
            centred = "".join(f'<{tag} style="text-align:center;padding:0 0.8em">{cell}</{tag}>' for cell in cells)
            return f'<tr><{tag} style="text-align:left">{label}</{tag}>{centred}</tr>'

        rules = 'style="border-top:1px solid;border-bottom:1px solid"'
        body = "".join(f"<tbody {rules}>{''.join(line(row, 'td') for row in block)}</tbody>" for block in self.blocks)
        notes = "".join(f"<p><small>{html.escape(printable(note))}</small></p>" for note in self.notes)
        head = f"<thead {rules}>{line(self.header, 'th')}</thead>"
        return f'<div><table style="border-collapse:collapse">{head}{body}</table>{notes}</div>\n'
