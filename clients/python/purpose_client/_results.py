"""What the broker answers."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Receipt:
    """A change is stored and in force."""

    revision: int
    warnings: tuple[str, ...] = ()


class PurposeError(Exception):
    """The base of this library's errors."""


class Refused(PurposeError):
    """The broker refused a request, which has changed nothing."""

    def __init__(self, request: str, reason: str) -> None:
        super().__init__(request, reason)
        self.request = request
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.request}: {self.reason}"


class NoAnswer(PurposeError):
    """No answer came, so the request may or may not take effect."""
