"""The three checks of `check-layers`. Each yields one message for each thing that is wrong."""

from collections.abc import Iterator
from dataclasses import dataclass

from rust_source import Crate, File, Mention, Names

ENTRY_MODULE_LINES = 60
# For each file or sub-folder of one folder, the others that it imports, each with one place where it does.
Graph = dict[str, dict[str, str]]


@dataclass
class Rules:
    rows: list[list[str]]
    same_row_imports: set[tuple[str, str]]
    only_used_by: dict[str, list[str]]
    allowed_loops: dict[tuple[str, str], str]


def check(crate: Crate, rules: Rules) -> list[str]:
    return [*check_rows(crate, rules), *check_impls(crate), *check_loops(crate, rules)]


def top_module(module: Names) -> str:
    return module[0] if module else "lib"


def all_mentions(file: File) -> list[Mention]:
    return [mention for _, mention in file.imports] + file.mentions


def is_entry_module(crate: Crate, file: File) -> bool:
    return len(file.module) == 1 and file.module not in crate.folders and file.line_count <= ENTRY_MODULE_LINES


def named_top_module(crate: Crate, mention: Mention) -> str | None:
    """Finds the top-level module that a path enters. It follows no re-export, since that is the other module's import."""
    path = mention.path
    if not path or path[0] not in ("crate", "super", "self"):
        return None
    full = mention.scope
    for name in path:
        if name == "crate":
            full = ()
        elif name == "super":
            full = full[:-1]
        elif name != "self":
            full = (*full, name)
    is_module = full[:1] in crate.file_of or full[:1] in crate.folders
    return top_module(full) if is_module else "lib"


def check_rows(crate: Crate, rules: Rules) -> Iterator[str]:
    row_of = {file.module[0]: 0 for file in crate.files if is_entry_module(crate, file)}
    row_of |= {module: number for number, row in enumerate(rules.rows) for module in row}
    for module in sorted({top_module(file.module) for file in crate.files} - set(row_of)):
        yield f"src/{module}: this module is in no row; give it one in ROWS"

    for file in crate.files:
        user = top_module(file.module)
        if file.is_test or user == "lib" or user not in row_of:
            continue
        reported = {user}
        for mention in all_mentions(file):
            used = named_top_module(crate, mention)
            if used is None or used in reported or used not in row_of:
                continue
            reported.add(used)
            start = f"src/{file.path}:{mention.line}: `{user}` imports `{used}`"
            if row_of[used] < row_of[user]:
                yield f"{start}, which is in a row above it"
            elif row_of[used] == row_of[user] and (user, used) not in rules.same_row_imports:
                yield f"{start}, which is in its own row"
            elif user not in rules.only_used_by.get(used, [user]):
                yield f"{start}, which only `{'` and `'.join(rules.only_used_by[used])}` may use"


def check_impls(crate: Crate) -> Iterator[str]:
    for file in crate.files:
        for mention in file.inherent_impls:
            full = crate.resolve(mention)
            if full is None:
                continue
            home = crate.file_defining(full)
            is_own_folder = home.module in crate.folders or len(home.module) == 1
            folder = home.module if is_own_folder else home.module[:-1]
            if file.module[:len(folder)] != folder:
                yield f"src/{file.path}:{mention.line}: `impl {full[-1]}` is outside the folder of src/{home.path}"


def import_graphs(crate: Crate) -> dict[Names, Graph]:
    """An import makes an edge in the innermost folder that holds both files. The rows govern `src` itself."""
    graphs: dict[Names, Graph] = {}
    for file in crate.files:
        if file.is_test:
            continue
        for mention in all_mentions(file):
            full = crate.resolve(mention)
            if full is None or names_no_item(crate, file, mention, full):
                continue
            target = crate.file_defining(full)
            folder = common_prefix(file.module, target.module)
            if target is file or not folder:
                continue
            edges = graphs.setdefault(folder, {}).setdefault(member_of(folder, file), {})
            edges.setdefault(member_of(folder, target), f"src/{file.path}:{mention.line} uses {'::'.join(full)}")
    return graphs


def names_no_item(crate: Crate, file: File, mention: Mention, full: Names) -> bool:
    """A folder around the file is only a way to other files, and a variable may be called what a module is."""
    is_around = file.module[:len(full)] == full
    return full in crate.file_of and (is_around or len(mention.path) == 1)


def common_prefix(one: Names, other: Names) -> Names:
    while other[:len(one)] != one:
        one = one[:-1]
    return one


def member_of(folder: Names, file: File) -> str:
    return "mod" if file.module == folder else file.module[len(folder)]


def reachable(graph: Graph, start: str) -> dict[str, list[str]]:
    """Finds the shortest way to each member, which includes the start if it is in a loop."""
    ways: dict[str, list[str]] = {}
    queue = [[start]]
    for way in queue:
        for member in graph.get(way[-1], {}):
            if member not in ways:
                ways[member] = [*way, member]
                queue.append(ways[member])
    return ways


def loops(graph: Graph) -> dict[str, list[str]]:
    """Finds each largest set of members that all reach each other, with the shortest loop in it as an example."""
    ways = {member: reachable(graph, member) for member in graph}
    found = {}
    for member in sorted(graph):
        members = sorted(other for other in ways[member] if member in ways.get(other, {}))
        if members:
            found[" ".join(members)] = min((ways[other][other] for other in members), key=len)
    return found


def check_loops(crate: Crate, rules: Rules) -> Iterator[str]:
    unseen = {(folder, " ".join(sorted(members.split()))) for folder, members in rules.allowed_loops}
    for module, graph in sorted(import_graphs(crate).items()):
        folder = "/".join(module)
        for members, way in loops(graph).items():
            if (folder, members) in unseen:
                unseen.remove((folder, members))
                continue
            steps = "".join(f"\n    {graph[user][used]}" for user, used in zip(way, way[1:]))
            yield f"src/{folder}: these import each other in a loop: {members}. The shortest way round is:{steps}"
    for folder, members in sorted(unseen):
        yield f"src/{folder}: ALLOWED_LOOPS lists a loop that does not exist: {members}"
