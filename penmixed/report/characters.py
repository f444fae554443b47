"""The package's symbols in plain ASCII, and any text in LaTeX that needs no package."""

import unicodedata

_ASCII = str.maketrans({"λ": "lambda", "σ": "sigma", "κ": "kappa", "φ": "phi", "²": "^2"})
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "–": "--",
    "—": "---",
    "’": "'",
}
_LATEX |= {
    char: rf"\{name}{{}}"
    for char, name in zip("ßøØæÆłŁ", ["ss", "o", "O", "ae", "AE", "l", "L"], strict=True)
}
_MATH = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "±": r"\pm", "×": r"\times", "−": "-"}
_MATH |= {"²": "^2", "³": "^3", "°": r"^\circ", "·": r"\cdot", "→": r"\to", "µ": r"\mu"}
_MATH |= {"ο": "o", "ς": r"\varsigma", "λ": r"\lambda", "Λ": r"\Lambda"}
_MATH |= dict(
    zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", (rf"\mathrm{{{latin}}}" for latin in "ABEZHIKMNOPTX"), strict=True)
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def spelled_out(text: str) -> str:
    return text.translate(_ASCII)


def latex(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def _latex_character(char: str) -> str:
    if char in _LATEX or (char.isascii() and char.isprintable()):
        return _LATEX.get(char, char)
    if char in _MATH:
        return f"${_MATH[char]}$"
    if "α" <= char <= "ω" or "Α" <= char <= "Ω":
        name = unicodedata.name(char, "X").split()[-1]
        return rf"$\{name.lower() if char.islower() else name.title()}$"
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(char):04X}{{]}}"
