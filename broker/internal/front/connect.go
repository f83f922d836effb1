package front

import (
	"bytes"
	"strings"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// connectOf checks a decoded CONNECT against the protocol and translates it.
func connectOf(pk *packets.Packet) (*wire.Connect, *wire.Error) {
	if err := checkConnect(*pk); err != nil {
		return nil, err
	}
	params, properties := &pk.Connect, &pk.Properties
	request := &wire.Connect{
		Version:       wire.Version(pk.ProtocolVersion),
		ClientID:      strings.Clone(params.ClientIdentifier),
		CleanStart:    params.Clean,
		SessionExpiry: properties.SessionExpiryInterval,
		Username:      string(params.Username),
		Password:      params.Password,
		WillDelay:     params.WillProperties.WillDelayInterval,
		ReceiveMax:    properties.ReceiveMaximum,
		MaxPacketSize: properties.MaximumPacketSize,
		TopicAliasMax: properties.TopicAliasMaximum,
		NoProblemInfo: properties.RequestProblemInfoFlag && properties.RequestProblemInfo == 0,
	}
	if request.Version != wire.V5 && !params.Clean {
		request.SessionExpiry = wire.NeverExpires
	}
	if !params.WillFlag {
		return request, nil
	}
	// A will's properties get the same reading as those of any PUBLISH.
	var encoded bytes.Buffer
	params.WillProperties.Encode(packets.Publish, packets.Mods{AllowResponseInfo: true}, &encoded, 0)
	request.Will = &wire.Publish{
		Topic: []byte(params.WillTopic), Payload: params.WillPayload, QoS: params.WillQos, Retain: params.WillRetain,
	}
	_, err := request.Will.Properties.Decode(encoded.Bytes())
	return request, err
}

func checkConnect(pk packets.Packet) *wire.Error {
	params, version := &pk.Connect, wire.Version(pk.ProtocolVersion)
	// MQTT allows both to be empty, and mochi does not.
	params.WillPayload = []byte{0}
	if params.PasswordFlag {
		params.Password = []byte{0}
	}
	switch code := pk.ConnectValidate(); {
	case code == packets.ErrProtocolViolationProtocolVersion:
		return wire.Errorf(wire.UnsupportedVersion, "protocol level %d does not go with the protocol name", version)
	case code != packets.CodeSuccess:
		return wire.Errorf(wire.Malformed, "%s", code.Reason)
	case !params.WillFlag && params.WillQos != 0:
		return wire.Errorf(wire.Malformed, "a will QoS is given without a will")
	case !wire.ValidText(params.Username):
		return wire.Errorf(wire.Malformed, "the user name is not UTF-8")
	case version != wire.V5 && params.PasswordFlag && !params.UsernameFlag:
		return wire.Errorf(wire.Malformed, "MQTT 3 allows no password without a user name")
	case params.ClientIdentifier == "" && (version == wire.V31 || version == wire.V311 && !params.Clean):
		return wire.Errorf(wire.BadClientID, "this kind of session needs a client id")
	case pk.Properties.AuthenticationMethod != "":
		return wire.Errorf(wire.BadAuthMethod, "enhanced authentication is not supported; give a password, a JWT as "+
			"the password, or a certificate")
	case len(pk.Properties.AuthenticationData) > 0:
		return wire.Errorf(wire.ProtocolError, "authentication data is given without a method")
	}
	return nil
}
