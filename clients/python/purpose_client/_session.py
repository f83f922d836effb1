"""Matches answers to requests, and restores subscriptions."""

from __future__ import annotations

import json
import threading
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Callable, Optional

from . import _paho
from ._results import NoAnswer, PurposeError, Receipt, Refused
from ._topics import REPLY

Answer = Future[Optional[Receipt]]


@dataclass
class _Request:
    """A SUBSCRIBE or an UNSUBSCRIBE of one filter."""

    topic: str
    spelling: str
    qos: int | None  # None unsubscribes
    answer: Answer


class Session:
    """The state of one Paho client's conversation with the broker."""

    def __init__(
        self, paho: Any, report: Callable[[PurposeError], None]
    ) -> None:
        self._paho = paho
        self._report = report
        # Set once a CONNECT is answered, with refusal saying how.
        self.greeted = threading.Event()
        self.refusal: str | None = None
        # Likewise, but it stays set when that connection ends.
        self.was_greeted = threading.Event()

        # Guards all below. It is held around Paho's subscribe, so that no ack
        # outruns its entry, and never around its publish, which takes a lock
        # that Paho holds during on_publish.
        self._lock = threading.RLock()
        self._commands: list[tuple[str, Answer]] = []
        self._requests: dict[int, _Request] = {}
        self._wanted: dict[str, _Request] = {}
        self._held: set[str] = set()  # of those, what the broker has

        _paho.observe(paho, self)
        paho.message_callback_add(REPLY, self._replied)
        if paho.is_connected():
            self.connected(True, None)

    def command(self, topic: str) -> Answer:
        entry = (topic, Answer())
        with self._lock:
            self._commands.append(entry)
        try:
            self._paho.publish(topic, qos=1)
        except ValueError:
            self.forget(entry[1])
            raise
        return entry[1]

    def forget(self, answer: Answer) -> None:
        with self._lock:
            self._commands = [c for c in self._commands if c[1] is not answer]

    def request(self, topic: str, spelling: str, qos: int | None) -> Answer:
        request = _Request(topic, spelling, qos, Answer())
        with self._lock:
            if qos is None:
                self._wanted.pop(topic, None)
                failed, mid = self._paho.unsubscribe(spelling)
            else:
                failed, mid = self._paho.subscribe(spelling, qos)
            if not failed:
                self._requests[mid] = request
        if failed:
            request.answer.set_exception(
                NoAnswer(f"{spelling}: not connected")
            )
        return request.answer

    def in_background(self, answer: Answer) -> None:
        """Reports the failure of a request that nobody waits for."""

        def done(_: Answer) -> None:
            error = answer.exception()
            if isinstance(error, PurposeError):
                self._report(error)

        answer.add_done_callback(done)

    def connected(self, session_present: bool, refusal: str | None) -> None:
        self.refusal = refusal
        if refusal is None:
            if not session_present:
                with self._lock:
                    self._held.clear()
            # It goes out ahead of every command, also of those sent again.
            self.in_background(self.request(REPLY, REPLY, 0))
        self.greeted.set()
        self.was_greeted.set()

    def settled(self) -> None:
        if self.refusal is not None:
            return
        with self._lock:
            # What the user's on_connect has just asked for is not asked twice.
            covered = self._held | {r.topic for r in self._requests.values()}
            lost = [r for r in self._wanted.values() if r.topic not in covered]
        for old in lost:
            self.in_background(self.request(old.topic, old.spelling, old.qos))

    def disconnected(self) -> None:
        if self.refusal is None:
            self.greeted.clear()
        with self._lock:
            cut_off, self._requests = self._requests, {}
        for request in cut_off.values():
            request.answer.set_exception(
                NoAnswer(f"{request.spelling}: the connection was lost")
            )

    def answered(self, mid: int, granted: bool) -> None:
        with self._lock:
            request = self._requests.get(mid)
            if request is None:
                return
            if not granted and request.topic != REPLY:
                return  # its result, which says why, settles it
            del self._requests[mid]
            if request.qos is None:
                self._wanted.pop(request.topic, None)
                self._held.discard(request.topic)
            elif request.topic != REPLY:
                self._wanted[request.topic] = request
                self._held.add(request.topic)
        if granted:
            request.answer.set_result(None)
        else:
            request.answer.set_exception(Refused(REPLY, "not allowed"))

    def _take(self, command: str, ok: bool) -> Answer | None:
        """Removes and returns the oldest request that a result can be for."""
        with self._lock:
            for mid, request in self._requests.items():
                if not ok and request.spelling == command:
                    return self._requests.pop(mid).answer
            for i, (topic, _) in enumerate(self._commands):
                if topic == command:
                    return self._commands.pop(i)[1]
        return None

    def _replied(self, _paho: Any, _userdata: Any, message: Any) -> None:
        try:
            result = json.loads(message.payload)
            command, ok = result["command"], result["ok"]
        except (ValueError, KeyError, TypeError):
            self._report(PurposeError(f"a message on {REPLY} is no result"))
            return
        answer = self._take(command, ok)
        if not ok:
            error = Refused(command, result.get("error", ""))
            if answer is None:
                self._report(error)
            else:
                answer.set_exception(error)
        elif answer is not None:
            warnings = tuple(result.get("warnings") or ())
            answer.set_result(Receipt(result.get("revision", 0), warnings))
