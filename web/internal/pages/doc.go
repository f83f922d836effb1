// Package pages renders the console's pages and carries out its forms.
package pages
