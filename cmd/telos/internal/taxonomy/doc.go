// Package taxonomy turns W3C DPV, Fideslang and spreadsheets of purposes into Rego.
package taxonomy
