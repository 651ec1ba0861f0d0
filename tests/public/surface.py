"""The public surface as lines of facts, read from the code.

A fact is small, so that a compatible change only adds lines. `python -m tests.public.surface`
records the new ones in `surface.txt` and in docs/public.md, and never drops one.
"""

import argparse
import dataclasses
import inspect
import re
import tempfile
import typing
from pathlib import Path

import torch
import yaml

import asrkit
from asrkit.cli.main import build_parser
from asrkit.features.network.declaration import _SETTINGS as NODE_SETTINGS
from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.recipe.config import register_schemas
from tests.recipes import harness

ROOT = Path(__file__).parents[2]
SNAPSHOT, PAGE = Path(__file__).with_name("surface.txt"), ROOT / "docs/public.md"
MARK = "<!-- The rest is written by: python -m tests.public.surface -->\n"
# These lie only in caches, which a release may compute anew, or inside the package.
PRIVATE_FORMATS = {
    *("cached-node", "checkpoint", "denominators", "digests", "features", "findings", "frames"),
    *("iterations", "labels", "lm-cache", "rbm", "skipped", "speaker-vectors", "step"),
    *("prefix-tree", "copies", "ready", "trained-on", "ubm", "vocabulary"),
}


def commands(parser):
    """A command's own line has all that must be given, so a new requirement changes it."""
    actions = [each for each in parser._actions if each.dest not in ("help", "debug")]
    needed = [each.option_strings[-1] for each in actions if each.option_strings and each.required]
    places = [f"<{each.nargs or 1}>" for each in actions if not each.option_strings]
    yield " ".join([f"command {parser.prog}:", *places, *sorted(needed)])
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from commands(each)
            continue
        values = f"<{1 if action.nargs is None else action.nargs}>"
        for flag in action.option_strings:
            yield f"flag {parser.prog} {flag}: {values}, by default {action.default}"
            yield from (f"value {parser.prog} {flag}: {each}" for each in action.choices or ())


def keys(schema, prefix=""):
    hints = typing.get_type_hints(schema)
    for field in dataclasses.fields(schema):
        if field.metadata.get("omegaconf_ignore"):
            continue
        key, kind = prefix + field.name, hints[field.name]
        inner = [each for each in typing.get_args(kind) if dataclasses.is_dataclass(each)]
        if dataclasses.is_dataclass(kind):
            yield from keys(kind, f"{key}.")
        elif inner:
            yield from keys(inner[0], f"{key}.*." if typing.get_origin(kind) is dict else f"{key}.")
        else:
            name = re.sub(r"<class '|'>|typing\.", "", str(kind))
            yield f"key {key}: {name}"


def offered(key, refusal):
    """The values that a key takes, as the refusal of a wrong one lists them."""
    listed = re.search(r"(?:must be(?: one of)?|Choose from) (\w+(?:(?:, | or )\w+)+)\.", refusal)
    return [f"value {key}: {each}" for each in re.split(", | or ", listed[1])] if listed else []


def choices(config, node, prefix=""):
    for name, value in list(vars(node).items()):
        if dataclasses.is_dataclass(value):
            yield from choices(config, value, f"{prefix}{name}.")
        elif isinstance(value, str):
            setattr(node, name, "?")
            try:
                config.validate()
            except asrkit.AsrkitError as error:
                yield from offered(prefix + name, str(error))
            setattr(node, name, value)


def schema_of(kind):
    """Kinds of stage that share a schema share its keys."""
    parent = yaml.safe_load((ROOT / f"configs/stage/{kind}.yaml").read_text("utf-8"))["defaults"][0]
    return parent.removesuffix("_schema") if parent.endswith("_schema") else schema_of(parent)


def settings():
    register_schemas()
    for path in ROOT.glob("configs/*/*.yaml"):
        yield f"choice {path.parent.name}: {path.stem}"
    for path in ROOT.glob("recipes/*.yaml"):
        stages = compose_recipe([f"recipe={path.stem}"], ()).stages
        yield from (f"recipe {path.stem}: {name}" for name in stages if stages[name] is not None)
    kinds = {path.stem: schema_of(path.stem) for path in sorted(ROOT.glob("configs/stage/*.yaml"))}
    yield from (f"stage {kind}: has the keys of <{schema}>" for kind, schema in kinds.items())

    config = to_dataclass(compose_recipe(["recipe=an4", "out=out"], ()))
    yield from keys(type(config))
    yield from choices(config, config)
    by_type = {type(stage): stage for stage in config.stages.values()}
    for schema, kind in {schema: kind for kind, schema in kinds.items()}.items():
        added = compose_recipe(["recipe=demo", "out=out", f"+stage@stages.new={kind}"], ())
        stage_type, prefix = type(to_dataclass(added).stages["new"]), f"stages.<{schema}>."
        yield from keys(stage_type, prefix)
        if stage_type in by_type:
            yield from choices(config, by_type[stage_type], prefix)

    with tempfile.TemporaryDirectory() as out:
        for key in "corpus.importer", "search.backend":  # only a run checks these
            refusal = harness.asrkit("run", "recipe=demo", f"out={out}", f"{key}=wrong").messages
            yield from offered(key, refusal)
    for kind, own in NODE_SETTINGS.items():
        yield f"value features.nodes.*.kind: {kind}"
        yield from (f"key features.nodes.<{kind}>.{key}: {own[key].__name__}" for key in own)


def signature(name, function):
    """Each optional parameter has a line of its own, with its position if it has one."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [
        f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name
        for p in parameters
        if p.default is p.empty
    ]
    yield f"python {name}: ({', '.join(needed)})"
    for position, p in enumerate(parameters):
        if p.default is not p.empty:
            place = "by name" if p.kind is p.KEYWORD_ONLY else f"at {position}"
            yield f"parameter {name}: {p.name}={p.default!r}, {place}"


def python():
    yield f"python __version__: {type(asrkit.__version__).__name__}"
    for name in asrkit.__all__:
        value = getattr(asrkit, name)
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            yield from signature(name, value)
        else:
            yield f"python {name}: a subclass of {value.__mro__[1].__name__}"
        if inspect.isclass(value):
            members = {*vars(value), *getattr(value, "__dataclass_fields__", ())}
            for member in (each for each in members if not each.startswith("_")):
                if inspect.isroutine(getattr(value, member, None)):
                    yield from signature(f"{name}.{member}", getattr(value, member))
                else:
                    yield f"python {name}.{member}: attribute"


def modules():
    """Each one's constructor, `forward` and members, but not what every torch module has.

    `frozen` is left out, since it returns an internal model.
    """

    def members(cls):
        declared = (inspect.get_annotations(base) for base in cls.__mro__)
        return {each for names in (dir(cls), *declared) for each in names if each[0] != "_"}

    for name in asrkit.modules.__all__:
        value, name = getattr(asrkit.modules, name), f"modules.{name}"
        yield from signature(name, value)
        for member in members(value) - members(torch.nn.Module) - {"frozen"} | {"forward"}:
            if inspect.isroutine(getattr(value, member, None)):
                yield from signature(f"{name}.{member}", getattr(value, member))
            else:
                yield f"python {name}.{member}: attribute"


def formats():
    """A version stands for all those before it too."""
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("asrkit/**/*.py"))
    for name, latest in re.findall(r'"asrkit-([a-z-]+)", (?:"version": )?(\d+)', source):
        if name not in PRIVATE_FORMATS:
            yield from (f"format asrkit-{name}: {n}" for n in range(1, int(latest) + 1))


def packaging():
    project = (ROOT / "pyproject.toml").read_text("utf-8")
    extras = project.partition("[project.optional-dependencies]")[2].partition("\n\n[")[0]
    yield from (f"install extra: {name}" for name in re.findall(r"^([\w-]+) = ", extras, re.M))
    for targets in re.findall(r"^\.PHONY:(.*)", (ROOT / "Makefile").read_text("utf-8"), re.M):
        yield from (f"install target: {name}" for name in targets.split())


def current():
    interfaces = *commands(build_parser()), *settings(), *python(), *modules()
    return {*interfaces, *formats(), *packaging()}


def recorded():
    return set(SNAPSHOT.read_text("utf-8").splitlines())


def tables(facts):
    """The part of docs/public.md after `MARK`."""

    def grouped(kind):
        groups = {}
        for fact in sorted(facts, key=lambda each: each.split(":")):
            if fact.startswith(f"{kind} "):
                subject, _, detail = fact.removeprefix(f"{kind} ").partition(":")
                groups.setdefault(subject, []).append(detail.strip())
        return groups

    def code(names):
        return ", ".join(f"`{name}`" for name in dict.fromkeys(names))

    def section(title, header, rows):
        lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
        return "\n".join([f"\n## {title}\n", lines[0], "|---|---|", *lines[1:], ""])

    flags = [flag.rpartition(" ") for flag in grouped("flag")]
    own = {name: code(f for c, _, f in flags if c == name) for name in grouped("command")}
    has_parts = {name.rpartition(" ")[0] for name in own} - {"asrkit"}
    top = (key.partition(".")[0] + ".*" * ("." in key) for key in grouped("key") if key != "stages")
    names = [re.match(r"((?:modules\.)?\w+)\.?(.*)", name).groups() for name in grouped("python")]
    members = {a: code(m for b, m in names if b == a and m) for a, _ in names}
    recipes = [
        ("`recipe`", code(grouped("recipe"))),
        *((f"`{group}`", code(each)) for group, each in grouped("choice").items()),
        ("Keys", code(top)),
    ]
    versions = [(f"`{name}`", ", ".join(each)) for name, each in grouped("format").items()]
    installing = [(f"{kind.title()}s", code(each)) for kind, each in grouped("install").items()]
    return "".join(
        [
            section(
                "Commands",
                ("Command", "Flags"),
                [(f"`{name}`", own[name]) for name in own if name not in has_parts],
            ),
            section("Recipes and settings", ("Group", "Names"), recipes),
            section("Python", ("Name", "Members"), [(f"`{a}`", b) for a, b in members.items()]),
            section("File formats", ("Format", "Versions"), versions),
            section("Installing", ("Of pip and make", "Names"), installing),
        ]
    )


if __name__ == "__main__":
    old, new = recorded(), current()
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(old | new)), "utf-8")
    introduction = PAGE.read_text("utf-8").partition(MARK)[0]
    PAGE.write_text(introduction + MARK + tables(old | new), "utf-8")
    for fact in sorted(old ^ new):
        print("added:" if fact in new else "MISSING from the code:", fact)
    raise SystemExit(bool(old - new))
