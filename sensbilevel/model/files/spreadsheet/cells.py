"""What one cell holds: a number under either decimal mark, a missing value, or text."""

import math
import re
import unicodedata

from sensbilevel.model.files.tokens import plain

_SPACERS = " '\u2019\u02bc"  # These group digits under either decimal mark. Wide and thin spaces are plain by then.
_NUMBERS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])"
        rf"(?:[1-9][0-9]{{0,2}}(?P<group>[{other}{_SPACERS}])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*+"
        rf"|[1-9][0-9]?(?P<lakh>[{other} ])(?:[0-9]{{2}}(?P=lakh))++[0-9]{{3}}|[0-9]*+)"  # India's 12,34,567
        rf"(?:[{mark}](?:(?:[0-9]{{3}} )++[0-9]{{1,4}}|[0-9]*+))?(?:[eE][-+]?[0-9]+)?"  # and the SI's 0.123 45
    )
    for mark, other in (".,", ",.")
}
_NUMBER_START = re.compile(r"[-+]?[.,]?[0-9]")
# A number behind signs or a short prefix, as in (3.25), $5, <0.1, EUR 7 or ca. 40. In brackets, 1 and 000 are units.
_DECORATED = re.compile(r"(?!\[1\]|\W+000\W*$)(?:\W*+(?:[A-Z]{3} |[A-Z]{1,2}\$|ca\.|approx\.?))?\W*+\d[\d\W]*+")
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d.*|\d+:\d\d(?::[\d.]+)?")
_PLACEHOLDER = re.compile(
    r"[-?.:*/_x]+|#+|#[^\W\d][\w/ ]*[!?]|#n/?[adv]|(?:err|error|fehler)(?: ?: ?\d+)?|[-+]?(?:inf|infinity|nan)"
    r"|<?n[./ ]{0,2}[ad]\.?>?|k\.? ?a\.?|n\.[vc]\.|[ns]/[dc]|\\n|null|none|nil|missing|unknown|tb[acd]|no data"
    r"|not (?:available|applicable|measured)|true|false|closed|offline|pending|fehlt|=[^=].*",
    re.IGNORECASE,
)


def cleaned(cell: str) -> str:
    """The cell with plain signs, and without the apostrophe by which a spreadsheet marks a number as text."""
    return plain(cell).strip().removeprefix("'")


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which `text` is a finite number or a percentage."""
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    values = {
        mark: float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }
    # Nobody groups the digits before an exponent, so the mark in 1.234E+05 is a decimal one.
    if "e" in text.lower() and len(set(values.values())) > 1:
        del values["." if "," in text else ","]
    return {mark: value / divisor for mark, value in values.items() if math.isfinite(value)}


def looks_numeric(text: str) -> bool:
    """Whether the cell is meant as a number or a date, even if it cannot be read as a number."""
    return bool(_NUMBER_START.match(text) or _DECORATED.fullmatch(text))


def is_placeholder(text: str) -> bool:
    """Whether the cell stands for a missing value, as n/a, a dash, a spreadsheet's #DIV/0! and a formula do."""
    return _PLACEHOLDER.fullmatch(text) is not None


def is_currency_sign(character: str) -> bool:
    return unicodedata.category(character) == "Sc"


def why_no_number(text: str) -> str:
    """The obstacle to reading the cell as a number, and the remedy."""
    shown = repr(text[:40])
    if not text:
        return "the cell is empty. Give one number, or remove the row."
    if text.startswith("="):
        return (
            f"{shown} is a formula whose value was not saved. Open the file in a spreadsheet program, let it "
            "recalculate, and save it."
        )
    if _DATE_OR_TIME.fullmatch(text):
        return f"{shown} is a date or a time, not a number. Give the column as plain numbers, such as days or hours."
    if is_placeholder(text):
        return f"{shown} is not a number. Give the value that is missing, or remove the row."
    if looks_numeric(text):
        for sign in text.removesuffix("%"):
            if is_currency_sign(sign) or sign in "%‰":
                return (
                    f"{shown} is not a number, because of the sign {sign!r}. Remove it from the column's cells; in a "
                    "spreadsheet, format them as plain numbers."
                )
        if text.startswith("(") and text.endswith(")"):
            return f"{shown} is not a number, because of its brackets. If they mark a negative amount, write a minus."
        if text.endswith("-"):
            return f"{shown} is not a number, because of the minus at its end. Write that in front."
    return f"{shown} is not a number. Give one number, with no unit, or remove the row."
