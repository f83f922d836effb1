# Purposes: how they are spelt, and which is above which.
package telos.purpose

import data.telos.state

# Purposes are trimmed and compared without case, level by level.
normal(name) := concat("/", [normal_level(level) | some level in split(name, "/")]) if is_string(name)

# Rego knows neither Unicode case folding nor NFC, so the state has two tables:
# "folds" for letters that lower() gets wrong ("ß" is "ss"), and "composed" for
# the decomposed spelling of each level that is in use.
normal_level(level) := object.get(composed, folded, folded) if {
	folded := lower(fold(trim_space(level)))
}

fold(text) := strings.replace_n(state.unicode.folds, text) if {
	regex.match(`[^[:ascii:]]`, text)
} else := text

default composed := {}

composed := state.unicode.composed

# A subscriber claims no purpose, or one without empty levels, wildcards,
# separators or invisible characters. "*" cannot be claimed.
claimable("")

claimable(name) if {
	not regex.match(`[*,|{}\p{Cc}\p{Cf}\p{Zl}\p{Zp}]`, name)
	every level in split(name, "/") {
		not level in {"", "#", "+"}
	}
}

# A purpose and all that is above it: its prefixes, their further parents, the
# prefixes of those, and so on.
lineage(name) := prefixes(name) | {ancestor |
	some child in graph.reachable(further_ancestors, prefixes(name))
	some ancestor in further_ancestors[child]
}

# The prefixes of "a/b/c" are "a", "a/b" and "a/b/c".
prefixes(name) := {concat("/", array.slice(levels, 0, i + 1)) | some i, _ in levels} if {
	levels := split(name, "/")
}

further_ancestors[child] contains ancestor if {
	some child, parents in state.also_under
	some parent in parents
	some ancestor in prefixes(parent)
}
