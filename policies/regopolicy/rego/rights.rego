# Roles: what a principal may receive, and for which purposes.
#
#   state.roles       {name: {"subscribe": [grants], "purposes": [...], "admin"?}}
#   state.principals  {name: [its roles]}
package telos.rights

import data.telos.state

held contains name if some name in state.principals[input.principal]

# These came with the login, as a token's do.
held contains name if some name in input.roles

# The roles add up.
granted := {"admin": admin, "subscribe": filters, "purposes": purposes}

default admin := false

admin if {
	some name in held
	state.roles[name].admin
}

purposes contains purpose if {
	some name in held
	some purpose in state.roles[name].purposes
}

filters contains strings.replace_n(names, grant) if {
	some name in held
	some grant in state.roles[name].subscribe
	every placeholder, value in names {
		not voids(grant, placeholder, value)
	}
}

names := {"{username}": input.principal, "{clientid}": object.get(input, "client", "")}

# A name that is not one plain level voids the grants that use it, so that no name can widen a filter.
voids(grant, placeholder, value) if {
	contains(grant, placeholder)
	regex.match(`^$|[/+#]`, value)
}

voids(grant, placeholder, value) if {
	startswith(grant, placeholder)
	startswith(value, "$")
}
