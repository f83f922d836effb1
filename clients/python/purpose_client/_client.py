"""The client that users see."""

from __future__ import annotations

import atexit
import logging
import threading
import time
from collections import deque
from concurrent import futures
from typing import Any, Callable

import paho.mqtt.client as mqtt

from . import _topics
from ._paho import on_network_thread, start_loop
from ._results import NoAnswer, PurposeError, Receipt, Refused
from ._session import Answer, Session
from ._topics import Purposes

_log = logging.getLogger("purpose_client")


class PurposeClient:
    """Adds purposes to a Paho client, whose callbacks stay the user's.

    Each request waits up to `timeout` seconds for the broker's answer. Inside
    a Paho callback it cannot wait: there it returns None at once, and a
    failure goes to `on_error`, which logs it unless replaced.
    """

    def __init__(self, client: mqtt.Client, timeout: float = 10.0) -> None:
        self.client = client
        self.timeout = timeout
        self.on_error: Callable[[PurposeError], None] = _log.error
        self._session = Session(client, lambda error: self.on_error(error))
        self._flush_at_exit = False
        self._lock = threading.Lock()  # guards _unacknowledged
        self._unacknowledged: deque[mqtt.MQTTMessageInfo] = deque()

    def __enter__(self) -> PurposeClient:
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect()

    def connect(
        self, host: str, port: int = 1883, keepalive: int = 60, **options: Any
    ) -> None:
        """Connects and starts Paho's network thread, which reconnects.

        Further options are those of Paho's connect.
        """
        self._session.greeted.clear()
        self._session.was_greeted.clear()
        self.client.connect(host, port, keepalive, **options)
        try:
            self._await_greeting(self._session.was_greeted)
        except PurposeError:
            self._stop()
            raise

    def disconnect(self) -> None:
        """Disconnects once the broker has all that was sent.

        This happens by itself when the program ends.
        """
        self._flush_at_exit = False
        atexit.unregister(self._at_exit)
        try:
            if not on_network_thread(self.client):
                self._flush()
        finally:
            self._stop()

    def reserve(
        self, topic: str, aip: Purposes = (), pip: Purposes = ()
    ) -> Receipt | None:
        """Allows the purposes in aip, and prohibits those in pip, on a filter.

        It replaces the reservation on that filter. Empty lists allow nothing.
        """
        return self._command(_topics.reserve(topic, aip, pip))

    def unreserve(self, topic: str) -> Receipt | None:
        """Removes the reservation on a filter."""
        return self._command(_topics.unreserve(topic))

    def withdraw(self, topic: str, purposes: Purposes) -> Receipt | None:
        """Withdraws consent to purposes; reserving again does not undo it."""
        return self._command(_topics.withdraw(topic, purposes))

    def presubscribe(
        self, client_id: str, topic: str, purpose: str
    ) -> Receipt | None:
        """Gives a purpose to another client's plain subscription."""
        return self._command(_topics.presubscribe(client_id, topic, purpose))

    def unpresubscribe(self, client_id: str, topic: str) -> Receipt | None:
        """Removes a presubscription."""
        return self._command(_topics.unpresubscribe(client_id, topic))

    def subscribe_with_purpose(
        self, topic: str, purpose: str, qos: int = 0
    ) -> None:
        """Subscribes for a purpose, now and after every reconnection."""
        spelling = _topics.subscription(topic, purpose)
        self._ready()
        self._wait(spelling, self._session.request(topic, spelling, qos))

    def unsubscribe(self, topic: str) -> None:
        """Ends the subscription to a filter, whatever its purpose."""
        self._ready()
        self._wait(topic, self._session.request(topic, topic, None))

    def send(
        self,
        topic: str,
        payload: str | bytes | bytearray | float | None = None,
        qos: int = 0,
        retain: bool = False,
        *,
        aip: Purposes = None,
        pip: Purposes = None,
    ) -> mqtt.MQTTMessageInfo:
        """Publishes without waiting. aip and pip narrow this one message."""
        if aip is not None or pip is not None:
            topic = _topics.narrowed(topic, aip, pip)
        self._ready()
        info = self.client.publish(topic, payload, qos, retain)
        # Above QoS 0 Paho keeps the message for the next connection.
        if info.rc and not (qos and info.rc == mqtt.MQTT_ERR_NO_CONN):
            raise PurposeError(f"{topic}: {mqtt.error_string(info.rc)}")
        if qos and not info.rc:
            with self._lock:
                waiting = self._unacknowledged
                while waiting and waiting[0].is_published():
                    waiting.popleft()
                waiting.append(info)
        return info

    def _ready(self) -> None:
        """Waits for a connection, however it was asked for."""
        self._await_greeting(self._session.greeted)

    def _await_greeting(self, greeted: threading.Event) -> None:
        if not self._flush_at_exit:
            self._flush_at_exit = True
            atexit.register(self._at_exit)
        if on_network_thread(self.client):
            return
        start_loop(self.client)
        if not greeted.wait(self.timeout):
            raise NoAnswer(f"not connected after {self.timeout} s")
        if self._session.refusal is not None:
            raise Refused("connect", self._session.refusal)

    def _command(self, topic: str) -> Receipt | None:
        self._ready()
        receipt = self._wait(topic, self._session.command(topic))
        for warning in receipt.warnings if receipt else ():
            _log.info("%s: %s", topic, warning)
        return receipt

    def _wait(self, request: str, answer: Answer) -> Receipt | None:
        if on_network_thread(self.client):
            self._session.in_background(answer)
            return None
        try:
            return answer.result(self.timeout)
        except futures.TimeoutError:
            self._session.forget(answer)
            raise NoAnswer(
                f"{request}: no answer in {self.timeout} s; is the broker "
                "Telos, with its default keywords?"
            ) from None

    def _flush(self) -> None:
        start_loop(self.client)
        with self._lock:
            waiting, self._unacknowledged = self._unacknowledged, deque()
        deadline = time.monotonic() + self.timeout
        for info in waiting:
            info.wait_for_publish(max(deadline - time.monotonic(), 0.001))
            if not info.is_published():
                raise NoAnswer("messages are unacknowledged at disconnect")
        if self._session.greeted.is_set() and self.client.is_connected():
            # The broker answers this only after all that went before it.
            reply = _topics.REPLY
            self._wait("disconnect", self._session.request(reply, reply, 0))

    def _stop(self) -> None:
        self.client.disconnect()
        if not on_network_thread(self.client):
            self.client.loop_stop()

    def _at_exit(self) -> None:
        try:
            self.disconnect()
        except PurposeError as error:
            self.on_error(error)
