"""Purpose-aware MQTT for the Telos broker, on your own Paho client."""

from ._client import PurposeClient
from ._results import NoAnswer, PurposeError, Receipt, Refused

__all__ = ["NoAnswer", "PurposeClient", "PurposeError", "Receipt", "Refused"]
