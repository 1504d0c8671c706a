"""Escapes a name that the user chose, such as a task's, for a Markdown table."""

import re

_MARKUP = re.compile(
    r"""[\\`*\[\]|~$]
    | (?<![^\W_])_ | _(?![^\W_])  # within a word, as in top_left, an underscore is no emphasis
    | ^[-+\#] | (?<=\d)[.)](?=\s)  # a list or a heading, if the name starts a line
    | :(?=//) | (?<=www)\.  # a link""",
    re.VERBOSE,
)
#: A backslash cannot protect white space, and not every renderer lets it protect HTML.
_NEEDS_AN_ENTITY = re.compile(r"[<>\n\r]|&(?=#?\w+;)|^\s|\s\Z")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}


def escaped(name: str) -> str:
    """Markdown that shows `name` as it was written, in a table's cell too. An ordinary name is unchanged."""
    with_backslashes = _MARKUP.sub(r"\\\g<0>", name)
    return _NEEDS_AN_ENTITY.sub(_entity, with_backslashes)


def _entity(match: re.Match[str]) -> str:
    sign = match[0]
    return _ENTITIES.get(sign, f"&#{ord(sign)};")
