"""Spells requests as topics, and refuses what would change their meaning."""

from __future__ import annotations

from typing import Iterable, Union

Purposes = Union[str, Iterable[str], None]

REPLY = "!REPLY"
_ESCAPES = {"#": "HASH", "+": "PLUS"}


def _escaped(topic: str) -> str:
    if not topic:
        raise ValueError("the topic is empty")
    levels = topic.split("/")
    for level in levels:
        if level in _ESCAPES.values():
            raise ValueError(
                f"the broker would read the level {level} in {topic!r} as a "
                "wildcard; write # or + if that is meant"
            )
        if level not in _ESCAPES and set(level) & set(_ESCAPES):
            raise ValueError(f"a wildcard in {topic!r} is not a whole level")
    return "/".join(_ESCAPES.get(level, level) for level in levels)


def _purpose(purpose: str) -> str:
    if not purpose.strip() or set(purpose) & set(",|{}#+"):
        raise ValueError(
            f"the purpose {purpose!r} is empty or holds one of , | {{ }} # +"
        )
    return purpose


def _list(purposes: Purposes) -> str:
    # A string is one purpose, never a list of its letters.
    if isinstance(purposes, str):
        return _purpose(purposes)
    return ",".join(map(_purpose, purposes or ()))


def _terms(aip: Purposes, pip: Purposes) -> str:
    terms = f"{_list(aip)}|{_list(pip)}"
    # With --hivepbac-compat, {|} would remove the reservation.
    return "{ | }" if terms == "|" else "{" + terms + "}"


def reserve(topic: str, aip: Purposes, pip: Purposes) -> str:
    return f"!RESERVE/{_escaped(topic)}{_terms(aip, pip)}"


def unreserve(topic: str) -> str:
    return f"!RESERVE/{_escaped(topic)}{{}}"


def withdraw(topic: str, purposes: Purposes) -> str:
    listed = _list(purposes)
    if not listed:
        raise ValueError('name the purposes to withdraw, or "*" for all')
    return f"!PBAC/WITHDRAW/{_escaped(topic)}{{{listed}}}"


def _presubscription(client_id: str, topic: str) -> str:
    if not client_id or set(client_id) & set("/#+"):
        raise ValueError(
            f"the client id {client_id!r} is empty or holds one of / # +; "
            "presubscribe it over REST"
        )
    return f"!PBAC/PRESUB/{client_id}/{_escaped(topic)}"


def presubscribe(client_id: str, topic: str, purpose: str) -> str:
    return f"{_presubscription(client_id, topic)}{{{_purpose(purpose)}}}"


def unpresubscribe(client_id: str, topic: str) -> str:
    return _presubscription(client_id, topic) + "{}"


def subscription(topic: str, purpose: str) -> str:
    return f"!AP/{_escaped(topic)}{{{_purpose(purpose)}}}"


def narrowed(topic: str, aip: Purposes, pip: Purposes) -> str:
    if _escaped(topic) != topic:
        raise ValueError(f"cannot publish to the wildcard in {topic!r}")
    return f"!AIP/{topic}{_terms('*' if aip is None else aip, pip)}"
