"""The frozen dataclass pytree that every part of the library is built on."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp

from jaxqmc._core.checks import Rule, enforce, is_traced
from jaxqmc._core.inputs import aligned, read_numbers, warn_of_odd_units

_IS_A_LEAF = "<leaf>"


def static(**options: Any) -> Any:
    """A field that shapes the computation: hashable, and a change recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def number(**options: Any) -> Any:
    """A leaf field that accepts any real number or array, and stores floats."""
    return dataclasses.field(metadata={"number": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, number, dataclasses.field))
class Module:
    """Subclasses become frozen dataclasses, registered as pytrees.

    Unflattening skips `__init__`, so a module can also hold gradients, batches or error bars,
    none of which obey its `rules`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            # A static field that a pickle is too old to have takes the class's default.
            children = [getattr(module, name) for name in leaves]
            metadata = [getattr(module, name) for name in fixed]
            for place, value in enumerate(metadata):
                if type(value) is Leaf:
                    children.append(value)
                    metadata[place] = _IS_A_LEAF
                elif callable(value) and isinstance(value, tuple):
                    metadata[place] = _CallableTuple(type(value), value)
            return children, tuple(metadata)

        def names_of_children(metadata: tuple[Any, ...]) -> list[str]:
            moved = (name for name, value in zip(fixed, metadata, strict=True) if _marks(value))
            return [*leaves, *moved]

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, metadata = flatten(module)
            keys = map(jax.tree_util.GetAttrKey, names_of_children(metadata))
            return list(zip(keys, children, strict=True)), metadata

        def unflatten(metadata: tuple[Any, ...], children: Iterable[Any]) -> Module:
            module = object.__new__(cls)
            values = (x.value if type(x) is _CallableTuple else x for x in metadata)
            vars(module).update(zip(fixed, values, strict=True))
            vars(module).update(zip(names_of_children(metadata), children, strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        _register_for_export(cls)

    def __post_init__(self) -> None:
        given, labels = aligned(vars(self))
        if given.get("dividend", 0.0) is None:  # A user's model has it as a plain field.
            given["dividend"] = 0.0
        for field in _number_fields(type(self)):  # type: ignore[arg-type]
            given[field.name] = _as_stored(field, given[field.name])
        if labels:  # They are not a field, so they neither reach a program nor outlive a tree map.
            given["_asset_labels"] = labels
        vars(self).update(given)
        self._normalize()
        enforce(self.rules())
        warn_of_odd_units(type(self), self._arguments())

    def _arguments(self) -> dict[str, Any]:
        """Its fields, under the names by which a user gave them."""
        return vars(self)

    def _normalize(self) -> None:
        """Check static fields and bring them to their stored form, with `_set`."""

    def rules(self) -> Iterator[Rule]:
        """Conditions on the numbers: errors when they are concrete, NaN results when traced."""
        return iter(())

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _with_statics_of(self, other: "Module") -> Self:
        names = (each.name for each in dataclasses.fields(other) if each.metadata.get("static"))  # type: ignore[arg-type]
        return without_static_leaves(self._with(**{name: getattr(other, name) for name in names}))

    def _with(self, **values: Any) -> Self:
        """A copy with some fields changed, and no checks."""
        module = object.__new__(type(self))
        vars(module).update(vars(self), **values)
        return module


@functools.cache
def _number_fields(cls: Any) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(cls) if field.metadata.get("number")]


def _as_stored(field: dataclasses.Field, value: Any) -> Any:
    """What a `number` field holds. A list of term structures becomes one for all the assets."""
    if type(value) is float:
        return value
    if value is None and (field.default is None or field.name == "strike"):  # A strike may float.
        return None
    if value is None and field.default in (0, ()):  # No yield, no rebate, no past fixings.
        value = field.default
    if isinstance(value, list | tuple):
        for kind in set(map(type, value)):
            if hasattr(kind, "_of_each_asset"):
                return kind._of_each_asset(field.name, value)
    return read_numbers(field.name, value)


@dataclasses.dataclass(frozen=True)
class _CallableTuple:
    """Named tuples of two classes may be equal, though calling them does different things."""

    kind: type
    value: tuple[Any, ...]


def _marks(value: Any) -> bool:
    return type(value) is str and value == _IS_A_LEAF


@dataclasses.dataclass(frozen=True)
class _LeftOut:
    """Stands in a deserialised export for a static field that is not data, such as a function."""

    description: str


def _register_for_export(cls: type) -> None:
    """Static fields travel as JSON: a pickle would refuse lambdas, and run code when it is read."""

    def serialize(metadata: tuple[Any, ...]) -> bytes:
        return json.dumps(metadata, default=lambda value: {"left out": repr(value)}).encode()

    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return _LeftOut(value["left out"])
        return tuple(map(restored, value)) if isinstance(value, list) else value

    with contextlib.suppress(ValueError):  # A class that is defined again finds its name taken.
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{cls.__module__}.{cls.__qualname__}",
            serialize_auxdata=serialize,
            deserialize_auxdata=lambda text: restored(json.loads(text)),
        )


class Leaf(Module):
    """Makes data of what a static field holds: it can be traced, and a change does not recompile.

    So dates can be leaves inside the library, while a user's objects keep the leaves they have.
    """

    value: Any

    def __post_init__(self) -> None:
        """Its owner has the rules."""


def without_static_leaves(tree: Any) -> Any:
    """`tree`, with None in place of each `Leaf`."""

    def is_moved(node: Any) -> bool:
        return type(node) is Leaf

    return jax.tree.map(lambda node: None if is_moved(node) else node, tree, is_leaf=is_moved)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StaticFunction:
    """A function among a user's numbers, such as a network's activation. It has no leaves."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


def with_static_functions(tree: Any) -> Any:
    """`tree`, with a `StaticFunction` in place of each leaf that is a function."""
    return jax.tree.map(lambda leaf: StaticFunction(leaf) if callable(leaf) else leaf, tree)


def shapes_of(tree: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """A hashable stand-in for a pytree of floats: its structure, and its leaves' shapes."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = jnp.result_type(float)
    return structure, tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), dtype) for leaf in leaves)


def reaches_tracers(tree: Any) -> bool:
    """Whether any leaf is traced, or any user's function in a static field closes over a tracer."""
    return is_traced(tree) or any(
        reaches_tracers(list(vars(node).values()))
        if isinstance(node, Module)
        else getattr(node, "closes_over_tracers", False)
        for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module))
    )


def all_rules(tree: Any) -> Iterator[Rule]:
    """The rules of every module in a pytree, the nested ones too."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield from all_rules(list(vars(node).values()))
            yield from node.rules()


def nan_unless_valid(tree: Any, holds: Any = True) -> jax.Array:
    """1 if `holds` and every rule do, and NaN if not: a factor that spoils gradients too."""
    valid = jnp.asarray(holds)
    for rule in all_rules(tree):
        valid &= jnp.all(rule.holds)
    # By arithmetic, since a choice between two constants would lose a batch's mesh.
    return jnp.sqrt(2 * valid.astype(float) - 1)
