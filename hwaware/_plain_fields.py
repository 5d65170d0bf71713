"""Checked fields from plain annotations, such as `rate: float = 2e3` in a user's device."""

import copy
import dataclasses
import inspect
import math
import sys
import types
import typing
from collections import abc
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

import jax
import numpy as np
from jaxtyping import AbstractArray

from hwaware import _parameters as fields
from hwaware._errors import InputError

Rule = abc.Mapping[str, Any]
"""The metadata of a checked field."""


def plain_field(cls: type, name: str) -> Any:
    """The checked field that `name` stands for in the body of `cls`, or None if it is no field.

    A new default for an inherited field keeps that field's checks.
    """
    given = vars(cls).get(name, fields.REQUIRED)
    field = given if isinstance(given, dataclasses.Field) else dataclasses.field(default=given)
    if not field.init:
        raise InputError(f"{cls.__name__}.{name} has init=False: make it a property")
    makes = field.default_factory
    default = field.default if makes is dataclasses.MISSING else makes()
    inherited = getattr(cls, "__dataclass_fields__", {}).get(name)
    annotation = inspect.get_annotations(cls).get(name, Any)
    kind = _resolved(annotation, cls)
    if kind in (dataclasses.KW_ONLY, ClassVar):
        return None
    if inherited is not None:
        if "check" not in inherited.metadata:
            return None
        rule = {**inherited.metadata, "optional": fields.is_optional(inherited)}
    elif kind is Any and (default is None or default is fields.REQUIRED):
        raise InputError(
            f"{cls.__name__}.{name} is annotated {annotation!r}, which does not say what it "
            "holds: use float, int, bool, str, a tuple or an array"
        )
    else:
        rule = {**_rule(kind, default), "optional": type(None) in typing.get_args(kind)}
        if field.metadata.get("static"):
            rule["leaf"] = False
    if limits := {k: x for k, x in field.metadata.items() if k in ("least", "above", "most")}:
        rule["check"] = _limited(rule["check"], limits)
    field = copy.copy(field)
    field.metadata = types.MappingProxyType({**field.metadata, **rule})
    if type(field.default).__hash__ is None:  # A dataclass refuses these, but the check copies.
        field.default, field.default_factory = dataclasses.MISSING, lambda: default
    return field


def _limited(check: abc.Callable[[str, Any], Any], limits: Rule) -> abc.Callable[[str, Any], Any]:
    def check_limits(name: str, value: Any) -> Any:
        value = check(name, value)
        for leaf in jax.tree.leaves(value):
            fields.check_number(name, leaf, **limits)
        return value

    return check_limits


def _resolved(annotation: Any, cls: type) -> Any:
    """The type that an annotation names, or Any if its names are out of reach."""
    if "ClassVar" in str(annotation):
        return ClassVar
    holder = types.SimpleNamespace(__annotations__={"it": annotation})
    names = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    try:
        return typing.get_type_hints(holder, names)["it"]
    except (NameError, AttributeError, SyntaxError, TypeError):
        return Any


def _rule(kind: Any, default: Any = fields.REQUIRED) -> Rule:
    """Real numbers are leaves, in tuples and arrays too. All else is static."""
    if kind is Any:
        kind = type(default)
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    members = [m for m in typing.get_args(kind) if m is not type(None)] if union else [kind]
    classes = [typing.get_origin(member) or member for member in members]

    def holds(*bases: Any) -> list[bool]:
        return [isinstance(each, type) and issubclass(each, bases) for each in classes]

    real = any(a and not b for a, b in zip(holds(Real), holds(Integral), strict=True))
    arrays = any(holds(np.ndarray, jax.Array, AbstractArray))
    if real or arrays:
        shaped = isinstance(default, list | tuple) or np.ndim(default) > 0
        scalar = real or isinstance(default, Real | np.ndarray | jax.Array)
        if shaped or not scalar:
            return {"check": _check_table, "leaf": True, "table": True}
        return fields.number().metadata
    if all(holds(bool)):
        return fields.flag(False).metadata
    if all(holds(np.integer)) or classes == [int]:
        return fields.count(least=-math.inf).metadata
    if classes == [str]:
        return fields.text().metadata
    if classes == [Literal]:
        known = typing.get_args(members[0])
        return {"check": fields.such_that(known.__contains__, f"one of {known}"), "leaf": False}
    if classes in ([tuple], [list], [abc.Sequence]):
        return _sequence(typing.get_args(members[0]), classes == [tuple], default)
    if holds(fields.Parameters) == [True]:
        return fields.part(classes[0]).metadata
    hashable = fields.such_that(lambda value: isinstance(value, abc.Hashable), "immutable")
    return {"check": hashable, "leaf": False}


def _sequence(items: tuple[Any, ...], is_tuple: bool, default: Any) -> Rule:
    """Any sequence is kept as a tuple."""
    length = len(items) if is_tuple and items and ... not in items else None
    known = list(default) if isinstance(default, list | tuple) else []
    rules = [_rule(item) for item in items if item not in (..., Any)]
    rules = rules or [_rule(Any, item) for item in known] or [_rule(float)]
    # One real number among whole ones, as in (0, 0.5, 1), makes them all real.
    each = max(rules, key=lambda rule: rule["leaf"])

    def check(name: str, values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple) or length not in (None, len(values)):
            raise InputError(f"{name} must be a list of {length or 'some'} values, not {values!r}")
        own = rules if length and not each["leaf"] else [each] * len(values)
        return tuple(rule["check"](name, value) for rule, value in zip(own, values, strict=True))

    return {"check": check, "leaf": each["leaf"], "table": each.get("table", False)}


def _check_table(name: str, value: Any) -> fields.Scalar:
    try:
        table = jax.numpy.asarray(value) if isinstance(value, list | tuple) else value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {value!r}") from None
    return fields.check_number(name, table)
