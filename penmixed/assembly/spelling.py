"""A design column written as a Python expression, for formulas that the package composes."""

from penmixed.assembly.recipe import Recipe
from penmixed.formula.code import parse_code
from penmixed.formula.scanner import quote


def expression_for(recipe: Recipe, names: list[str], column: int) -> str | None:
    """None for one column of several that only come together: splines and custom contrasts."""
    block = next((b for b in recipe.blocks if b.start <= column < b.start + b.width), None)
    if block is None:
        return quote(names[column])
    position, parts = column - block.start, []
    for number, reduced in block.parts:
        coding = recipe.codings[number]
        position, own = divmod(position, len(coding.names(reduced)))
        if coding.levels is None:
            if coding.suffixes != [""]:
                return None
            parts.append(f"({coding.label})" if coding.is_code else quote(coding.label))
            continue
        level = coding.levels.tolist()[own + reduced]
        source = parse_code(coding.label).categorical_column if coding.is_code else coding.label
        if (
            source is None
            or coding.contrasts is not None
            or not isinstance(level, str | int | float)
        ):
            return None
        parts.append(f"1.0 * ({quote(source)} == {level!r})")
    return " * ".join(parts)
