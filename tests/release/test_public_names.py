"""Every name and call in ``public_names.txt`` still works. The interface may only grow."""

import ast
import builtins
import dataclasses
import inspect
from inspect import Parameter
from pathlib import Path

import pytest

import pm_gaussdep as gd

TEXT = (Path(__file__).parent / "public_names.txt").read_text(encoding="utf-8")
LINES = [line for line in TEXT.splitlines() if line and not line.startswith("#")]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def structure():
    data, _ = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1).simulate([({}, 20)], random_seed=1)
    return gd.sample_structure(data, draws=2, random_seed=1, progressbar=False)


#: For attributes that exist only on an instance.
INSTANCES = {
    "Network": lambda: gd.Network([("a", "b")]),
    "SEM": lambda: gd.SEM(gd.Network([("a", "b")]), 0, 1, 1),
    "Sequences": lambda: gd.Sequences(list("abab")),
    "Statistics": lambda: gd.Statistics({"a": [1.0, 2, 4], "b": [2.0, 1, 5]}, "pairs"),
    "StructurePosterior": structure,
}


def read_parameters(text):
    """Turn ``"(a, *, b=1)"`` into parameters."""
    arguments = ast.parse(f"def f{text}: pass").body[0].args
    padding = [None] * (len(arguments.args) - len(arguments.defaults))
    for kind, names, defaults in [
        (Parameter.POSITIONAL_OR_KEYWORD, arguments.args, padding + arguments.defaults),
        (Parameter.KEYWORD_ONLY, arguments.kwonlyargs, arguments.kw_defaults),
    ]:
        for name, default in zip(names, defaults, strict=True):
            value = Parameter.empty if default is None else ast.literal_eval(default)
            yield Parameter(name.arg, kind, default=value)
    if arguments.kwarg:
        yield Parameter(arguments.kwarg.arg, Parameter.VAR_KEYWORD)


def breaks(pinned, function):
    """Return the parameters in which ``function`` would fail a caller of the pinned signature."""
    now = inspect.signature(function).parameters
    positions = [name for name, new in now.items() if new.kind in POSITIONAL]
    takes_any = any(new.kind is Parameter.VAR_KEYWORD for new in now.values())
    before = {old.name: old for old in read_parameters(pinned)}

    def is_kept(position, old):
        new = now.get(old.name)
        if new is None:
            return takes_any and old.kind not in POSITIONAL and old.default is not old.empty
        in_place = old.kind not in POSITIONAL or positions[position : position + 1] == [old.name]
        same_default = old.default is old.empty or old.default == new.default
        return in_place and same_default and new.kind is not Parameter.POSITIONAL_ONLY

    lost = [
        old.name
        for position, old in enumerate(before.values())
        if not (takes_any if old.kind is Parameter.VAR_KEYWORD else is_kept(position, old))
    ]
    required = [
        n for n, new in now.items() if new.default is new.empty and new.kind not in VARIADIC
    ]
    return lost + [name for name in required if name not in before]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_is_as_released(line):
    line, _, bases = line.partition(" < ")
    path, bracket, parameters = line.partition("(")
    name, _, member = path.partition(".")
    assert name in gd.__all__
    found = getattr(gd, name)
    for base in bases.split():
        assert issubclass(found, getattr(builtins, base, None) or getattr(gd, base))
    if bracket:
        assert not breaks(bracket + parameters, getattr(found, member) if member else found)
    elif member and name in INSTANCES:
        assert not inspect.ismethod(getattr(INSTANCES[name](), member))
    elif member:
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        assert member in [f.name for f in fields] or not inspect.isfunction(getattr(found, member))


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, new=0, *, newer=0, c=2: 0, []),
        (lambda a, b=1, **options: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda renamed, b=1, *, c=2: 0, ["a", "renamed"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, /, b=1, *, c=2: 0, ["a"]),
        (lambda a, b=5, *, c: 0, ["b", "c"]),
        (lambda a, b=1, *, c=2, new: 0, ["new"]),
    ],
)
def test_growth_is_told_from_a_break(function, broken):
    assert breaks("(a, b=1, *, c=2)", function) == broken
