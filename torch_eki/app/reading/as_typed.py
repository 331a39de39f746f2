"""Loads a problem file's YAML as its writer meant it.

YAML 1.1 reads 010 as 8, 1:30 as 90, the column NO as False and the label 1.10 as 1.1. Here a leading zero and a colon
mean nothing special, and a name or a label stays as it was typed.
"""

import re
from typing import Any

import yaml

from . import limits

# The keys of `problem` under which all is a name or a label, or a number that is read from its text.
_WORDED = {"data", "inputs", "command", "output_columns", "interpolate", "column_by", "groups"}
_MAY_NAME_A_COLUMN = {"noise_std", "noise"}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
_ALSO_NAMES = ("NO", "ON")  # of a gas, a country and a province
_INTEGER = re.compile(r"[-+]?\d+(_\d+)*", re.ASCII)
_FLOAT = re.compile(r"[-+]?(\d+(_\d+)*(\.(\d+(_\d+)*)?)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TAG = "tag:yaml.org,2002:"
_GUESSED = "guessed"


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def resolve(self, kind: type, value: Any, implicit: Any) -> str:
        """Mark the scalars that have neither quotes nor a tag."""
        if kind is yaml.ScalarNode and implicit[0] and value != "<<":
            return _GUESSED
        return super().resolve(kind, value, implicit)


def load_yaml(text: str) -> Any:
    """Return the content of a YAML text as plain mappings and lists, with ${...} left in place.

    Raises:
        yaml.YAMLError: if it is no YAML.
        ValueError: with the line, if it is too large when expanded, repeats a key, or is ambiguous.
    """
    limits.check_aliases(text)
    loader = _Loader(text)
    try:
        root = loader.get_single_node()
        content = {} if root is None else _built(loader, root, ())
    finally:
        loader.dispose()
    limits.check_interpolations(content)
    return content


def _built(loader: _Loader, node: yaml.Node, path: tuple[Any, ...]) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_built(loader, item, path) for item in node.value]
    if not isinstance(node, yaml.MappingNode):
        return _scalar(loader, node, path) if node.tag == _GUESSED else loader.construct_object(node)
    own: dict[Any, Any] = {}
    merged: dict[Any, Any] = {}
    for key, value in node.value:
        if key.tag == f"{_TAG}merge":
            for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if not isinstance(other, yaml.MappingNode):
                    raise _refusal(other, "a mapping after <<", "something else", "Name one, as in <<: *common")
                merged = _built(loader, other, path) | merged
            continue
        if not isinstance(key, yaml.ScalarNode):
            raise _refusal(key, "a name as a key", "a list or a mapping", "Quote text that holds brackets or braces")
        name = _name(key.value) if key.tag == _GUESSED else key.value
        if name in own:
            raise _refusal(key, "each key once", f"the duplicate key {name}", "Remove one of the two")
        own[name] = _built(loader, value, (*path, name))
    return merged | own


def _scalar(loader: _Loader, node: yaml.Node, path: tuple[Any, ...]) -> Any:
    text, keys = node.value, _settings_in(path)
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if keys & _WORDED:
        return _name(text)
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if text in _ALSO_NAMES and "constants" in keys:
        fix = f'Quote it, as "{text}", if it is text, or write {str(_SWITCHES[text.lower()]).lower()}'
        raise _refusal(node, "either text or a switch", f"{text}, which could be both", fix)
    if text.lower() in _SWITCHES and keys & _MAY_NAME_A_COLUMN and "censored" not in keys:
        return text
    tag = yaml.resolver.Resolver().resolve(yaml.ScalarNode, text, (True, False))
    if tag in (f"{_TAG}bool", f"{_TAG}int", f"{_TAG}float") and ":" not in text:  # and so 0x1F, .inf and .nan
        return loader.construct_object(yaml.ScalarNode(tag, text))
    return text


def _settings_in(path: tuple[Any, ...]) -> set[Any]:
    """The keys on the way to a value of `problem`, without the names that the user chose."""
    if path[:1] != ("problem",):
        return set()
    keys = path[3:] if path[1:2] == ("experiments",) else path[1:]
    last = next((i for i, key in enumerate(keys) if key in ("constants", "priors")), len(keys))
    return set(keys[: last + 1])


def _name(text: str) -> Any:
    """A number if that is written exactly as `text`, so that nothing is lost, or else the text."""
    if _FLOAT.fullmatch(text) and str(number := int(text) if _INTEGER.fullmatch(text) else float(text)) == text:
        return number
    return text


def _refusal(node: yaml.Node, expected: str, got: str, fix: str) -> ValueError:
    return ValueError(f"line {node.start_mark.line + 1}: expected {expected}, got {got}. {fix}.")
