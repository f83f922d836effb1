"""Tests against real brokers, which python_test.go starts and names."""

import os
import pathlib
import queue
import socket
import subprocess
import sys
import threading
import unittest
import uuid
import warnings

import paho.mqtt.client as mqtt

from purpose_client import NoAnswer, PurposeClient, Refused

PORT = int(os.environ["BROKER_PORT"])
COMPAT_PORT = int(os.environ["COMPAT_BROKER_PORT"])
CLOSED_PORT = int(os.environ["PASSWORD_BROKER_PORT"])
PATIENCE = 30
FOLLOWED = "on_connect", "on_subscribe", "on_unsubscribe", "on_disconnect"


class MQTT3(unittest.TestCase):
    protocol = mqtt.MQTTv311
    callback_api = "VERSION1"

    def setUp(self):
        warnings.simplefilter("ignore", DeprecationWarning)
        self.root = uuid.uuid4().hex
        self.data = self.root + "/data"

    def make(self, name="", kind=mqtt.Client):
        args = []
        if hasattr(mqtt, "CallbackAPIVersion"):
            args = [mqtt.CallbackAPIVersion[self.callback_api]]
        name = name or uuid.uuid4().hex
        paho = kind(*args, client_id=name, protocol=self.protocol)
        paho.reconnect_delay_set(0.05, 0.05)
        client = PurposeClient(paho, timeout=PATIENCE)
        client.inbox, client.errors = queue.Queue(), queue.Queue()
        client.on_error = client.errors.put
        paho.on_message = lambda _c, _u, m: client.inbox.put(m.payload)
        self.addCleanup(client.disconnect)
        return client

    def join(self, port=PORT, name=""):
        client = self.make(name)
        client.connect("127.0.0.1", port)
        return client

    def received(self, sender, client):
        """Returns what client gets ahead of a marker."""
        marker = f"{self.root}/marker/{uuid.uuid4().hex}"
        client.subscribe_with_purpose(marker, "test")
        sender.send(marker, b"marker")
        return list(
            iter(lambda: client.inbox.get(timeout=PATIENCE), b"marker")
        )

    def gets(self, sender, client, **terms):
        sender.send(self.data, b"x", **terms)
        return self.received(sender, client) == [b"x"]

    def test_reserve_withdraw_and_unreserve(self):
        car, billing, ads = self.join(), self.join(), self.join()
        billing.subscribe_with_purpose(self.root + "/+", "operational/billing")
        ads.subscribe_with_purpose(self.root + "/+", "marketing/ads")
        first = car.reserve(
            self.data + "/#", ["operational", "marketing"], "marketing/ads"
        )
        self.assertTrue(self.gets(car, billing))
        self.assertFalse(self.gets(car, ads))
        second = car.unreserve(self.data + "/#")
        self.assertGreater(second.revision, first.revision)
        self.assertTrue(self.gets(car, ads))
        self.received(car, billing)
        car.reserve(self.data, "operational")
        car.withdraw(self.data, ["operational/billing"])
        self.assertFalse(self.gets(car, billing))

    def test_empty_lists_allow_nothing_and_never_remove(self):
        for port in PORT, COMPAT_PORT:
            car, reader = self.join(port), self.join(port)
            reader.subscribe_with_purpose(self.root + "/+", "a")
            car.reserve(self.data, ["a"], [])
            self.assertTrue(self.gets(car, reader))
            car.reserve(self.data, [], [])
            self.assertFalse(self.gets(car, reader))

    def test_presubscription(self):
        car, legacy = self.join(), self.join(name=self.root)
        car.reserve(self.data, "a")
        car.presubscribe(self.root, self.root + "/+", "a")
        legacy.client.subscribe(self.root + "/+")
        self.received(car, legacy)
        self.assertTrue(self.gets(car, legacy))
        car.unpresubscribe(self.root, self.root + "/+")
        self.assertFalse(self.gets(car, legacy))

    def test_a_message_can_be_narrowed(self):
        car, reader = self.join(), self.join()
        reader.subscribe_with_purpose(self.data, "a/b")
        self.assertTrue(self.gets(car, reader, aip=["a"]))
        self.assertTrue(self.gets(car, reader, pip=["c"]))
        self.assertFalse(self.gets(car, reader, aip=[]))
        self.assertFalse(self.gets(car, reader, pip=["a"]))

    def test_refusals_carry_the_reason(self):
        client = self.join()
        with self.assertRaises(Refused) as caught:
            client.reserve(self.data, ["a//b"])
        self.assertIn("empty level", caught.exception.reason)
        client.reserve(self.data, ["a"])
        with self.assertRaises(Refused) as caught:
            client.subscribe_with_purpose(self.data, "unheard-of")
        self.assertIn("unheard-of", caught.exception.reason)
        client.send(self.data, qos=1, aip=["a//b"])
        self.assertIn("empty level", str(client.errors.get(timeout=PATIENCE)))
        with self.assertRaisesRegex(Refused, "connect"):
            self.join(CLOSED_PORT)

    def test_subscriptions_return_after_a_reconnection(self):
        car, reader = self.join(), self.join()
        car.reserve(self.data, "a")
        car.reserve(self.root + "/revoked", "a")
        for name in "data", "left", "revoked":
            reader.subscribe_with_purpose(f"{self.root}/{name}", "a")
        reader.unsubscribe(self.root + "/left")
        car.withdraw(self.root + "/revoked", "a")
        again = threading.Event()
        reader.client.on_connect = lambda *_: again.set()
        reader.client.socket().shutdown(socket.SHUT_RDWR)
        self.assertTrue(again.wait(PATIENCE))
        self.assertIn("revoked", reader.errors.get(timeout=PATIENCE).request)
        car.send(self.root + "/left", b"unwanted")
        self.assertTrue(self.gets(car, reader))
        self.assertIsNotNone(reader.reserve(self.data, "a"))

    def test_requests_inside_callbacks_and_the_users_own_loop(self):
        for connect in "wrapper", "paho":
            client = self.make()

            def on_connect(*_, client=client):
                client.reserve(self.data, "a//b")
                client.subscribe_with_purpose(self.data, "a")
                client.send(self.data, b"x")

            def on_message(_c, _u, message, client=client):
                client.inbox.put(message.payload)
                client.disconnect()

            client.client.on_connect = on_connect
            client.client.on_message = on_message
            connector = client if connect == "wrapper" else client.client
            connector.connect("127.0.0.1", PORT)
            client.client.loop_forever()
            self.assertEqual(client.inbox.get_nowait(), b"x")
            self.assertIn("empty level", client.errors.get_nowait().reason)

    def use_every_callback(self, client):
        client.connect("127.0.0.1", PORT)
        client.subscribe_with_purpose(self.data, "a")
        self.assertTrue(self.gets(client, client))
        client.unsubscribe(self.data)
        client.disconnect()

    def test_a_new_callback_can_call_the_old_one(self):
        client, calls = self.make(), {name: [] for name in FOLLOWED}

        def chain(name, layer):
            old = getattr(client.client, name)

            def new(*args):
                old(*args)
                calls[name].append(layer)

            setattr(client.client, name, new)

        for name in FOLLOWED:
            chain(name, "inner")
            chain(name, "outer")
        self.use_every_callback(client)
        for name, layers in calls.items():
            events = max(len(layers) // 2, 1)
            self.assertEqual(layers, ["inner", "outer"] * events, name)
        self.assertEqual(len(calls["on_connect"]), 2)

    def test_a_callback_reads_back_as_it_was_set(self):
        paho = self.make().client
        for name in FOLLOWED:
            self.assertFalse(getattr(paho, name))
            setattr(paho, name, print)
            self.assertIs(getattr(paho, name), print)

    def test_a_callback_that_is_called_by_hand_is_no_event(self):
        client, other = self.join(), self.make()
        client.timeout = 5
        for name in FOLLOWED:
            saved = getattr(client.client, name)
            setattr(client.client, name, saved)
            setattr(other.client, name, saved)
        self.use_every_callback(other)
        client.client.on_disconnect(client.client, None, 0)
        self.assertIsNotNone(client.reserve(self.data, "a"))

    def test_callbacks_may_be_methods_of_a_subclass(self):
        calls = []
        methods = {
            name: lambda _self, *_, name=name: calls.append(name)
            for name in FOLLOWED
        }
        client = self.make(kind=type("Own", (mqtt.Client,), methods))
        old = client.client.on_connect
        client.client.on_connect = lambda *a: (old(*a), calls.append("new"))
        self.use_every_callback(client)
        self.assertEqual(set(calls), {*FOLLOWED, "new"})

    def test_connect_returns_though_a_callback_has_disconnected_since(self):
        client = self.make()
        paho, start = client.client, client.client.loop_start
        paho.on_connect = lambda *_: client.disconnect()
        ended = threading.Event()
        paho.on_disconnect = lambda *_: ended.set()
        # As on a busy machine, the network thread does all before it yields.
        paho.loop_start = lambda: (start(), ended.wait(PATIENCE))
        client.timeout = 0
        client.connect("127.0.0.1", PORT)
        self.assertTrue(ended.is_set())

    def test_disconnect_waits_for_what_was_sent(self):
        car, reader = self.join(), self.join()
        reader.subscribe_with_purpose(self.data, "a", qos=1)
        for i in range(100):
            car.send(self.data, i, qos=1)
        car.disconnect()
        for i in range(100):
            self.assertEqual(int(reader.inbox.get(timeout=PATIENCE)), i)


class MQTT5(MQTT3):
    protocol = mqtt.MQTTv5


if hasattr(mqtt, "CallbackAPIVersion"):

    class MQTT3Callbacks2(MQTT3):
        callback_api = "VERSION2"

    class MQTT5Callbacks2(MQTT5):
        callback_api = "VERSION2"


class Alone(unittest.TestCase):
    def setUp(self):
        warnings.simplefilter("ignore", DeprecationWarning)

    def test_the_papers_listing(self):
        inbox = queue.Queue()
        with PurposeClient(mqtt.Client(), PATIENCE) as reader:
            reader.client.on_message = lambda _c, _u, m: inbox.put(m.payload)
            reader.connect("127.0.0.1", PORT)
            reader.subscribe_with_purpose("home/#", "operational")
            listing = pathlib.Path(__file__).with_name("listing.py")
            # Only the port differs, since tests take a free one.
            code = listing.read_text().replace("1883", str(PORT))
            subprocess.run([sys.executable, "-c", code], check=True)
            self.assertEqual(inbox.get(timeout=PATIENCE), b"3142")
            with self.assertRaises(Refused):
                reader.subscribe_with_purpose("home/x", "marketing/analytics")

    def test_text_that_would_change_a_request_is_refused(self):
        client = PurposeClient(mqtt.Client(), timeout=0.01)
        for call in [
            lambda: client.reserve("a", ["x|y"]),
            lambda: client.reserve("a", ["x,y"]),
            lambda: client.reserve("a", [""]),
            lambda: client.reserve("a/HASH", ["x"]),
            lambda: client.reserve("a/b#", ["x"]),
            lambda: client.withdraw("a", []),
            lambda: client.presubscribe("c/d", "a", "x"),
            lambda: client.presubscribe("c", "a", " "),
            lambda: client.send("a/#", aip=["x"]),
            lambda: PurposeClient(client.client),
        ]:
            self.assertRaises(ValueError, call)
        self.assertRaises(NoAnswer, client.reserve, "a", ["x"])
