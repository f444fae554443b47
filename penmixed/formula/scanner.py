"""Split a formula into tokens, in time linear in its length."""

import keyword
import re
from typing import NamedTuple

from penmixed.covariance.structures import STRUCTURE_NAMES
from penmixed.errors import InputError

_NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
BACKTICKED = r"`(?:[^`\\]|\\.)*`"
STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VARIABLE = re.compile(f"{_NAME}|{BACKTICKED}")
# "a + b + c +" is one token, so that thousands of terms cost no Python loop.
_RUN = re.compile(rf"(?:(?>{_NAME}|{BACKTICKED})\s*\+\s*)++")
_TOKEN = re.compile(
    rf"(?P<name>{_NAME})|(?P<quoted>{BACKTICKED})|(?P<number>\d+(?:\.\d*)?)(?![\w.])"
    r"|(?P<operator>\|\||\*\*|%in%|[-+*/:^|~().,=])"
)
_SPACE = re.compile(r"(?:\s|\\\n)*")
_BRACKET = re.compile(rf"{BACKTICKED}|{STRING}|[][(){{}}|]")
_TRAILER = re.compile(r"(?:\.\w+)*(?=[(\[])|(?:\.\w+)+")
_OTHER_STRUCTURES = {"ar1", "hetar1", "cs", "homcs", "toep", "homtoep", "homdiag", "ou", "exp"}
_OTHER_STRUCTURES |= {"gau", "mat", "rr", "propto", "corAR1", "corCompSymm", "pdDiag", "pdIdent"}


class Token(NamedTuple):
    kind: str  # name, run, number, code, structure, end, or the operator itself
    text: str
    position: int


def syntax_error(formula: str, position: int, problem: str) -> InputError:
    start = max(position - 40, 0)
    excerpt = re.sub(r"\s", " ", formula[start : position + 40])
    lead = "..." if start else ""
    caret = " " * (len(lead) + position - start) + "^"
    return InputError(f"{problem}\n\n    {lead}{excerpt}\n    {caret}")


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def unquote(text: str) -> str:
    return re.sub(r"\\([\\`])", r"\1", text[1:-1]) if text[0] == "`" else text


def names_in_run(run: str) -> list[str]:
    names = _VARIABLE.findall(run)
    return [unquote(name) for name in names] if "`" in run else names


def scan(formula: str) -> list[Token]:
    tokens: list[Token] = []
    position = _skip_space(formula, 0)
    while position < len(formula):
        starts_term = bool(tokens) and tokens[-1].kind in ("+", "~", "(")
        if starts_term and (run := _RUN.match(formula, position)):
            token, end = Token("run", run.group(), position), run.end()
        else:
            token, end = _next_token(formula, position)
        tokens.append(token)
        position = _skip_space(formula, end)
    return [*tokens, Token("end", "", len(formula))]


def _skip_space(formula: str, position: int) -> int:
    space = _SPACE.match(formula, position)
    return space.end() if space else position


def _next_token(formula: str, position: int) -> tuple[Token, int]:
    if formula[position] == "{":
        end = _closing(formula, position)[0]
        return Token("code", formula[position + 1 : end - 1].strip(), position), end
    match = _TOKEN.match(formula, position)
    if match is None:
        problem = "This backtick is never closed."
        if formula[position] != "`":
            problem = "The formula cannot be read from here. Put an unusual name in `backticks`, "
            problem += "and arithmetic in I(...)."
        raise syntax_error(formula, position, problem)
    text, end = match.group(), match.end()
    if match.lastgroup == "operator":
        return Token(text, text, position), end
    if match.lastgroup == "number":
        return Token("number", text, position), end
    if match.lastgroup == "quoted" or formula[end : end + 1] not in ("(", "["):
        return Token("name", unquote(text), position), end
    close, has_bar = _closing(formula, end)
    if has_bar and text in STRUCTURE_NAMES:
        return Token("structure", text, position), end
    if has_bar and (text in _OTHER_STRUCTURES or re.match(r"\(\s*[01]\s*[+|]", formula[end:close])):
        raise syntax_error(
            formula,
            position,
            f"{text}(...) is not a supported covariance structure. Use (1 + x | g), "
            "diag(1 + x | g) or diag(1 + x | g, hom=True), joined to other terms by +.",
        )
    while trailer := _TRAILER.match(formula, close):
        opens = formula[trailer.end() : trailer.end() + 1] in ("(", "[")
        close = _closing(formula, trailer.end())[0] if opens else trailer.end()
    return Token("code", formula[position:close], position), close


def _closing(formula: str, opening: int) -> tuple[int, bool]:
    """Where the bracket at `opening` ends, and whether it directly holds a bar."""
    depth, has_bar = 0, False
    for match in _BRACKET.finditer(formula, opening):
        text = match.group()
        has_bar |= text == "|" and depth == 1
        depth += (text in "([{") - (text in ")]}")
        if depth == 0:
            return match.end(), has_bar
    raise syntax_error(formula, opening, "This bracket is never closed.")
