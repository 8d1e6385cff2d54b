"""Keeping users' text from acting as a formula in a spreadsheet, or as a command in a terminal."""

import re

# A spreadsheet may split a line at semicolons or tabs, and so start a cell within ours.
_CELL_START, _FORMULA = r"""((?:^|[;\t\n])[ "]*)""", r"(?='*[=+\-@])"
_UNPROTECTED = re.compile(_CELL_START + _FORMULA)
_PROTECTED = re.compile(f"{_CELL_START}'{_FORMULA}")
_CODE = "x([01][0-9a-f]|[89][0-9a-f]|7f|5c)"  # a control character's, or the backslash's
_CONTROL = re.compile(rf"[\0-\x08\x0b-\x1f\x7f-\x9f]|\\(?={_CODE})")
_ESCAPED = re.compile(rf"\\{_CODE}")


def protect(text: str, one_line: bool = False) -> str:
    """With an apostrophe before what would be a formula, and control characters as their codes."""
    text = _UNPROTECTED.sub(r"\1'", _CONTROL.sub(lambda x: f"\\x{ord(x[0]):02x}", text))
    return text.replace("\n", r"\x0a") if one_line else text


def unprotect(text: str) -> str:
    """Undo ``protect``."""
    if "'" not in text and "\\" not in text:
        return text
    return _PROTECTED.sub(r"\1", _ESCAPED.sub(lambda x: chr(int(x[1], 16)), text))


def printable(text: str) -> str:
    """For a terminal or a figure: what cannot be shown is written as Python would write it."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
