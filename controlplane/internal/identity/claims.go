package identity

import (
	"maps"
	"slices"
	"strings"
)

// claim finds a claim by its name or, failing that, by a path such as realm_access.roles.
// A key on the way may hold dots itself, as a URL or a host name does.
func claim(claims map[string]any, name string) any {
	if value, ok := claims[name]; ok {
		return value
	}
	for dot := strings.LastIndexByte(name, '.'); dot >= 0; dot = strings.LastIndexByte(name[:dot], '.') {
		inner, _ := claims[name[:dot]].(map[string]any)
		if inner == nil {
			continue
		}
		if value := claim(inner, name[dot+1:]); value != nil {
			return value
		}
	}
	return nil
}

// rolesIn reads a list of strings, one string that spaces divide as in OAuth's scope, or an object.
func rolesIn(value any) (roles []string) {
	switch value := value.(type) {
	case string:
		return strings.Fields(value)
	case []any:
		for _, item := range value {
			if role, ok := item.(string); ok {
				roles = append(roles, role)
			}
		}
	case map[string]any:
		if listsRoles(value) {
			return rolesIn(value["roles"])
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			if grants(value[key]) {
				roles = append(roles, key)
			}
		}
	}
	return roles
}

// listsRoles knows Keycloak's form, {"roles": [...]}.
func listsRoles(object map[string]any) bool {
	_, ok := object["roles"].([]any)
	return ok
}

// grants reports whether a key with this value names a role, as in {"billing": true} or in
// Zitadel's {"billing": {"organization": "domain"}}. One that leads to roles names a client.
func grants(value any) bool {
	if object, ok := value.(map[string]any); ok {
		return !listsRoles(object)
	}
	return value == true
}
