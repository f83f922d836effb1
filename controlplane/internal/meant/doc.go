// Package meant words the warnings for a request that does less than its author believes, such as one on home/7 where
// home/7/# is reserved, and names what was probably meant. It only advises: no request is changed or refused by it.
package meant
