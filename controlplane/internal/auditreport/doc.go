// Package auditreport draws up reports from the logs, as JSON, CSV or a printable page: those of GDPR Articles 15 and
// 30, and the proof that a withdrawal held. A report reads all that it needs before its first byte is written, and
// keeps its lists in sorters, so they can be of any length.
package auditreport
