"""Parses an lme4 formula into its response, fixed part, offset and random terms.

Parsing needs no data and evaluates nothing. Each column name is replaced by a placeholder, so that any name works and
none can be taken for code, and a call is accepted only from `FUNCTIONS`.
"""

import re
from dataclasses import dataclass

import numpy as np

from samplemodel.core.errors import InputError, suggestion
from samplemodel.survey.transforms import LEARNED

CATEGORICAL_FUNCTIONS = ("C", "factor", "relevel", "S")
MATH_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
FUNCTIONS = (*MATH_FUNCTIONS, "I", *LEARNED, *CATEGORICAL_FUNCTIONS, "offset")
_ALIASES = {"as.factor": "factor", **{f"np.{name}": name for name in MATH_FUNCTIONS}}
_CONSTANTS = {"True": "True", "False": "False", "TRUE": "True", "FALSE": "False"}
_LONGEST = 20_000
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)` | (?P<text>"[^"]*"|'[^']*') | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))
    | (?P<name>\w[\w.\u0300-\u036f]*)(?P<use>\s*\(|\s*=(?!=))? | (?P<sign>\*\*|\|\||[<>=!]=|[-+*/:^()|,~<>\s])""",
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"\bv(\d+)__")
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')""")
_CATEGORICAL_USE = re.compile(rf"\b(?:{'|'.join(CATEGORICAL_FUNCTIONS)})\(\s*v\d+__|v\d+__\s*[=!]=\s*[\"']")
_EXAMPLE = "as in 'y ~ x + (1 | school)'"


@dataclass(frozen=True)
class RandomTerm:
    """The effects at one level. Effects in different `blocks` are uncorrelated."""

    name: str
    columns: tuple[str, ...]
    blocks: tuple[str, ...]
    independent: tuple[bool, ...]


@dataclass(frozen=True)
class Formula:
    """Expressions here are written with placeholders; `restore` puts the column names back.

    `successes` and `failures` are the two parts of a response that is written with cbind.
    """

    text: str
    names: tuple[str, ...]
    response: str
    fixed: str
    offset: str | None
    random: tuple[RandomTerm, ...]
    successes: str | None = None
    failures: str | None = None

    def restore(self, expression: str) -> str:
        return _PLACEHOLDER.sub(lambda match: self.names[int(match[1])], expression)

    @staticmethod
    def python(expression: str) -> str:
        """The expression in Python's syntax, which spells powers and text in its own way."""
        parts = _QUOTED.split(expression.strip())
        return "".join(repr(part[1:-1]) if k % 2 else part.replace("^", "**") for k, part in enumerate(parts))

    @staticmethod
    def from_python(code: str) -> str:
        return "".join(part if k % 2 else part.replace(" ** ", "^") for k, part in enumerate(_QUOTED.split(code)))

    def placeholder(self, name: str) -> str:
        return f"v{self.names.index(name)}__"

    def variables(self, expression: str) -> list[str]:
        return list(dict.fromkeys(self.names[int(number)] for number in _PLACEHOLDER.findall(expression)))

    @property
    def _right_side(self) -> str:
        return " ".join([self.fixed, self.offset or "", *(block for term in self.random for block in term.blocks)])

    @property
    def covariates(self) -> list[str]:
        return self.variables(self._right_side)

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(column for term in self.random for column in term.columns))

    @property
    def declared_categorical(self) -> list[str]:
        """Columns that the formula wraps in C() or its like, or compares with text."""
        return self.variables(" ".join(_CATEGORICAL_USE.findall(f"{self.response} {self._right_side}")))

    @property
    def used_bare(self) -> list[str]:
        """Columns that occur anywhere else."""
        return self.variables(_CATEGORICAL_USE.sub("", f"{self.response} {self._right_side}"))


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(f"The formula must be text of at most {_LONGEST:,} characters, {_EXAMPLE}.")
    names: list[str] = []
    sides = split(_substitute(text, names), "~")
    if len(sides) != 2 or not all(part.strip() for _, part in sides):
        raise InputError(f"The formula needs a response, one '~' and terms, {_EXAMPLE}.")
    response, right = (part.strip() for _, part in sides)
    fixed, offsets, random = [], [], []
    for sign, term in split(right, "+-"):
        term = term.strip()
        if "|" in term and is_wrapped(term) and sign != "-":
            random += _random_parts(term[1:-1], names)
        elif term.startswith("offset(") and is_wrapped(term[6:]) and sign != "-":
            offsets.append(term[6:])
        elif len(split(term, "|", top_only=False)) > 1 or "offset(" in term:
            raise InputError(f"Add each random term and offset on its own, in parentheses, {_EXAMPLE}.")
        elif term:
            fixed.append(f"{sign or '+'} {term}")
    if not random:
        raise InputError(f"The formula has no random term. Name the clusters, {_EXAMPLE}.")
    if len(split(response, "+-|,")) > 1 or not _PLACEHOLDER.search(response):
        raise InputError("The response must be one column, or one expression such as log(y) or I(a - b).")
    if not (_PLACEHOLDER.fullmatch(response) or is_wrapped(re.sub(r"^\w+", "", response))) or response[0] == "(":
        response = f"I({response})"
    offset = f"I({' + '.join(offsets)})" if offsets else None
    parts = _counted_parts(response)
    return Formula(text.strip(), tuple(names), response, " ".join(["1", *fixed]), offset, _merge(random), *parts)


def with_areas(text: str, area: object) -> str:
    """A formula that has no random term gains one for the column `area`, if that is a name."""
    return (
        f"{text} + (1 | {written(area)})"
        if isinstance(text, str) and isinstance(area, str) and "|" not in text
        else text
    )


def written(column: str) -> str:
    """As a formula names it."""
    return column if column.isidentifier() else f"`{column}`"


def _counted_parts(response: str) -> list[str]:
    """The two expressions in cbind(successes, failures); none for any other response."""
    if "cbind(" not in response:
        return []
    parts = [part.strip() for _, part in split(response.removeprefix("cbind(")[:-1], ",")]
    if not response.startswith("cbind(") or len(parts) != 2 or not all(map(_PLACEHOLDER.search, parts)):
        raise InputError("A binomial response is written cbind(successes, failures), as in cbind(cases, size - cases).")
    return [f"I({part})" for part in parts]


def _substitute(text: str, names: list[str]) -> str:
    pieces, position = [], 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None:
            raise InputError(
                f"The formula has an unexpected {text[position]!r} at character {position + 1}. "
                "Write a column name with unusual characters in backticks: `my column`."
            )
        position = token.end()
        name, use = token["quoted"] or token["name"], (token["use"] or "").strip()
        if name is None:
            piece = _plain_number(token["number"]) if token["number"] else token.group()
            pieces.append(" " if piece.isspace() else "^" if piece == "**" else piece)
        elif use == "(":
            function = _ALIASES.get(name, name)
            if function not in FUNCTIONS and not (function == "cbind" and not "".join(pieces).strip()):
                raise InputError(
                    f"A formula cannot call {name!r}.{suggestion(name, FUNCTIONS)} It may call "
                    f"{', '.join(FUNCTIONS)}; compute anything else as a column first."
                )
            pieces.append(function + "(")
        elif use == "=" or (name in _CONSTANTS and not token["quoted"]):
            pieces.append(_CONSTANTS.get(name, name) + use)
        else:
            if name not in names:
                names.append(name)
            pieces.append(f"v{names.index(name)}__")
    joined = "".join(pieces)
    if gap := re.search(r"v(\d+)__\s+v(\d+)__", joined):
        words = f"{names[int(gap[1])]} {names[int(gap[2])]}"
        raise InputError(f"The formula has no operator in {words!r}. If it is one name, write it in backticks.")
    return joined


def _plain_number(text: str) -> str:
    """Without an exponent, whose sign would look like an operator."""
    return text.lstrip("0") or "0" if text.isdigit() else np.format_float_positional(float(text), trim="0")


def split(text: str, separators: str, top_only: bool = True) -> list[tuple[str, str]]:
    """Pieces between separators outside quotes and parentheses, each with the separator before it."""
    pieces, depth, quote, sign, start = [], 0, "", "", 0
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'":
            quote = character
        elif character in "()":
            depth += 1 if character == "(" else -1
            if not 0 <= depth <= 20:
                break
        elif character in separators and (depth == 0 or not top_only):
            pieces.append((sign, text[start:position]))
            sign, start = character, position + 1
    if depth:
        raise InputError("The formula's parentheses do not balance, or nest more than 20 deep.")
    return [*pieces, (sign, text[start:])]


def is_wrapped(term: str) -> bool:
    if not (term.startswith("(") and term.endswith(")")):
        return False
    try:
        split(term[1:-1], "")
    except InputError:
        return False
    return True


def _random_parts(inside: str, names: list[str]) -> list[tuple[tuple[str, ...], str, str, bool]]:
    """(grouping columns, level name, effects, independent) for each level that one `(effects | groups)` names."""
    pieces = [piece.strip() for _, piece in split(inside, "|")]
    effects, groups = pieces[0], pieces[-1].replace(" ", "")
    if not effects or pieces[1:-1] not in ([], [""]) or not re.fullmatch(r"v\d+__([/:]v\d+__)*", groups):
        raise InputError("A random term is written (1 | group), (1 + x | group), (x || group) or (1 | outer/inner).")
    parts = []
    columns: tuple[str, ...] = ()
    for level in groups.split("/"):
        grouping = tuple(names[int(number)] for number in _PLACEHOLDER.findall(level))
        columns += grouping
        signed = effects if effects.startswith("-") else f"+ {effects}"
        parts.append((columns, ":".join(grouping), f"1 {signed}", len(pieces) == 3))
    return parts


def _merge(parts: list[tuple[tuple[str, ...], str, str, bool]]) -> tuple[RandomTerm, ...]:
    levels: dict[tuple[str, ...], list[tuple[str, str, bool]]] = {}
    for columns, name, effects, independent in parts:
        levels.setdefault(columns, []).append((name, effects, independent))
    return tuple(
        RandomTerm(terms[0][0], columns, tuple(part[1] for part in terms), tuple(part[2] for part in terms))
        for columns, terms in levels.items()
    )
