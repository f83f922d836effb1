"""Follows a Paho client of any version without taking its callbacks."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any, Callable, Protocol

import paho.mqtt.client as mqtt


class Observer(Protocol):
    """Is told of events on Paho's network thread."""

    def connected(self, session_present: bool, refusal: str | None) -> None:
        """Comes before the user's on_connect."""

    def settled(self) -> None:
        """Comes after it."""

    def disconnected(self) -> None: ...

    def answered(self, mid: int, granted: bool) -> None:
        """A SUBSCRIBE or an UNSUBSCRIBE was acknowledged."""


def on_network_thread(client: Any) -> bool:
    return threading.current_thread() in (client._thread, client._looping)


def start_loop(client: Any) -> None:
    """Starts Paho's network thread, unless some thread serves the socket."""
    thread = client._thread
    if thread is not None and thread.ident and not thread.is_alive():
        client.loop_stop()  # Paho 1.6 would not start another
    if client._looping is None and client.socket() is not None:
        client.loop_start()


class _Unset:
    """Stands for no callback: it is false, and calling it does nothing."""

    def __bool__(self) -> bool:
        return False

    def __call__(self, *_: Any, **__: Any) -> None:
        pass


def _surrounded(
    base: type,
    name: str,
    before: Callable[..., None],
    after: Callable[[], None] = lambda: None,
) -> property:
    """Returns a property that has Paho call before and after a callback.

    Only Paho itself is given that wrapper. Anyone else reads back the plain
    callback, and may call it from a new one, later, or on another client,
    without the library taking that for an event.
    """
    inherited = getattr(base, name)

    def read(paho: Any) -> Any:
        # A subclass may define the callback as a method, not as a property.
        own = vars(paho).get(name, inherited.__get__(paho, base))
        if sys._getframe(1).f_globals.get("__name__") != mqtt.__name__:
            return _Unset() if own is None else own

        def callback(client: Any, userdata: Any, *args: Any) -> None:
            before(*args)
            try:
                if own is not None:
                    own(client, userdata, *args)
            finally:
                after()

        return callback

    def write(paho: Any, callback: Any) -> None:
        if isinstance(inherited, property):
            inherited.__set__(paho, callback)
        else:
            vars(paho)[name] = callback

    return property(read, write)


def observe(client: Any, observer: Observer) -> None:
    """Gives client a subclass that reports to observer.

    Plain callbacks would be lost as soon as the user set their own. The
    signatures of Paho's callback versions agree as far as they are used here.
    """
    base = type(client)
    if hasattr(base, "_looping"):
        raise ValueError("this Paho client is wrapped already")

    def on_connect(flags: Any, code: Any, properties: Any = None) -> None:
        present = (
            flags["session present"]
            if isinstance(flags, dict)
            else flags.session_present
        )
        refusal = None
        if code != 0:
            text = mqtt.connack_string(code) if isinstance(code, int) else code
            refusal = str(getattr(properties, "ReasonString", None) or text)
        observer.connected(bool(present), refusal)

    def on_subscribe(mid: int, codes: Any, *_: Any) -> None:
        observer.answered(mid, getattr(codes[0], "value", codes[0]) < 0x80)

    # Two loops on one socket would corrupt it, so while the network thread
    # runs, a loop of the user's only passes the time.
    def loop_forever(paho: Any, *args: Any, **kwargs: Any) -> Any:
        thread = paho._thread
        if thread is None or thread is threading.current_thread():
            return looping(base.loop_forever, *args, **kwargs)
        thread.join()
        return mqtt.MQTT_ERR_SUCCESS

    def loop(paho: Any, timeout: float = 1.0, *args: Any) -> Any:
        if paho._thread is None:
            return looping(base.loop, timeout, *args)
        time.sleep(timeout)
        return mqtt.MQTT_ERR_SUCCESS

    def looping(method: Any, *args: Any, **kwargs: Any) -> Any:
        client._looping = threading.current_thread()
        try:
            return method(client, *args, **kwargs)
        finally:
            client._looping = None

    client.__class__ = type(base.__name__, (base,), {
        "_looping": None,  # the thread that is inside a loop
        "on_connect": _surrounded(
            base, "on_connect", on_connect, observer.settled
        ),
        "on_disconnect": _surrounded(
            base, "on_disconnect", lambda *_: observer.disconnected()
        ),
        "on_subscribe": _surrounded(base, "on_subscribe", on_subscribe),
        "on_unsubscribe": _surrounded(
            base,
            "on_unsubscribe",
            lambda mid, *_: observer.answered(mid, True),
        ),
        "loop_forever": loop_forever,
        "loop": loop,
    })
