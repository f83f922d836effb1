package restapi

// Problem is the answer to a request that was refused, in the form of RFC 9457. It is safe to show to a user.
type Problem struct {
	Type   string  `json:"type"`
	Title  string  `json:"title"`
	Status int     `json:"status"`
	Detail string  `json:"detail"`
	Field  string  `json:"field,omitempty" doc:"The field, query parameter or header at fault."`
	Errors []Fault `json:"errors,omitempty"`
}

func (p *Problem) Error() string { return p.Detail }

// Fault is one thing wrong with a request.
type Fault struct {
	Location string `json:"location" doc:"The field, the row, or the file and line."`
	Message  string `json:"message"`
	Field    string `json:"field,omitempty"`
	Row      int    `json:"row,omitempty"`
	File     string `json:"file,omitempty"`
	Line     int    `json:"line,omitempty"`
}
