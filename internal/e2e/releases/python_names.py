"""Prints what purpose_client offers, one fact a line."""

import inspect
from typing import Any, Iterator

import paho.mqtt.client as mqtt
import purpose_client


def parameter_facts(name: str, function: Any) -> Iterator[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # it is one of Python's own
        return
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name} takes {p.kind.description} arguments"
            continue
        if p.kind != p.KEYWORD_ONLY:
            yield f"{name} takes {p.name} in place {place}"
        if p.kind != p.POSITIONAL_ONLY:
            yield f"{name} takes {p.name} by name"
        if p.default is p.empty:
            yield f"{name} needs {p.name}"
        else:
            yield f"{name} has the default {p.name}={p.default!r}"


def class_facts(name: str, kind: type) -> Iterator[str]:
    for base in kind.__mro__[1:-1]:
        yield f"{name} is a {base.__name__}"
    for member in dir(kind):
        public = not member.startswith("_") or member in ("__enter__",)
        if public and not hasattr(Exception, member):
            yield from facts(f"{name}.{member}", getattr(kind, member))


def facts(name: str, value: Any) -> Iterator[str]:
    yield name
    if callable(value):
        yield from parameter_facts(name, value)
    if inspect.isclass(value):
        yield from class_facts(name, value)


def main() -> None:
    for name in purpose_client.__all__:
        print(*facts(name, getattr(purpose_client, name)), sep="\n")
    versions = getattr(mqtt, "CallbackAPIVersion", None)
    paho = mqtt.Client(versions.VERSION2) if versions else mqtt.Client()
    for sample in (
        purpose_client.PurposeClient(paho),
        purpose_client.Receipt(1),
        purpose_client.Refused("request", "reason"),
    ):
        for name in vars(sample):
            if not name.startswith("_"):
                print(f"{type(sample).__name__}.{name}")


main()
