"""Numbers in text, as programs and people spell them."""

import re

_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009", "----   ")
_SIGNS |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "<na>", "missing"))
_TRUTH = {"true": 1.0, "false": 0.0}
_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_SPACED = re.compile(r"(?<=[\d.fn]) *([+-]) +(?=[\d.,]|[ij]|nan)", re.IGNORECASE)
_PAIR = re.compile(r"\( *([^(),; \t]+) *, *([^(),; \t]+) *\)")
_UNIT_FIRST = re.compile(rf"(?<![a-z])1?[ij]\*?({_REAL})$")
_UNIT_LAST = re.compile(r" ?\*? ?(?:\*1[ij]|im|[ij])$")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
_LONGEST = 200


def tidied(line: str) -> str:
    """The line with plain signs, and each complex number, such as "(1,2)", in one word: "1+2i"."""
    if not line.isascii():
        line = line.translate(_SIGNS)
    if "(" in line:
        line = _PAIR.sub(_joined, line)
    return _SPACED.sub(r"\1", line) if "+ " in line or "- " in line else line


def _joined(pair: re.Match[str]) -> str:
    if pair[2][-1] in "ijIJ":  # the comma is a decimal mark, as in (1,5+2j)
        return pair[0]
    return f"{pair[1]}{'' if pair[2][0] in '+-' else '+'}{pair[2]}j"


def number(cell: str, mark: str) -> complex | float | None:
    """The cell's value with this decimal mark, NaN if it is missing, or None if it is no number."""
    if "_" in cell or len(cell) > _LONGEST:  # Python would read 1_2 as 12
        return None
    if mark == "," and "." not in cell:
        text = cell.replace(",", ".")
    elif mark == "." and "," not in cell:
        text = cell
    else:
        text = None
    if text is not None:
        try:
            if text[-2:] == "j)":  # as NumPy writes it
                return complex(text)
            return complex(text[:-1] + "j") if text[-1:] in "ij" and text[1:] else float(text)
        except ValueError:
            pass
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(r"[^\d+\-" + mark + "]", "", cell).replace(",", "."))
    return None if text is None else _respelled(text.lower())


def _respelled(text: str) -> complex | float | None:
    if text in _MISSING:
        return float("nan")
    if text in _TRUTH:
        return _TRUTH[text]
    text = re.sub(r"(?<=[\d.])(?:d|\*\^)(?=[+-]?\d)", "e", text.removeprefix("'"))
    if re.fullmatch(r"\(.*[ij] *\)", text):  # around a real number, brackets may mean a minus
        text = text[1:-1].strip()
    text = re.sub(r" ?([+-]) ?", r"\1", text).replace("+-", "-")
    text = _UNIT_LAST.sub("j", _UNIT_FIRST.sub(r"\1j", text))
    try:
        if not re.search(r"\d|nan|inf", text):  # a column named i or j
            return None
        return complex(text) if text.endswith("j") else float(text)
    except ValueError:
        return None
