"""Terms as a person would say them: "Room: King, against Double"."""

import re
from collections.abc import Mapping

from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.transforms import factor

_FORMS = {
    "gap": "{}, above the request's mean", "log": "{} (log)", "log1p": "{} (log)", "C": "{}",
    "cut": "{}", "abs": "{}, either way", "residual": "{}, unexplained part",
}  # fmt: skip


def plain(name: str, words: Mapping[str, str]) -> str:
    """A column or a factor. `words` has a domain's own."""
    if name in words:
        return words[name]
    if past := re.fullmatch(r"history\((.*?)(?:, ([\d.]+))?\)", name):
        span = {"1": "so far", "0": "the day before"}.get(past[2], "lately")
        return f"History: {past[1]} {span}" if past[2] else f"History: {past[1]}"
    if (call := re.fullmatch(r"(\w+)\(([^(),]+)(?:, \[.*\])?\)", name)) and call[1] in _FORMS:
        return _FORMS[call[1]].format(plain(call[2], words))
    text = re.sub(r"^I\((.*)\)$", r"\1", name).replace(" == ", " is ").replace("_", " ").strip()
    return text[:1].upper() + text[1:]


def term_names(encoder: Encoder, words: Mapping[str, str]) -> dict[str, str]:
    levels, named = dict(encoder.levels), {}
    for name, parts in zip(encoder.names, encoder.products, strict=True):
        said = []
        for expression, level in parts:
            text = plain(factor(expression).name, words)
            if level is not None:
                text += f": {words.get(level, level)}"
                text += ", against the mean" * (f"{factor(expression).name}[S." in name)
                if f"{factor(expression).name}[T." in name:
                    text += f", against {words.get(levels[expression][0], levels[expression][0])}"
            said.append(text)
        named[name] = " × ".join(said) or "Buying at all"
    return named
