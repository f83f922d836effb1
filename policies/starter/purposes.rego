# What a car-sharing service uses its data for. Replace these with your own.
#
# A purpose is under each of its prefixes: allowing "operational" allows
# "operational/billing". To put one under a further parent, add for example
# "also_under": ["finance"].
package telos.policy

purposes["operational"] := {
	"description": "Running the car-sharing service",
	"legal_basis": "contract",
}

purposes["operational/billing"] := {
	"description": "Charging for trips",
	"legal_basis": "contract",
}

purposes["operational/maintenance"] := {
	"description": "Keeping the cars safe and charged",
	"legal_basis": "legitimate_interests",
}

purposes["operational/routing"] := {
	"description": "Finding routes and placing cars where they are needed",
	"legal_basis": "contract",
}

purposes["marketing"] := {
	"description": "Promoting the service",
	"legal_basis": "consent",
}

purposes["marketing/analytics"] := {
	"description": "Measuring demand and campaigns across all customers",
	"legal_basis": "consent",
}

purposes["marketing/individualized"] := {
	"description": "Offers aimed at one customer",
	"legal_basis": "consent",
}

purposes["research"] := {
	"description": "Studying how people travel",
	"legal_basis": "consent",
}
