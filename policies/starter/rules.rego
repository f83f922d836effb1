# Rules of your own. None is active: remove the comment marks to try these.
package telos.policy

# Checked on every reservation, whichever way it arrives.
#
# refuse contains "health data is never for marketing" if {
# 	startswith(input.reservation.filter, "health/")
# 	"marketing" in input.reservation.covers
# }

# Run over the decision log on demand.
#
# findings contains "research access by an unapproved client" if {
# 	input.decision.allowed
# 	input.decision.purpose == "research"
# 	not startswith(input.decision.client, "lab-")
# }
