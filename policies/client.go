package policies

import "time"

// Client describes an MQTT session, for those who manage the broker.
type Client struct {
	ID            string         `json:"id"`
	Identity      Identity       `json:"-"`
	Node          string         `json:"node,omitempty"` // in a cluster
	Connected     bool           `json:"connected"`
	Persistent    bool           `json:"persistent"`
	Protocol      string         `json:"protocol,omitempty"`
	Address       string         `json:"address,omitempty"`
	Since         time.Time      `json:"since"` // when it connected or disconnected
	Queued        int            `json:"queued"`
	Dropped       uint64         `json:"dropped"`
	Subscriptions []Subscription `json:"subscriptions"`
}

// Subscription describes one subscription of a Client.
type Subscription struct {
	Filter Filter `json:"filter"`
	Group  string `json:"group,omitempty"`
	QoS    byte   `json:"qos"`
	// Purpose is the one in force: the one claimed or else, if Plain, the presubscribed one.
	Purpose Purpose `json:"purpose,omitempty"`
	Plain   bool    `json:"plain,omitempty"`
	Paused  bool    `json:"paused,omitempty"`
}

// ReachOf says how many of a subscription's topics its client would be sent
// under s, counting presubscriptions, roles and the mode.
func (s *Snapshot) ReachOf(client *Client, sub Subscription, now time.Time) Reach {
	purpose := sub.Purpose
	if sub.Plain {
		purpose = s.PresubscribedPurpose(client.Identity.Principal, client.ID, sub.Filter)
	}
	rights := s.Rights(client.Identity, client.ID)
	reach := s.Reach(sub.Filter, purpose, now)
	switch {
	case !rights.MayClaim(purpose) || reach == ReachSome && s.settings.Mode == ModeSubscribe:
		return ReachNone
	case rights.MaySubscribe(sub.Filter):
		return reach
	}
	for _, grant := range rights.subscribe {
		if part, ok := grant.Intersect(sub.Filter); ok && s.Reach(part, purpose, now) != ReachNone {
			return ReachSome
		}
	}
	return ReachNone
}

// Sighting is an unreserved topic on which a message was published.
type Sighting struct {
	Topic  string    `json:"topic"`
	Client string    `json:"client"`
	Last   time.Time `json:"last"`
}

// Erased counts the stored messages that an erasure dropped.
type Erased struct {
	Retained int `json:"retained"`
	Queued   int `json:"queued"`
	Wills    int `json:"wills"`
	// Unreached names the nodes of a cluster that have not confirmed, and whose messages are not counted.
	Unreached []string `json:"-"`
	// Overwriting says that some node is still overwriting the space that the messages took on its disk.
	Overwriting bool `json:"-"`
}
