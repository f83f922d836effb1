# Listing 1 of Wolf, Pallas and Tai, "Messaging with Purpose Limitation".
import paho.mqtt.client as mqtt
from purpose_client import PurposeClient

mqtt_client = mqtt.Client(client_id="purpose_client", clean_session=True)
client = PurposeClient(mqtt_client)
client.connect("localhost", 1883, 60)

client.reserve("home/#", aip=["marketing", "operational"], pip=["marketing/analytics"])  # noqa: E501
client.subscribe_with_purpose("home/sensors/power/#", "operational/billing")

client.send("home/sensors/power/392/total", b"3142")
