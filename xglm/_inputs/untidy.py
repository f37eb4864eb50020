"""Labels that were probably not meant to differ, or to be labels. Levels, groups and clusters are all checked here."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

LOOKS_NUMERIC = re.compile(r"\s*[-+−(]?\s*[$€£]?\s*[-+]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_MEANS_MISSING = re.compile(r"\s*(na|n/a|nan|null|\.|--?|\?|#n/a|#[a-z/0]+[!?])\s*", re.IGNORECASE)
#: What programs write for a missing value, and no one chooses as a name. NA is Namibia, and None may be a true level.
_ALWAYS_MISSING = {"nan", "NaN", "NaT", "<NA>", "#N/A"}
_GENOTYPE = re.compile(r"(([a-z])/?\2)+", re.IGNORECASE)
_MIXED_CASE = re.compile(r"[a-z]\d*[A-Z]")
_MANY_IDENTIFIERS = 100  # Fewer would hardly differ by case alone by chance.
_INVISIBLE = re.compile("[\u200b\u2060\ufeff\xad]")


def about_labels(title: str, labels: Iterable[Any], noun: str = "level") -> list[str]:
    """What to warn of among distinct labels. The `noun` says what each one makes: a level, a group or a cluster."""
    labels = list(labels)
    texts = [label for label in labels if isinstance(label, str)]
    if not texts:
        return []
    notes = []
    if alike := _first_alike((label for label in labels if isinstance(label, str | Real)), _case_matters(texts)):
        plainly = len({repr(label.strip().casefold() if isinstance(label, str) else label) for label in alike}) == 1
        how = "case or outer spaces" if plainly else "punctuation, spaces, encoding or type"
        notes.append(
            f"{title} has the {noun}s {alike[0]!r} and {alike[1]!r}, which differ only by {how}. "
            f"If they are one {noun}, spell them alike."
        )
    marks = [text for text in texts if text in _ALWAYS_MISSING or _MEANS_MISSING.fullmatch(text)]
    if any(not text.strip() for text in texts):
        notes.append(f"{title} has a blank {noun}. If it means missing, make it so; if not, give it a name.")
    elif marks:
        notes += _about_marks(title, marks, set(texts) - set(marks), noun)
    return notes


def _case_matters(texts: list[str]) -> bool:
    """Whether the labels are mostly genotypes, such as AA and Aa, or random identifiers, such as xK3b."""
    genotypes = all(_GENOTYPE.fullmatch(text) for text in texts)
    return genotypes or (
        len(texts) >= _MANY_IDENTIFIERS and 2 * sum(bool(_MIXED_CASE.search(t)) for t in texts) > len(texts)
    )


def _first_alike(labels: Iterable[Any], keep_case: bool) -> tuple[Any, Any] | None:
    seen: dict[str, Any] = {}
    for label in labels:
        spelling = _tidied(str(label) if keep_case else str(label).casefold())
        if spelling and spelling in seen:
            return seen[spelling], label
        seen[spelling] = label
    return None


def _tidied(text: str) -> str:
    """Signs such as + and ' stay, since A+ is not A, and 3' is not 3."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    text = " ".join(text.split())
    if text[:1] in "\"'" and text[:1] == text[-1:]:
        text = text[1:-1]
    if text.endswith(".0") and text[:-2].isdecimal():  # A column of codes that was once read as floats.
        return text[:-2]
    return text.rstrip(".,;: ") or text


def _about_marks(title: str, marks: list[str], others: set[str], noun: str) -> list[str]:
    """A mark such as NA may be a name, unless the other labels are plainly of another kind."""
    remedy = "Read it with that as the mark for a missing value."
    for kind, matches in (
        ("numbers", LOOKS_NUMERIC.fullmatch),
        ("booleans", re.compile(r"(?i)\s*(true|false)\s*").fullmatch),
    ):
        if others and all(map(matches, others)):
            return [
                f"{title} holds {kind} and {marks[0]!r}, so it was read as text and {marks[0]!r} is a {noun}. {remedy}"
            ]
    numbered = bool(others) and all(re.search(r"\d", text) for text in others)
    for mark in marks:
        if mark in _ALWAYS_MISSING or (numbered and re.search("[a-zA-Z]", mark)):
            return [f"{title} has the {noun} {mark!r}, which looks like a missing value written as text. {remedy}"]
    return []
