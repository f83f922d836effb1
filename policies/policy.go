package policies

import "encoding/json"

// Policy is what a user's Rego compiles to.
type Policy struct {
	Hierarchy *Hierarchy
	Roles     map[string]Role
}

type policyJSON struct {
	Purposes []Declaration   `json:"purposes"`
	Roles    map[string]Role `json:"roles,omitempty"`
}

// MarshalJSON writes the declarations and roles, from which the rest follows.
func (p *Policy) MarshalJSON() ([]byte, error) {
	return json.Marshal(policyJSON{p.Hierarchy.Declarations(), p.Roles})
}

// UnmarshalJSON reads what MarshalJSON wrote.
func (p *Policy) UnmarshalJSON(data []byte) error {
	var stored policyJSON
	if err := json.Unmarshal(data, &stored); err != nil {
		return err
	}
	hierarchy, err := NewHierarchy(stored.Purposes)
	*p = Policy{Hierarchy: hierarchy, Roles: stored.Roles}
	return err
}
