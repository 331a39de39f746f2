"""Readings beyond an instrument's limit, such as "<0.05" and "ND"."""

import re
from typing import NamedTuple

from .numbers import is_number, plain

_LIMIT = r"(?:l?lo[dq]|ulo[dql]|[lu]?[mpir]?[dqr]l|ld|lq|ng|bg|nwg|min|max|(?:detection |quantification )?limit)"
_BELOW = re.compile(
    rf"n\.? ?d\.?|n/d|n\.? ?n\.?|b\.?[dq]\.?l\.?|b\.?l\.?o?\.?[dq]\.?|l?lo[dq]|(?:below|under) (?:the )?{_LIMIT}"
    r"|not? detect(?:ed|able)?|non-? ?detects?|undetect(?:ed|able)|below detection|under(?: ?range|flow)"
)
_ABOVE = re.compile(rf"alo?q|aql|ulo[ql]|(?:above|over) (?:the )?{_LIMIT}|over(?: ?range|flow|load)?|ovrflw|tntc")
_SIDES = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}
_SIGNED = re.compile(r"(.*?) ?\(?([<>]=?|[≤≥]) ?(.*)")


class Censored(NamedTuple):
    """`side` is -1 below the limit and 1 above it. `limit` is the number as it was written, or "" if there is none."""

    side: int
    limit: str


def censored(cell: str) -> Censored | None:
    """Read "<0.05", ">100", "ND", "<LOD", "ND (<0.05)" or "<LOQ (0.05)". None for any other cell."""
    text = " ".join(plain(cell).lower().split())
    if len(text) > 60:
        return None
    if side := _side_of(text):
        return Censored(side, "")
    words, sign, rest = match.groups() if (match := _SIGNED.fullmatch(text)) else (text, "", "")
    if not sign:  # "ND (0.05)"
        words, _, rest = text.partition("(")
    side = _SIDES[sign] if sign else _side_of(words.strip())
    if not side or (words and _side_of(words.strip()) != side):
        return None
    limit = re.sub(rf"^{_LIMIT}\b", "", rest).strip(" ()=:") if sign else rest.strip(" )")
    return Censored(side, limit) if is_number(limit) or (rest and not limit) else None


def _side_of(words: str) -> int:
    return -1 if _BELOW.fullmatch(words) else 1 if _ABOVE.fullmatch(words) else 0
