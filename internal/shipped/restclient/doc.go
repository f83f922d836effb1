// Package restclient calls the REST API. The command line sends its requests over the network, and the console hands
// them to the API's handler in the same process. Package restapi has the types of the answers.
package restclient
