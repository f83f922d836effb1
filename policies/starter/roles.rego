# What a principal may do on MQTT. Topics are <country>/<area>/<vehicle>/...
package telos.policy

# A car logs in under its own name, and speaks for its own topics alone.
roles["car"] := {
	"publish": ["+/+/{username}/#"],
	"reserve": ["+/+/{username}/#"],
}

roles["billing"] := {
	"subscribe": ["#"],
	"purposes": ["operational/billing"],
}

roles["marketing"] := {
	"subscribe": ["#"],
	"purposes": ["marketing"],
}

roles["research"] := {
	"subscribe": ["#"],
	"purposes": ["research"],
}

# Runs the fleet: manages consent, and gives unmodified clients their purpose.
roles["operator"] := {
	"publish": ["#"],
	"subscribe": ["#", "$SYS/#"],
	"reserve": ["#"],
	"presubscribe": ["#"],
	"purposes": ["operational"],
}
