# Topics and topic filters, as MQTT defines them.
package telos.topic

# A topic is not empty and holds no wildcard.
valid(name) if regex.match(`^[^#+\x00]+$`, name)

matches(filter, name) if {
	levels_match(split(filter, "/"), split(name, "/"))
	not hidden(filter, name)
}

# Without "#", a filter has as many levels as the topic. Empty levels count.
levels_match(wanted, levels) if {
	count(wanted) == count(levels)
	begins_with(levels, wanted)
}

# A last "#" stands for any number of levels, or none: "a/#" matches "a".
levels_match(wanted, levels) if {
	last := count(wanted) - 1
	wanted[last] == "#"
	begins_with(levels, array.slice(wanted, 0, last))
}

# "+" stands for any one level.
begins_with(levels, wanted) if {
	every i, level in wanted {
		level in {levels[i], "+"}
	}
}

# A filter that begins with a wildcard skips topics that begin with "$".
hidden(filter, name) if {
	startswith(name, "$")
	substring(filter, 0, 1) in {"#", "+"}
}
