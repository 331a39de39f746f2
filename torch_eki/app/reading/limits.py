"""Refuses a problem file that would blow up as it is loaded, by counting what it stands for before that is built."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import yaml

MAX_VALUES = 100_000  # with aliases expanded: a 300 x 300 covariance fits
MAX_REPEATED = 20_000  # of those, the ones that aliases add: Hydra takes a second to copy a few thousand
MAX_CHARACTERS = 10_000_000
MAX_DEPTH = 30
MAX_PARAMETERS = 1_000_000
MAX_INTERPOLATIONS = 5000  # each counts as often as it is reached

_ADVICE = "Write the values out, or put long lists in a data file."
_NESTED = "of nesting"
_OPENING = re.compile(r"\$\{\s*([\w.-]+\s*:)?")
_PARSER = re.compile(r"\$\{\s*oc\.(create|decode)")  # these parse text again, which may then stand for anything
_PLAIN_OPENING = re.compile(r"\$\{\s*oc\.(create|decode|env)\s*:")
_KEY = re.compile(r"""[^\s,:'"{}$\\]+""")

Key: TypeAlias = tuple[str, ...]


class _Size(NamedTuple):
    values: int = 0
    characters: int = 0
    interpolations: int = 0
    depth: int = 0

    def plus(self, other: "_Size", deeper: int = 1) -> "_Size":
        sums = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return _Size(*sums, depth=max(self.depth, other.depth + deeper))  # type: ignore[misc]

    def check(self, where: str, cause: str) -> "_Size":
        limits = (MAX_VALUES, MAX_CHARACTERS, MAX_INTERPOLATIONS, MAX_DEPTH)
        for count, limit, unit in zip(self, limits, ("values", "characters", "interpolations", "levels"), strict=True):
            if count > limit:
                raise ValueError(f"{where}: expected at most {limit:,} {unit} {cause}, got more. {_ADVICE}")
        return self


def check_aliases(text: str) -> None:
    """Count the values of a YAML text as it is parsed, with each alias (*name) standing for all that it repeats."""
    anchors: dict[str, _Size] = {}
    open_: list[tuple[str | None, _Size]] = [(None, _Size())]
    repeated = 0
    for event in _events(text):
        where, anchor = f"line {event.start_mark.line + 1}", getattr(event, "anchor", None)
        if isinstance(event, yaml.CollectionStartEvent):
            open_.append((anchor, _Size(1)))
            _Size(depth=len(open_) - 1).check(where, _NESTED)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, size = open_.pop()
        elif isinstance(event, yaml.ScalarEvent):
            size = _Size(1, len(event.value), event.value.count("${")).check(where, "in one value")
            list(_references(event.value, where))  # deep nesting is refused here, before OmegaConf's slow parser
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == other for other, _ in open_):
                raise ValueError(f"{where}: expected an alias to something else, got *{anchor} inside itself.")
            anchor, size = None, anchors.get(str(anchor), _Size())
            if (repeated := repeated + size.values) > MAX_REPEATED:
                raise ValueError(f"{where}: expected at most {MAX_REPEATED:,} values from aliases, got more. {_ADVICE}")
        else:
            continue
        if anchor is not None:
            anchors[anchor] = size
        open_[-1] = open_[-1][0], open_[-1][1].plus(size).check(where, "with aliases expanded")


def _events(text: str) -> Iterator[yaml.Event]:
    try:
        yield from yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml looks ahead, and may meet its own limit first
            _Size(depth=MAX_DEPTH + 1).check(
                f"line {error.problem_mark.line + 1 if error.problem_mark else 1}", _NESTED
            )
        raise


def check_interpolations(content: Any) -> None:
    """Count the values of a loaded file, with each ${key} standing for all that it refers to."""
    _Expansion(content).size(())


class _Expansion:
    def __init__(self, content: Any) -> None:
        self.nodes: dict[Key, Any] = {(): content}
        self.sizes: dict[Key, _Size] = {}
        self.open: list[Key] = []

    def children(self, key: Key) -> list[Key]:
        node = self.nodes[key]
        items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
        found = {(*key, str(name)): value for name, value in items}
        self.nodes |= found
        return list(found)

    def size(self, key: Key) -> _Size:
        if key not in self.sizes:
            where, cause, node = ".".join(key) or "the file", "with ${...} resolved", self.nodes[key]
            _Size(depth=len(self.open) - MAX_DEPTH).check(where, cause)
            self.open.append(key)
            size = _Size(1, len(node), node.count("${")) if isinstance(node, str) else _Size(1)
            size.check(where, cause)
            for child in self.children(key):
                size = size.plus(self.size(child), deeper=0).check(where, cause)
            for reference in _references(node, where) if isinstance(node, str) else ():
                sizes = [self.size(target) for target in self.targets(key, reference)]
                size = size.plus(_Size(*map(max, zip(_Size(), *sizes, strict=True)))).check(where, cause)
            self.sizes[self.open.pop()] = size
        return self.sizes[key]

    def targets(self, key: Key, reference: str) -> list[Key]:
        """What a reference made at `key` may mean. A "*" in it is a part that is itself an interpolation."""
        path = reference.lstrip(".")
        dots = 0 if path.startswith("*") else len(reference) - len(path)  # a "*" may begin with more dots
        found = [key[: max(len(key) - dots, 0)] if dots else ()]
        for part in re.findall(r"[^.\[\]]+", path):
            if "*" in part:
                return [target for parent in found for target in self.anything_in(parent)]
            found = [child for parent in found for child in self.step(parent, part)]
        if any(target in self.open for target in found) and path:
            raise ValueError(f"{'.'.join(key)}: expected a reference to something else, got a circle of ${{...}}.")
        return [target for target in found if target not in self.open]

    def anything_in(self, parent: Key) -> list[Key]:
        """The largest parts of a section that do not hold the value that is being counted."""
        if isinstance(self.nodes[parent], str):
            return [] if parent in self.open else [parent]
        inside = self.children(parent)
        return [one for child in inside for one in (self.anything_in(child) if child in self.open else [child])]

    def step(self, parent: Key, part: str) -> list[Key]:
        if isinstance(self.nodes[parent], str):  # it may refer on to a section, whose whole size is then counted
            return [parent]
        if isinstance(node := self.nodes[parent], list) and re.fullmatch(r"-\d+", part):
            part = str(len(node) + int(part))
        if (*parent, part) not in self.nodes and (*parent, "0") not in self.nodes:
            self.children(parent)
        return [(*parent, part)] if (*parent, part) in self.nodes else []


def _references(text: str, where: str) -> Iterator[str]:
    """The keys that the interpolations in a text refer to, innermost first."""
    if _PARSER.search(text) and re.search(r"[$&\\]", _PLAIN_OPENING.sub("", text)):
        raise _uncountable(where)
    inside: list[tuple[str, list[str]]] = []  # each open interpolation's resolver, and its text so far
    for piece in re.split(r"(\$\{\s*(?:[\w.-]+\s*:)?|\})", text) if "${" in text else ():
        if opening := _OPENING.fullmatch(piece):
            inside.append(((opening[1] or "").rstrip(": "), []))
            _Size(depth=len(inside)).check(where, "of ${...} in ${...}")
        elif piece == "}" and inside:
            resolver, pieces = inside.pop()
            if resolver == "" and ":" in "".join(pieces):  # the resolver's name is itself an interpolation
                raise _uncountable(where)
            if resolver == "" or resolver.startswith(("oc.select", "oc.dict.", "oc.deprecated")):
                yield from _KEY.findall("".join(pieces))[:1]
            if inside:
                inside[-1][1].append("*")
        elif inside:
            inside[-1][1].append(piece)


def _uncountable(where: str) -> ValueError:
    return ValueError(
        f"{where}: expected at most plain text or ${{oc.env:...}} in oc.decode and oc.create, and resolvers named "
        "outright, got something whose size cannot be told. Write the value out."
    )
