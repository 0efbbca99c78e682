"""Small source trees that each check must refuse, and similar ones that it must accept."""

import tempfile
import unittest
from pathlib import Path

from layers import Rules, check
from rust_source import Crate

ROWS = [["lib"], ["cli", "web"], ["net"], ["sim"], ["format", "policy"]]
EMPTY_TREE = {"lib.rs": "", **{f"{module}/mod.rs": "" for row in ROWS[1:] for module in row}}
LOOP = {"net/a.rs": "use super::b::B; pub struct A;", "net/b.rs": "use super::a::A; pub struct B;"}


def crate_of(files: dict[str, str]) -> Crate:
    with tempfile.TemporaryDirectory() as root:
        for name, source in (EMPTY_TREE | files).items():
            path = Path(root, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source)
        return Crate(Path(root))


class Case(unittest.TestCase):
    def problems(self, files: dict[str, str], allowed_loop: str) -> list[str]:
        loops = {("net", allowed_loop): "a reason"} if allowed_loop else {}
        return check(crate_of(files), Rules(ROWS, {("format", "policy")}, {"sim": ["cli"]}, loops))

    def accepts(self, files: dict[str, str], allowed_loop: str = "") -> None:
        self.assertEqual(self.problems(files, allowed_loop), [], files)

    def refuses(self, files: dict[str, str], words: str, allowed_loop: str = "") -> None:
        self.assertIn(words, "\n".join(self.problems(files, allowed_loop)), files)


class Rows(Case):
    def test_every_spelling_of_an_upward_import_is_refused(self) -> None:
        for source in [
            "use crate::cli::X;",
            "pub use crate::{format::Y, cli::{self as c, X},};",
            "use super::super::cli::*;",
            "fn f() { crate::cli::g() }",
            "fn f() -> S { S { ..crate::cli::g() } }",
            "struct S(pub (crate::cli::X, u8));",
            "macro_rules! m { () => { $crate::cli::g() } }",
            "#[cfg(test)] mod tests { use super::super::super::cli::X; }",
            "fn f<'a>(x: &'a u8) { ['\"', '\\'']; crate::cli::g(\"\") }",
        ]:
            self.refuses({"net/a.rs": f"/* 1\n2 */\n{source}"}, "src/net/a.rs:3: `net` imports `cli`, which is in a row above")

    def test_comments_strings_and_visibility_are_not_imports(self) -> None:
        source = '// crate::cli\n/* /* */ crate::cli */ pub(crate) const A: [&str; 2] = ["\\" crate::cli", r#"" crate::cli"#];'
        self.accepts({"net/a.rs": source, "net/mod.rs": "pub(super) fn f() {} mod tests { use super::*; }"})

    def test_test_files_may_import_anything(self) -> None:
        self.accepts({name: "use crate::cli::X;" for name in ["net/tests.rs", "net/testing.rs", "net/tests/a.rs"]})

    def test_a_row_is_shared_only_as_listed(self) -> None:
        self.accepts({"format/a.rs": "use crate::policy::X;"})
        self.refuses({"policy/a.rs": "use crate::format::X;"}, "in its own row")

    def test_a_reserved_module_has_one_user(self) -> None:
        self.accepts({"cli/a.rs": "use crate::sim::X;", "sim/a.rs": "use crate::policy::X;"})
        self.refuses({"net/a.rs": "use crate::sim::X;"}, "only `cli` may use")

    def test_an_unknown_module_is_refused_unless_it_is_a_tiny_entry_point(self) -> None:
        self.refuses({"extra/mod.rs": ""}, "src/extra: this module is in no row")
        self.refuses({"extra.rs": "\n" * 100}, "src/extra: this module is in no row")
        self.accepts({"entry.rs": "use crate::{cli, web};", "lib.rs": "pub use crate::entry::main;"})
        self.refuses({"entry.rs": "", "cli/a.rs": "use crate::entry::X;"}, "in a row above")


class Impls(Case):
    TYPE = {"net/peer/a.rs": "pub struct A<T>(T);", "net/peer/mod.rs": "pub use a::A;", "net/mod.rs": "pub use peer::*;"}

    def test_methods_outside_the_folder_are_refused(self) -> None:
        for name, source in [
            ("cli/b.rs", "use crate::net::A; impl<T: Fn() -> u8> A<T> where T: for<'a> X<'a> {}"),
            ("cli/b.rs", "use crate::net::A as B; #[cfg(test)] impl B<u8> {}"),
            ("net/b.rs", "impl super::peer::A<u8> {}"),
        ]:
            self.refuses(self.TYPE | {name: source}, f"src/{name}:1: `impl A` is outside the folder of src/net/peer/a.rs")

    def test_methods_inside_it_traits_and_namesakes_are_accepted(self) -> None:
        for name, source in [
            ("net/peer/b.rs", "use super::A; impl A<u8> {}"),
            ("cli/b.rs", "use crate::net::A; impl<T> Show for A<T> {}"),
            ("cli/b.rs", "struct A; impl A {}"),
        ]:
            self.accepts(self.TYPE | {name: source})


class Loops(Case):
    def test_a_loop_of_files_is_refused(self) -> None:
        self.refuses(LOOP, "src/net: these import each other in a loop: a b.")

    def test_a_loop_is_found_through_re_exports_and_globs(self) -> None:
        files = {"net/mod.rs": "pub use a::A; pub use b::b;", "net/b.rs": "use crate::net::A; pub fn b() {}"}
        self.accepts(files | {"net/a.rs": "pub struct A;"})
        self.refuses(files | {"net/a.rs": "use super::b; pub struct A;"}, "loop: a b.")
        self.refuses(files | {"net/a.rs": "use super::*; pub struct A; fn f() { b() }"}, "loop: a b.")
        self.refuses(files | {"net/a.rs": "use crate::net; pub struct A; fn f() { net::b() }"}, "loop: a b.")

    def test_a_loop_of_sub_folders_is_refused(self) -> None:
        files = {f"net/{name}.rs": "pub struct X;" for name in ["a/mod", "a/low", "b/mod", "b/low"]}
        files["net/a/high.rs"] = "use crate::net::b::low::X;"
        self.accepts(files)
        self.refuses(files | {"net/b/high.rs": "use crate::net::a::low::X;"}, "src/net: these import each other in a loop: a b.")

    def test_children_may_not_import_what_their_re_exporting_parent_defines(self) -> None:
        files = {"net/mod.rs": "pub use a::A; pub struct Error;", "net/a.rs": "use super::Error; pub struct A;"}
        self.refuses(files, "loop: a mod.")

    def test_the_table_must_list_exactly_the_loops_that_exist(self) -> None:
        self.accepts(LOOP, allowed_loop="b a")
        self.refuses({}, "a loop that does not exist: a b", allowed_loop="a b")
        grown = LOOP | {"net/b.rs": "use super::c::C; pub struct B;", "net/c.rs": "use super::a::A; pub struct C;"}
        self.refuses(grown, "loop: a b c.", allowed_loop="a b")


class TestCode(unittest.TestCase):
    def test_only_what_a_test_build_adds_is_test_code(self) -> None:
        lines = [
            "#[cfg(test)] mod properties;",
            "#[cfg(not(test))] fn shipped() { match x {",
            "    #[cfg(test)] A { a, .. } =>",
            "        f(a, 1),",
            "    B => 2 } }",
            "#[cfg(test)] #[inline] fn helper<A, B>() {",
            "}",
            "fn also_shipped() {}",
        ]
        file = crate_of({"net/mod.rs": "\n".join(lines)}).file_of[("net",)]
        self.assertEqual(file.test_lines, {1, 3, 4, 6, 7})
        self.assertEqual(file.test_modules, [("net", "properties")])
