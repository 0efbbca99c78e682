"""Reads Rust source well enough to tell what it defines, what it imports and which of it is test code.

It expands no macro and infers no type, so it sees a dependency only where the source names one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

# The segments of a path, as in ("policy", "repair"). A module is named by its path from the root of the crate.
Names = tuple[str, ...]

LEXEME = re.compile(
    r"""(?P<block_comment>/\*)
      | (?P<line_comment>//[^\n]*)
      | (?P<literal>[bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])')
      | '?\w+ | :: | -> | => | \S""",
    re.VERBOSE | re.DOTALL,
)
COMMENT_MARK = re.compile(r"/\*|\*/")
OPENERS = ("(", "[", "{")
CLOSERS = (")", "]", "}")
DEFINING_WORDS = ("struct", "enum", "union", "trait", "type", "fn", "const", "static")
ITEM_WORDS = (*DEFINING_WORDS, "impl", "mod", "use", "let")
TEST_ONLY = re.compile(r"cfg\((test|all\(test,.*\)|any\(test,feature=\"fuzz\"\))\)")


class Token(NamedTuple):
    text: str
    line: int


class Mention(NamedTuple):
    """A path as it is written, and the module in which it is written."""

    path: Names
    scope: Names
    line: int


def tokenize(source: str) -> list[Token]:
    """Drops comments, and keeps each literal as one token."""
    tokens = []
    position = 0
    line = 1
    while found := LEXEME.search(source, position):
        line += source.count("\n", position, found.start())
        position = end_of_comment(source, found.start()) if found["block_comment"] else found.end()
        if not found["block_comment"] and not found["line_comment"]:
            tokens.append(Token(found[0], line))
        line += source.count("\n", found.start(), position)
    return tokens


def end_of_comment(source: str, start: int) -> int:
    depth = 0
    for mark in COMMENT_MARK.finditer(source, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    return len(source)


@dataclass
class File:
    # It is relative to `src`.
    path: Path
    module: Names
    line_count: int
    inline_modules: list[Names] = field(default_factory=list)
    # These are the modules that only a test build declares.
    test_modules: list[Names] = field(default_factory=list)
    test_lines: set[int] = field(default_factory=set)
    definitions: set[Names] = field(default_factory=set)
    # Each has the name that it binds, which is "*" for a glob.
    imports: list[tuple[str, Mention]] = field(default_factory=list)
    # These are the paths and bare names outside `use` declarations.
    mentions: list[Mention] = field(default_factory=list)
    inherent_impls: list[Mention] = field(default_factory=list)

    @property
    def is_test(self) -> bool:
        return "tests" in self.module or self.module[-1:] == ("testing",)


class Parser:
    def __init__(self, file: File, source: str) -> None:
        self.file = file
        self.tokens = tokenize(source)

    def text(self, at: int) -> str:
        return self.tokens[at].text if 0 <= at < len(self.tokens) else ""

    def closer_of(self, opener: int) -> int:
        depth = 0
        for at in range(opener, len(self.tokens)):
            if self.text(at) in OPENERS:
                depth += 1
            elif self.text(at) in CLOSERS:
                depth -= 1
            if depth == 0:
                return at
        raise ValueError(f"{self.file.path}:{self.tokens[opener].line}: this bracket is never closed")

    def read_module(self, scope: Names, at: int, end: int) -> None:
        depth = 0
        while at < end:
            word = self.text(at)
            if word == "mod" and self.text(at + 2) == "{":
                inner = (*scope, self.text(at + 1))
                closer = self.closer_of(at + 2)
                self.file.inline_modules.append(inner)
                self.read_module(inner, at + 3, closer)
                at = closer
            elif word == "mod":
                at += 1
            elif word == "pub" and self.text(at + 1) == "(" and self.text(at + 2) in ("crate", "super", "in"):
                at = self.skip_visibility(at)
            elif word == "use" and self.text(at + 1) != "<":
                at = self.read_use_tree(scope, (), at + 1)
            elif word == "#" and self.text(at + 1) == "[":
                self.read_attribute(scope, at)
            elif word == "impl" and self.text(at - 1) in ("", "{", "}", ";", "]"):
                self.read_impl(scope, at)
            elif word in DEFINING_WORDS and depth == 0:
                self.file.definitions.add((*scope, self.text(at + 1)))
            elif word in OPENERS:
                depth += 1
            elif word in CLOSERS:
                depth -= 1
            elif word.isidentifier() and self.starts_path(at):
                self.file.mentions.append(Mention(self.path_at(at), scope, self.tokens[at].line))
            at += 1

    def skip_visibility(self, at: int) -> int:
        # The parenthesis of `pub (crate::a::B, u8)` opens the type of a field instead.
        return at if self.text(at + 3) == "::" else self.closer_of(at + 1)

    def starts_path(self, at: int) -> bool:
        is_member = self.text(at - 1) == "." and self.text(at - 2) != "."
        return self.text(at - 1) != "::" and not is_member

    def path_at(self, at: int) -> Names:
        path = [self.text(at)]
        while self.text(at + 1) == "::" and self.text(at + 2).isidentifier():
            at += 2
            path.append(self.text(at))
        return tuple(path)

    def read_use_tree(self, scope: Names, path: Names, at: int) -> int:
        """Returns the position of the token that follows the tree."""
        while self.text(at) not in ("{", "as", ",", "}", ";", ""):
            if self.text(at) != "::":
                path = (*path, self.text(at))
            at += 1
        if self.text(at) == "{":
            closer = self.closer_of(at)
            while at + 1 < closer:
                at = self.read_use_tree(scope, path, at + 1)
            return closer + 1
        name = path[-1]
        if name in ("self", "*"):
            path = path[:-1]
        if name == "self":
            name = path[-1]
        if self.text(at) == "as":
            name = self.text(at + 1)
            at += 2
        self.file.imports.append((name, Mention(path, scope, self.tokens[at - 1].line)))
        return at

    def read_impl(self, scope: Names, start: int) -> None:
        outside_generics = []
        depth = 0
        at = start + 1
        while depth > 0 or self.text(at) not in ("{", "where", ""):
            if self.text(at) == "<":
                depth += 1
            elif self.text(at) == ">":
                depth -= 1
            elif depth == 0 and self.text(at) != "dyn":
                outside_generics.append(at)
            at += 1
        if all(self.text(at) != "for" for at in outside_generics):
            self.file.inherent_impls.append(Mention(self.path_at(outside_generics[0]), scope, self.tokens[start].line))

    def read_attribute(self, scope: Names, start: int) -> None:
        closer = self.closer_of(start + 1)
        if not TEST_ONLY.fullmatch("".join(token.text for token in self.tokens[start + 2:closer])):
            return
        end = self.end_of_item(closer + 1)
        self.file.test_lines.update(range(self.tokens[start].line, self.tokens[end].line + 1))
        if self.text(end - 2) == "mod":
            self.file.test_modules.append((*scope, self.text(end - 1)))

    def end_of_item(self, at: int) -> int:
        """Finds the last token of the item, statement, field or match arm that starts here."""
        # A comma ends a field or an arm, but an item may have commas among its generics.
        ends_at_comma = True
        while at < len(self.tokens):
            word = self.text(at)
            if word in CLOSERS:
                break
            if word == ";" or (word == "," and ends_at_comma):
                return at
            if word in ITEM_WORDS:
                ends_at_comma = False
            if word in OPENERS:
                at = self.closer_of(at)
            if word == "{" and self.text(at + 1) not in ("=>", "else", ".", "="):
                return at
            at += 1
        return at - 1


def read_files(source_root: Path) -> Iterator[File]:
    for path in sorted(source_root.rglob("*.rs")):
        relative = path.relative_to(source_root)
        module = relative.with_suffix("").parts
        if module[-1] == "mod" or module == ("lib",):
            module = module[:-1]
        source = path.read_text()
        file = File(relative, module, source.count("\n"))
        parser = Parser(file, source)
        parser.read_module(module, 0, len(parser.tokens))
        yield file


class Crate:
    """Follows paths through imports and re-exports, to the module that defines what they name."""

    def __init__(self, source_root: Path) -> None:
        self.files = list(read_files(source_root))
        self.file_of = {module: file for file in self.files for module in (file.module, *file.inline_modules)}
        self.definitions = {name for file in self.files for name in file.definitions}
        self.folders = {file.module[:-1] for file in self.files}
        self.folders |= {file.module for file in self.files if file.path.name == "mod.rs"}
        self.imports: dict[Names, list[Mention]] = {}
        for file in self.files:
            for name, mention in file.imports:
                self.imports.setdefault((*mention.scope, name), []).append(mention)

    def resolve(self, mention: Mention, wants_module: bool = False, seen: frozenset[Names] = frozenset()) -> Names | None:
        """Returns the full path of the module or item, or None if it is a local name or belongs to another crate."""
        current = mention.scope
        for position, name in enumerate(mention.path):
            is_last = position == len(mention.path) - 1
            if name == "crate":
                current = ()
            elif name == "super":
                current = current[:-1]
            elif name != "self":
                found = self.look_up(current, name, wants_module or not is_last, seen)
                if found is None and position > 0 and (*current, name) not in self.imports:
                    # A macro must have defined it there.
                    return (*current, name)
                if found not in self.file_of:
                    return found
                current = found
        return current

    def look_up(self, scope: Names, name: str, wants_module: bool, seen: frozenset[Names]) -> Names | None:
        full = (*scope, name)
        # A function may share its name with the module that it is re-exported from.
        if full in self.file_of and (wants_module or full not in self.imports):
            return full
        if full in self.definitions and not (wants_module and full in self.imports):
            return full
        if full in seen:
            return None
        seen |= {full}
        if full in self.imports:
            return self.resolve(self.imports[full][0], wants_module, seen)
        for glob in self.imports.get((*scope, "*"), []):
            module = self.resolve(glob, True, seen)
            if module in self.file_of and (found := self.look_up(module, name, wants_module, seen)):
                return found
        return None

    def file_defining(self, full: Names) -> File:
        while full not in self.file_of:
            full = full[:-1]
        return self.file_of[full]
