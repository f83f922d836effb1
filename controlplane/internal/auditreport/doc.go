// Package auditreport draws up the reports of GDPR Articles 15 and 30 from the logs, as data, CSV or a printable page.
package auditreport
