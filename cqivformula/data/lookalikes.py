"""Labels that are one, spelt in two ways. They would split a group in silence."""

import unicodedata
from typing import Any

import pandas as pd

from cqivformula.errors import CQIVError, shown

# For str.translate: deletes zero-width spaces, byte order marks and soft hyphens.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\xad"))


def refuse_lookalikes(column: pd.Series, name: str) -> None:
    """Refuse text with two such labels. A categorical dtype says both are meant."""
    if column.dtype == "category" or column.dtype.kind in "biufmM":
        return
    first: dict[str, Any] = {}
    for label in column.dropna().unique():
        key = _simplified(label)
        other = first.setdefault(key, label)
        if key and other is not label:
            raise CQIVError(
                f"{name} has both {shown(other)} and {shown(label)}. If they are one "
                "label, make their spelling the same, as with .replace() or "
                ".astype(str).str.strip().str.lower(). If they differ, convert the "
                'column with .astype("category").'
            )


def _simplified(label: Any) -> str:
    """Return a label's text without regard to case, spacing or final punctuation."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = unicodedata.normalize("NFKC", str(label))
    words = text.casefold().translate(_INVISIBLE).split()
    return " ".join(words).rstrip(".,;: ")
